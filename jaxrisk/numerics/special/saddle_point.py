"""Log-probabilities that keep their digits when the counts are huge.

JAX's `poisson.logpmf` and `binom.logpmf` subtract log-gammas, which loses seven digits at a mean
of 1e8. These use the saddle-point form: a deviance and the remainder of Stirling's series
(Loader 2000).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.custom_derivatives import custom_jvp
from jaxrisk.numerics.special.elementary import atanh_remainder, log, polynomial, split_exponent

_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_STIRLING_FROM = 12
_FLOAT = np.finfo(float)


@jax.jit
def log_peak(k: Array) -> Array:
    """log(k**k * exp(-k) / k!), for k > 0."""
    # A small k is raised to where Stirling's series holds, and the factors between are taken out.
    small = k < _STIRLING_FROM
    large = jnp.where(small, k + _STIRLING_FROM, k)
    inverse = 1 / large
    factors = jnp.where(small, math.prod(1 - j * inverse for j in range(1, _STIRLING_FROM)), 1.0)
    series = 0.5 * log(factors**2 * inverse / (2 * math.pi))
    series -= polynomial(_STIRLING, inverse**2) * inverse
    return series + jnp.where(small, k * log(k * inverse) + _STIRLING_FROM, 0.0)


@custom_jvp
def _deviance(k: Array, mean: Array) -> Array:
    """mean - k - k log(mean / k), for positive arguments, with no cancellation near mean = k."""
    exponent, mantissa = split_exponent(jnp.clip(mean * (1 / k), _FLOAT.tiny, _FLOAT.max))
    near, gap = exponent == 0, mean - k
    # The log of the mantissa is 2 atanh(s), whose first term cancels the gap when that is small.
    s = jnp.where(near, gap, mantissa - 1) / jnp.where(near, mean + k, mantissa + 1)
    leading = jnp.where(near, gap * s, gap - k * (exponent * math.log(2) + 2 * s))
    return leading - 2 * k * s**3 * atanh_remainder(s)


_deviance.defjvps(
    lambda tangent, _, k, mean: tangent * _log_ratio(k, mean),
    lambda tangent, _, k, mean: tangent * ((mean - k) / mean),
)


def _log_ratio(top: Array, bottom: Array) -> Array:
    change = (top - bottom) / bottom
    near = jnp.abs(change) < 0.5
    return jnp.where(near, jnp.log1p(jnp.where(near, change, 0.0)), jnp.log(top) - jnp.log(bottom))


@jax.jit
def poisson_logpmf(k: Array, mean: Array) -> Array:
    """log(mean**k * exp(-mean) / k!), for real k >= 0 and mean >= 0."""
    safe_k, safe_mean = jnp.where(k > 0, k, 1.0), jnp.where(mean > 0, mean, 1.0)
    inside = jnp.where(mean > 0, log_peak(safe_k) - _deviance(safe_k, safe_mean), -jnp.inf)
    return jnp.where(k == 0, -mean, inside)


def gamma_logpdf(a: Array, x: Array) -> Array:
    """log(x**(a - 1) * exp(-x) / gamma(a)), for x > 0. Near zero its slope in x does not cancel."""
    log_ratio = log(jnp.maximum(x, _FLOAT.tiny)) - log(a)
    near_zero = log_peak(a) + a - x + (a - 1) * log_ratio
    return jnp.where(x < 0.01, near_zero, poisson_logpmf(a, x) - log_ratio)


def binomial_logpmf(hits: Array, misses: Array, p: Array, q: Array) -> Array:
    """The log-probability of real `hits` and `misses` at chances `p` and `q = 1 - p`."""
    n = hits + misses
    # A binomial is two Poisson counts, given their sum.
    given = jnp.where(n > 0, log_peak(jnp.where(n > 0, n, 1.0)), 0.0)
    return poisson_logpmf(hits, n * p) + poisson_logpmf(misses, n * q) - given


def bernoulli_cgf(p: Array, t: Array) -> Array:
    """log(1 - p + p exp(t)), for any p in [0, 1] and any t below infinity."""
    moderate = jnp.abs(t) < 1
    near_zero = jnp.log1p(p * jnp.expm1(jnp.where(moderate, t, 0.0)))
    # Take out the larger of the two terms that can occur, so that neither overflows.
    safe = jnp.clip(t, -1e300, 1e300)
    top = lax.stop_gradient(jnp.where((p == 1) | ((t > 0) & (p > 0)), safe, 0.0))
    miss, hit = jnp.exp(jnp.minimum(-top, 700)), jnp.exp(jnp.minimum(safe - top, 700))
    return jnp.where(moderate, near_zero, top + jnp.log((1 - p) * miss + p * hit))


def log_mean_exp(weights: Array, x: Array) -> Array:
    """log(weights @ exp(x)) for weights that add to one, with its digits kept near zero."""
    top = lax.stop_gradient(jnp.where(weights > 0, x, -jnp.inf).max())
    change = weights @ jnp.expm1(jnp.minimum(x, 700))
    small = (jnp.abs(change) < 0.5) & (top < 700)
    near_zero = jnp.log1p(jnp.where(small, change, 0.0))
    far = top + jnp.log(weights @ jnp.exp(jnp.minimum(x - top, 700)))
    return jnp.where(small, near_zero, jnp.where(jnp.isinf(top), top, far))


SMALL_SHAPE = 0.05


def log_gamma_rise(x: Array, step: Array) -> Array:
    """log(gamma(x + step) / gamma(x)), to its last digits, for x >= 1 and a small shape."""
    nodes, weights = np.polynomial.legendre.leggauss(5)
    terms = (
        w * lax.digamma(x + step * (1 + node) / 2) for node, w in zip(nodes, weights, strict=True)
    )
    return step / 2 * sum(terms)

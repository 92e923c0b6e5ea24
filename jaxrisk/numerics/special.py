"""Log-probabilities that keep their digits when the counts are huge, and the normal's tails.

JAX's `poisson.logpmf` and `binom.logpmf` subtract log-gammas, which loses seven digits at a mean
of 1e8. These use the saddle-point form: a deviance and the remainder of Stirling's series.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.custom_rules import custom_jvp
from jaxrisk.numerics.kernels import atanh_remainder, log, polynomial, split_exponent

_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_STIRLING_FROM = 12
_FLOAT = np.finfo(float)

# A minimax fit to P(Z > z) exp(z**2 / 2) on [0, 40], with relative error 6e-17.
_MILLS_TOP = [
    0.5,
    0.7752248465303252,
    0.5945479074133696,
    0.2896864538759663,
    0.09785605925554387,
    0.02366959926380103,
    0.004099162990747441,
    0.0004918126318529323,
    3.737760875960357e-05,
    1.3909992924161217e-06,
]
_MILLS_BOTTOM = [
    1.0,
    2.348334253863509,
    2.5627954595892195,
    1.7159822307861003,
    0.7830366655515076,
    0.25537644790678576,
    0.06055670518668658,
    0.01036876961518125,
    0.0012362781671684314,
    9.36917709529173e-05,
    3.4867181563715063e-06,
]


def normal_tails(z: Array) -> tuple[Array, Array]:
    """P(Z <= z) and P(Z > z), each to full relative accuracy.

    JAX's `erfc` evaluates three approximations and picks one, through as many temporary arrays.
    """
    small = _smaller_normal_tail(z)
    return jnp.where(z > 0, 1 - small, small), jnp.where(z > 0, small, 1 - small)


def _fitted_mills(z: Array) -> Array:
    return polynomial(_MILLS_TOP, z) / polynomial(_MILLS_BOTTOM, z)


def mills_ratio(z: Array) -> Array:
    """P(Z > z) exp(z**2 / 2), for z >= 0."""
    near, far = jnp.minimum(z, 40.0), jnp.maximum(z, 40.0)
    series = polynomial([1, -1, 3, -15, 105, -945, 10395], far**-2) / (far * math.sqrt(2 * math.pi))
    return jnp.where(z < 40, _fitted_mills(near), series)


@custom_jvp
def _smaller_normal_tail(z: Array) -> Array:
    size = jnp.minimum(jnp.abs(z), 40.0)
    top = jnp.exp(-0.5 * size * size) * polynomial(_MILLS_TOP, size)
    return top / polynomial(_MILLS_BOTTOM, size)


@_smaller_normal_tail.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,) = primals
    density = jnp.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)
    return _smaller_normal_tail(z), jnp.where(z > 0, -density, density) * tangents[0]


@custom_jvp
def upper_normal_quantile(tail: Array) -> Array:
    """The z >= 0 with P(Z > z) = tail. JAX's `ndtri` calls the C library's `log` three times.

    Hastings's rational start is good to 5e-4, and the Taylor series of the inverse does the rest.
    """
    log_tail = log(tail)
    r = jnp.sqrt(-2 * log_tail)
    z = r - polynomial([2.515517, 0.802853, 0.010328], r) / polynomial(
        [1, 1.432788, 0.189269, 0.001308], r
    )
    mills = _fitted_mills(z)
    u, square = math.sqrt(2 * math.pi) * (mills - jnp.exp(log_tail + z * z / 2)), z * z
    late = z * (7 + 6 * square) / 24 + u * (7 + square * (46 + 24 * square)) / 120
    return z + u * (1 + u * (z / 2 + u * ((1 + 2 * square) / 6 + u * late)))


@upper_normal_quantile.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = upper_normal_quantile(*primals)
    return z, -math.sqrt(2 * math.pi) * jnp.exp(z * z / 2) * tangents[0]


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

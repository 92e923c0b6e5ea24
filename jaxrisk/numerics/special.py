"""Log-probabilities that keep their digits when the counts are huge, and the normal's tails.

JAX's `poisson.logpmf` and `binom.logpmf` subtract log-gammas, which loses seven digits at a mean
of 1e8. These use the saddle-point form: a deviance and the remainder of Stirling's series.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc, gammaln

from jaxrisk.numerics.kernels import atanh_remainder, polynomial

_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_STIRLING_FROM = 12.0


def normal_tails(z: Array) -> tuple[Array, Array]:
    """P(Z <= z) and P(Z > z), each to full relative accuracy, for the price of one `erfc`."""
    upper = z > 0
    small = erfc(jnp.where(upper, z, -z) / math.sqrt(2)) / 2
    return jnp.where(upper, 1 - small, small), jnp.where(upper, small, 1 - small)


def log_peak(k: Array) -> Array:
    """log(k**k * exp(-k) / k!), for k > 0."""
    large = jnp.maximum(k, _STIRLING_FROM / 2)
    series = -jnp.log(2 * math.pi * large) / 2 - polynomial(_STIRLING, 1 / large**2) / large
    return jnp.where(k < _STIRLING_FROM, k * jnp.log(k) - k - gammaln(k + 1), series)


def deviance_curvature(k: Array, mean: Array) -> Array:
    """(d - log(1 + d)) / d**2 at d = mean / k - 1. It is smooth through d = 0."""
    d = (mean - k) / k
    near = jnp.abs(d) < 0.3
    small, large = jnp.where(near, d, 0.0), jnp.where(near, 1.0, d)
    s = small / (2 + small)
    series = (1 - 2 * s * atanh_remainder(s) / (2 + small)) / (2 + small)
    return jnp.where(near, series, (1 - jnp.log(mean / k) / large) / large)


def poisson_logpmf(k: Array, mean: Array) -> Array:
    """log(mean**k * exp(-mean) / k!), for real k >= 0 and mean >= 0."""
    inside = (k > 0) & (mean > 0)
    safe_k, safe_mean = jnp.where(inside, k, 1.0), jnp.where(inside, mean, 1.0)
    gap = safe_mean - safe_k
    deviance = gap * (gap / safe_k * deviance_curvature(safe_k, safe_mean))
    return jnp.where(inside, log_peak(safe_k) - deviance, jnp.where(k == 0, -mean, -jnp.inf))


def binomial_logpmf(hits: Array, misses: Array, p: Array, q: Array) -> Array:
    """The log-probability of real `hits` and `misses` at chances `p` and `q = 1 - p`."""
    n = hits + misses
    # A binomial is two Poisson counts, given their sum.
    given = jnp.where(n > 0, log_peak(jnp.where(n > 0, n, 1.0)), 0.0)
    return poisson_logpmf(hits, n * p) + poisson_logpmf(misses, n * q) - given

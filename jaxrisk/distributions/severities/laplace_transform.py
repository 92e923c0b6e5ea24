"""E[exp(w X)] at complex w, for a law that has only a density.

The integrand oscillates ever faster with w, which no fixed nodes can follow. So the density is
replaced by a polynomial on each of many panels, and each of those is integrated exactly.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxrisk.distributions.base import Continuous
from jaxrisk.numerics.loops.stacking import weighted_sum
from jaxrisk.numerics.special import elementary

_PANELS, _ORDER, _TERMS = 256, 8, 22
_TAIL = 1e-17

_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
_BASIS = np.linalg.inv(legendre.legvander(_NODES, _ORDER - 1))


def _derivatives_at(end: float) -> np.ndarray:
    """From values at the nodes to the derivatives of their polynomial at `end`."""
    return np.array([legendre.legval(end, legendre.legder(_BASIS, m)) for m in range(_ORDER)])


def _taylor_terms() -> np.ndarray:
    """From values at the nodes to the integrals of their polynomial times u**m / m!."""
    u, weights = legendre.leggauss(_TERMS)
    powers = np.array([weights * u**m / math.factorial(m) for m in range(_TERMS)])
    return powers @ legendre.legval(u, _BASIS).T


_READINGS = _taylor_terms(), _derivatives_at(-1), _derivatives_at(1)


def mgf_by_panels(
    law: Continuous, w: Array, start: Array | float = 0.0, end: Array | float = np.inf
) -> Array:
    """That of X - start, given that X lies between `start` and `end`."""
    cdf, sf = law._probabilities(jnp.stack([jnp.asarray(start, float), jnp.asarray(end, float)]))
    rare = _TAIL * jnp.where(cdf[1] < sf[0], cdf[1], sf[0])
    low, high = lax.stop_gradient(law._quantile(jnp.stack([rare, 1.0]), jnp.stack([1.0, rare])))
    low, high = low - start, jnp.where(end < high, end, high) - start
    high = jnp.where(high > 0, high, 1.0)  # an empty stretch has no weight
    # Below 1e-17 of the largest amount a panel is as good as an atom at zero.
    least = jnp.clip(low, _TAIL * jnp.minimum(high, 1), high / 2)
    edges = jnp.geomspace(
        jnp.maximum(least, jnp.minimum(1e-4 * start, high / 1e4)), high, _PANELS + 1
    )
    edges = edges.at[0].multiply(start == 0)
    halves = jnp.diff(edges) / 2
    centres = edges[:-1] + halves
    heights = jnp.exp(law._logpdf(start + centres[:, None] + halves[:, None] * _NODES))

    def panel(item: tuple[Array, ...]) -> Array:
        centre, half, terms, at_start, at_end = item
        reach = w * half
        near = reach.real**2 + reach.imag**2 < 4
        series = elementary.exp(w * centre) * elementary.horner(terms, jnp.where(near, reach, 0))
        inverse = -1 / jnp.where(near, 1, reach)
        by_parts = elementary.exp(w * (centre - half)) * elementary.horner(at_start, inverse)
        by_parts -= elementary.exp(w * (centre + half)) * elementary.horner(at_end, inverse)
        return jnp.where(near, series, inverse * by_parts)

    items = centres, halves, *(heights @ reading.T for reading in _READINGS)
    at_zero = jnp.where(start == 0, law._probabilities(edges[0])[0], 0.0)
    mass = at_zero + halves @ heights @ _WEIGHTS
    return (at_zero + weighted_sum(panel, halves, items)) / jnp.where(mass > 0, mass, 1.0)

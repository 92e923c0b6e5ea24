"""E[exp(w X)] at complex w, for a law that has only a density.

The integrand oscillates ever faster with w, which no fixed nodes can follow. So the density is
replaced by a polynomial on each of many panels, and each of those is integrated exactly.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxrisk.distributions.base import WithDensity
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


def mgf_by_panels(law: WithDensity, w: Array) -> Array:
    tails = jnp.array([_TAIL, 1.0])
    low, high = lax.stop_gradient(law._quantile(tails, tails[::-1]))
    # Below 1e-17 of the largest amount a panel is as good as an atom at zero.
    edges = jnp.geomspace(jnp.maximum(low, _TAIL * jnp.minimum(high, 1)), high, _PANELS + 1)
    halves = jnp.diff(edges) / 2
    centres = edges[:-1] + halves
    heights = jnp.exp(law._logpdf(centres[:, None] + halves[:, None] * _NODES))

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
    at_zero = law._split(edges[0]).cdf
    return (at_zero + weighted_sum(panel, halves, items)) / (at_zero + halves @ heights @ _WEIGHTS)

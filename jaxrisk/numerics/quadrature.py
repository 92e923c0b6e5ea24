"""Nodes and weights for quadrature."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import sigmoid

_REACH = float(np.arcsinh(690.0))


def expit(x: np.ndarray) -> np.ndarray:
    """The logistic function for fixed tables, which spares importing SciPy's."""
    return 1 / (1 + np.exp(-x))


def tail_mesh(intervals: int) -> tuple[Array, Array, Array]:
    """Rising points of (0, 1), their distances from 1, and the trapezoid weight of each.

    They are even in asinh(logit(point)), and come within 1e-300 of both ends.
    """
    t = jnp.linspace(-_REACH, _REACH, intervals + 1)
    lower, upper = sigmoid(jnp.sinh(t)), sigmoid(-jnp.sinh(t))
    return lower, upper, lower * upper * jnp.cosh(t) * mesh_step(intervals)


def mesh_step(intervals: int) -> float:
    return 2 * _REACH / intervals


def unit_rule(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same for an integrand that is bounded: the tanh-sinh rule, which stops at 1e-17."""
    t, step = np.linspace(-3.25, 3.25, count, retstep=True)
    lower, upper = expit(np.pi * np.sinh(t)), expit(-np.pi * np.sinh(t))
    return lower, upper, np.pi * lower * upper * np.cosh(t) * step


def gauss_panels(edges: Array, order: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights between the `edges`, along their first axis."""
    shape = (order,) + (1,) * (edges.ndim - 1)
    nodes, weights = (x.reshape(shape) for x in np.polynomial.legendre.leggauss(order))
    halves = jnp.diff(edges, axis=0)[:, None] / 2
    flat = lambda x: x.reshape(-1, *edges.shape[1:])
    return flat(edges[:-1, None] + halves * (1 + nodes)), flat(halves * weights)


class GaussRule(NamedTuple):
    """The few `nodes` and `weights` that share the most moments with a law.

    Attributes:
        checks: two rows of weights, for the last two terms of an integrand's expansion in the law's
            orthogonal polynomials. They are about the error of a rule with half the nodes.
    """

    nodes: Array
    weights: Array
    checks: Array

    @staticmethod
    def of(points: Array, probs: Array, order: int) -> "GaussRule":
        """Lanczos's recurrence gives a matrix whose eigenvalues are the nodes."""

        def extend(state: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
            earlier, latest, link = state
            centre = (points * latest) @ latest
            rest = (points - centre) * latest - link * earlier
            link = jnp.sqrt(rest @ rest)
            return (latest, rest / link, link), (centre, link)

        first = jnp.sqrt(jnp.maximum(probs / probs.sum(), 1e-300))
        start = jnp.zeros_like(first), first, jnp.zeros(())
        centres, links = lax.scan(extend, start, length=order)[1]
        nodes, vectors = jnp.linalg.eigh(jnp.diag(centres) + 2 * jnp.diag(links[:-1], 1))
        return GaussRule(nodes, vectors[0] ** 2, vectors[0] * vectors[-2:])

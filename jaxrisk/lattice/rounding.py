"""The four rules that put a law on a grid. Atoms that already lie on it stay where they are."""

from functools import singledispatch
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.base import Distribution, Split
from jaxrisk.distributions.count_base import Count
from jaxrisk.distributions.discrete import Discrete
from jaxrisk.distributions.scaled import Scaled
from jaxrisk.lattice.form import GridForm, Lattice
from jaxrisk.numerics.arithmetic import times
from jaxrisk.numerics.kernels import vector_length
from jaxrisk.numerics.sums import sums_from
from jaxrisk.numerics.tracing import tangent_only

Rule = Literal["mean", "round", "upper", "lower"]

CELL_TOPS = {"lower": 0.0, "round": 0.5, "upper": 1.0}
"""Under each of these rules, point k takes the cell that ends this many steps above it."""

ON_GRID = 1e-12
"""How near to a grid point, relative to its size, an amount counts as lying on it."""


@singledispatch
def on_grid(loss: Any, step: Array, size: int, rule: Rule) -> GridForm:
    """The form of a distribution or a model on the grid."""
    return loss._on_grid(step, size, rule)


@on_grid.register
def _(law: Distribution, step: Array, size: int, rule: Rule) -> Lattice:
    survival, excess = _rounded(law, step * _index(size), size, step, rule)
    at_zero = law._split(jnp.zeros(1)).cdf if law._has_atoms else jnp.zeros(1)
    return Lattice(step, survival, excess, at_zero, jnp.asarray(False), None)


@on_grid.register
def _(law: Count, step: Array, size: int, rule: Rule) -> Lattice:
    per_unit = jnp.round(1 / lax.stop_gradient(step))
    exact = jnp.abs(per_unit * step - 1) < ON_GRID
    points = jnp.where(exact, _index(size) / jnp.maximum(per_unit, 1), step * _index(size))
    survival, excess = _rounded(law, points, size, step, rule, exact)
    masses, index = -jnp.diff(survival, prepend=1.0), jnp.arange(size)
    atoms = jnp.where(exact, masses, (index == 0) * law._pmf(jnp.zeros(())))
    slip = jnp.where(exact, -tangent_only(step), 0.0)
    excess += slip * size * survival[-1]
    return Lattice(step, survival, excess, atoms, exact, slip * index * masses)


@on_grid.register
def _(law: Discrete, step: Array, size: int, rule: Rule) -> Lattice:
    position = jnp.minimum(law.values / step, size)
    nearest = jnp.round(position)
    on_point = jnp.abs(position - nearest) <= ON_GRID * nearest
    if rule == "mean":
        point = jnp.where(on_point, nearest, jnp.floor(position))
        raised = jnp.where(on_point, 0.0, position - point)
    else:
        point = jnp.where(on_point, nearest, jnp.ceil(position - CELL_TOPS[rule]))
        raised = jnp.zeros_like(position)

    def gathered(weights: Array, shift: int = 0) -> Array:
        return jnp.zeros(size + 2).at[point.astype(int) + shift].add(weights)

    survival = sums_from(gathered(law.probs * (1 - raised)) + gathered(law.probs * raised, 1))
    excess = times(law.probs, jnp.where(position < size, 0, law.values - size * step)).sum()
    drift = law.probs * tangent_only(law.values - (point + raised) * step)
    atoms = gathered(law.probs * on_point)[:size]
    exact = jnp.all(on_point | (law.probs == 0))
    return Lattice(step, survival[1 : size + 1], excess, atoms, exact, gathered(drift)[:size])


@on_grid.register
def _(law: Scaled, step: Array, size: int, rule: Rule) -> Lattice:
    inner: Any = on_grid(law.law, step / law.factor, size, rule)
    excess, drift = law.factor * inner.excess, law.factor * inner.drift
    return Lattice(step, inner.survival, excess, inner.atoms, inner.exact, drift)


def _index(size: int) -> Array:
    """0, 1, ..., size, and a few more that make the loops over them vectorise."""
    return jnp.arange(vector_length(size + 1), dtype=float)


def _rounded(
    law: Distribution, points: Array, size: int, step: Array, rule: Rule, exact: Any = False
) -> tuple[Array, Array]:
    """The rounded law's survival at the first `size` points, and its excess over the next."""
    if rule != "mean":
        is_cell = jnp.logical_not(exact) & (_index(size) < size)
        split = law._split(points + jnp.where(is_cell, CELL_TOPS[rule] * step, 0.0))
        return split.sf[:size], split.stop_loss[size]
    split = law._split(points)
    left, right = Split(*(x[:size] for x in split)), Split(*(x[1 : size + 1] for x in split))
    # Either difference is the integral of sf over a cell. The smaller numbers lose fewer digits.
    early = right.limited_mean < right.stop_loss
    area = jnp.where(
        early, right.limited_mean - left.limited_mean, left.stop_loss - right.stop_loss
    )
    average = area * (1 / step)
    # Holding the average between the cell's ends stops rounding from making a mass negative.
    held = lax.stop_gradient(jnp.clip(average, right.sf, left.sf)) + tangent_only(average)
    return jnp.where(exact, left.sf, held), split.stop_loss[size]

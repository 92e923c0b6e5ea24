"""The four rules that put a law on a grid. Atoms that already lie on it stay where they are.

Under the mean rule, the survival at a point is the average of sf over the cell above it, which is a
difference of limited means. So the rounded law has the same mean, and the same stop-loss at every
point. The rules that round down and up give stochastic bounds, which sums preserve.
"""

import math
from collections.abc import Callable
from functools import partial, singledispatch
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.base import Distribution, Split
from jaxrisk.distributions.capability import require
from jaxrisk.distributions.counts.base import Count
from jaxrisk.distributions.derived.base import Composite
from jaxrisk.distributions.derived.mixture import Mixture
from jaxrisk.distributions.derived.scaled import Scaled
from jaxrisk.distributions.derived.segments import Atoms, Division, Parts, parts_of
from jaxrisk.distributions.loss import ExactLoss
from jaxrisk.distributions.printable import with_fields
from jaxrisk.distributions.severities.custom import CustomSeverity
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.lattice.form import GridForm, Lattice, Marked, Rule, WithGridForm
from jaxrisk.numerics.arithmetic import times
from jaxrisk.numerics.loops.chunking import chunk_values
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.special.elementary import vector_length
from jaxrisk.numerics.sums import sums_from
from jaxrisk.numerics.tracing import clip_value, drift_of, tangent_only
from jaxrisk.programs import stage

CELL_TOPS = {"lower": 0.0, "round": 0.5, "upper": 1.0}
"""Under each of these rules, point k takes the cell that ends this many steps above it."""

ON_GRID = 1e-12
"""How near to a grid point, relative to its size, an amount counts as lying on it."""

NO_MASS = 1e-20
"""An atom this light may be rounded in a law that still counts as exact."""

_CHUNK = 2**16  # points that a CPU rounds at a time, which keeps its arrays in the cache


def on_grid(loss: Any, step: Array, size: int, rule: Rule) -> GridForm:
    """The form of a distribution or a model on the grid."""
    if isinstance(loss, Distribution):
        return _law_on_grid(loss, step, size, rule)
    if not isinstance(loss, WithGridForm):
        require(loss, ExactLoss)  # it refuses
    return loss._on_grid(step, size, rule)


@singledispatch
def laid_out(loss: ExactLoss, step: Array, size: int, slides: bool = False) -> Any:
    """What may stand for a loss on that one grid, with less work or less rounding."""
    return loss


@singledispatch
def comonotone_quantile(loss: ExactLoss, upper: float, only_atoms: bool = False) -> float:
    """The sum of its lines' quantiles, if that is worth knowing before any grid is tried.

    With `only_atoms`, that is only if every line has atoms and nothing else.
    """
    return math.inf


def _law_on_grid(law: Distribution, step: Array, size: int, rule: Rule) -> Lattice:
    if not isinstance(law, Mixture):
        return _round(law, step, size, rule)
    # Rounding is linear, so each component goes through its own family's stage.
    rounded = lambda part: (_law_on_grid(part, step, size, rule), jnp.zeros(()))
    return mixed_lattices(law._stacks(), law.weights, step, rounded)[0]


@stage
def _round(law: Distribution, step: Array, size: int, rule: Rule) -> Lattice:
    return _lattice_of(law, step, size, rule)


def mixed_lattices(
    parts: Stacks[Any], weights: Array, step: Array, rounded: Callable[[Any], tuple[Any, Array]]
) -> tuple[Lattice, Array]:
    """The mixture of the lattices that `rounded` gives, and the mean of their errors."""
    kinds = [law for law, _ in jax.eval_shape(lambda: parts.map(rounded)).groups]

    def term(part: Any, weight: Array) -> tuple[Lattice, Array]:
        lattice, error = rounded(part)
        lattice = with_fields(lattice.widened(kinds), step=None, exact=1.0 - lattice.exact)
        weighted = jax.tree.map(partial(times, weight), lattice)
        return with_fields(weighted, drift=drift_of(weight, lattice.drift)), weight * error

    mixed, error = parts.summed(term, weights)
    return with_fields(mixed, step=step, exact=mixed.exact == 0), error


@singledispatch
def _lattice_of(law: Distribution, step: Array, size: int, rule: Rule) -> Lattice:
    if isinstance(law, CustomSeverity) and law._has_atoms:
        return parts_on_grid(parts_of(law), step, size, rule)
    survival, excess = _rounded(law._split, step, size, rule)
    at_zero = law._split(jnp.zeros(1)).cdf if law._has_atoms else jnp.zeros(1)
    return Lattice(step, survival, excess, at_zero, jnp.asarray(False), None)


@_lattice_of.register
def _(law: Count, step: Array, size: int, rule: Rule) -> Lattice:
    held = lax.stop_gradient(step)
    per_unit = jnp.round(1 / held)
    exact = jnp.abs(per_unit * held - 1) < ON_GRID
    point = lambda index: jnp.where(exact, index / jnp.maximum(per_unit, 1), held * index)
    survival, excess = _rounded(law._split, held, size, rule, exact, point)
    masses, index = -jnp.diff(survival, prepend=1.0), jnp.arange(size)
    atoms = jnp.where(exact, masses, (index == 0) * law._pmf(jnp.zeros(())))
    excess -= tangent_only(step) * size * survival[-1]
    lattice = Lattice(step, survival, excess, atoms, exact, drift_of(index * masses, -step))
    if rule != "atoms":
        return lattice
    listed = parts_of(law).atoms
    whole = _atoms_on_grid(listed, step, size, rule)
    return jax.tree.map(partial(jnp.where, listed.probs[-1] < NO_MASS), whole, lattice)


@_lattice_of.register
def _(law: Discrete, step: Array, size: int, rule: Rule) -> Lattice:
    return _atoms_on_grid(Atoms(law.values, law.probs), step, size, rule)


@_lattice_of.register
def _(law: Composite, step: Array, size: int, rule: Rule) -> Lattice:
    return parts_on_grid(law._parts_of_law(), step, size, rule)


def parts_on_grid(parts: Parts, step: Array, size: int, rule: Rule) -> Lattice:
    survival, excess = _rounded(parts.smooth_split, step, size, rule)
    if not len(parts.atoms.values):
        return Lattice(step, survival, excess, jnp.zeros(1), jnp.asarray(False), None)
    atoms = _atoms_on_grid(parts.atoms, step, size, rule)
    exact = atoms.exact & (parts.smooth_split(jnp.zeros(())).sf == 0)
    marked = parts.lines and _divided(parts, parts.lines, step, size, rule)
    sums = survival + atoms.survival, excess + atoms.excess
    return Lattice(step, *sums, atoms.atoms, exact, atoms.drift, marked)


def _divided(parts: Parts, lines: Division, step: Array, size: int, rule: Rule) -> Marked:
    """With a row for each of the parts' lines."""
    (values, probs), segments, _ = parts
    point, raised, _ = neighbours(values, step, size, rule)
    on_points = jax.vmap(lambda x: gathered(x, point, raised, size))
    of_atoms = times(probs, jnp.where(point < size, lines.at_atoms, 0.0))
    amounts = on_points(of_atoms)

    def masses_of(piece: tuple) -> Array:
        split = Parts(Atoms.of(), piece).smooth_split
        survival, _ = _rounded(split, step, size, rule)
        return -jnp.diff(survival, prepend=split(jnp.zeros(1)).sf)

    if segments:
        masses = lax.map(masses_of, segments)
        amounts += lines.at_zero @ masses + lines.ratios @ masses * step * jnp.arange(size)
    return Marked(amounts, jnp.zeros_like(amounts), on_points(drift_of(of_atoms, values)))


def neighbours(values: Array, step: Array, size: int, rule: Rule) -> tuple[Array, Array, Array]:
    """The point that each amount goes to, the share that goes to the next, and if it lay on it."""
    position = jnp.minimum(lax.stop_gradient(values / step), size)
    nearest = jnp.round(position)
    on_point = jnp.abs(position - nearest) <= ON_GRID * nearest
    if rule == "atoms":
        return nearest, jnp.zeros_like(position), jnp.ones_like(on_point)
    if rule in CELL_TOPS:
        point = jnp.where(on_point, nearest, jnp.ceil(position - CELL_TOPS[rule]))
        return point, jnp.zeros_like(position), on_point
    point = jnp.where(on_point, nearest, jnp.floor(position))
    return point, jnp.where(on_point, 0.0, position - point), on_point


def gathered(weights: Array, point: Array, raised: Array, size: int) -> Array:
    """`weights` on the first `size` points, as `neighbours` shares them. One scatter takes both."""
    both = jnp.stack([weights * (1 - raised), weights * raised], axis=1)
    both = jnp.zeros_like(both, shape=(size, 2)).at[point.astype(jnp.int32)].add(both, mode="drop")
    return both[:, 0] + jnp.pad(both[:-1, 1], (1, 0))


def _atoms_on_grid(law: Atoms, step: Array, size: int, rule: Rule) -> Lattice:
    point, raised, on_point = neighbours(law.values, step, size, rule)
    survival = sums_from(gathered(law.probs, point, raised, size + 1))[1:-1]
    overshoots = jnp.where(law.values / step < size, 0, law.values - size * step)
    atoms = jnp.zeros(size).at[point.astype(int)].add(law.probs * on_point, mode="drop")
    exact = jnp.all(on_point | (law.probs <= NO_MASS))
    drift = drift_of(law.probs, law.values - (point + raised) * step)
    drift = gathered(drift, point, raised, size)
    return Lattice(step, survival, times(law.probs, overshoots).sum(), atoms, exact, drift)


@_lattice_of.register
def _(law: Scaled, step: Array, size: int, rule: Rule) -> Lattice:
    inner = _law_on_grid(law.law, step / law.factor, size, rule)
    excess, drift = law.factor * inner.excess, drift_of(law.factor, inner.drift)
    return Lattice(step, inner.survival, excess, inner.atoms, inner.exact, drift)


def _rounded(
    split_at: Callable[[Array], Split],
    step: Array,
    size: int,
    rule: Rule,
    exact: Array | bool = False,
    point: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array]:
    """The rounded law's survival at the first `size` points, and its excess over the next.

    A count gives each index's `point` itself, so that whole numbers are met exactly.
    """
    length = min(size, chunk_values(_CHUNK))

    def chunk(first: Array | float) -> tuple[Array, Array]:
        index = first + jnp.arange(vector_length(length + 1), dtype=float)
        top = jnp.where(jnp.logical_not(exact) & (index < size), CELL_TOPS.get(rule, 0.0), 0.0)
        split = split_at((point(index) if point else step * index) + top * step)
        survival = split.sf[:length]
        if rule not in CELL_TOPS:
            survival = jnp.where(exact, survival, _cell_averages(split, step, length))
        return survival, split.stop_loss[(size - 1) % length + 1]

    if size == length:
        return chunk(0.0)
    survival, excess = lax.map(chunk, jnp.arange(0, size, length, dtype=float))
    return survival.ravel()[:size], excess[-1]


def _cell_averages(split: Split, step: Array, cells: int) -> Array:
    """The mean of sf between neighbouring points."""
    left, right = Split(*(x[:cells] for x in split)), Split(*(x[1 : cells + 1] for x in split))
    # Either difference is the integral of sf over a cell. The smaller numbers lose fewer digits.
    early = right.limited_mean < right.stop_loss
    area = jnp.where(
        early, right.limited_mean - left.limited_mean, left.stop_loss - right.stop_loss
    )
    average = area * (1 / step)
    # Holding the average between the cell's ends stops rounding from making a mass negative.
    return clip_value(average, right.sf, left.sf)

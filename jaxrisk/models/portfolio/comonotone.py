"""Comonotone lines on a grid. The total's quantile is the sum of the lines' own.

Adding the rounded lines would add up their rounding errors too, and leave a staircase. So each
line's spread mass is taken as even over its cell, which makes its quantile a broken line. Their sum
is known at the levels of all the knots, and is rounded again by the mean rule.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.lattice.form import Costly, GridForm, Lattice, Marked, Reader, Rule
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.roots import searchsorted
from jaxrisk.numerics.sums import sums_from
from jaxrisk.numerics.tracing import clip_value, drift_of, tangent_only

_NEAR_ZERO = 1e-9  # where the first cell's spread mass goes, which keeps its mean


@final
class ComonotoneForm(GridForm, Costly):
    """`laws` is a stack with one for each line, and so is the `total`'s marked part."""

    total: Lattice
    laws: Lattice

    @staticmethod
    def of(laws: Lattice, rule: Rule) -> "ComonotoneForm":
        (lines, size), step = laws.survival.shape, laws.step[0]
        is_spread = rule in ("mean", "round")
        has_atoms = laws.atoms.shape[1] > 1 or not is_spread
        levels = jax.vmap(lambda law: _levels(law, is_spread, has_atoms))(laws)
        needed = (3 if has_atoms else 1) * (size + 1 + 2 * lines) + 3 * lines
        upper, amounts = _merged(levels, _amounts(size, has_atoms), needed)
        curve = _Curve.of(amounts.sum(axis=0), size)

        before, after = curve.at(upper, "left"), curve.at(upper, "right")
        survival = clip_value(curve.cell_averages(upper), before[1:], after[:-1])
        atoms = (before.at[0].set(1.0) - after)[: laws.atoms.shape[1]]
        probs, middles = -jnp.diff(upper), (amounts[:, 1:] + amounts[:, :-1]) / 2
        drifts = jnp.zeros_like(laws.survival)
        if laws.drift is not None:
            paces = drift_of(ratio(1.0, jax.vmap(Lattice.masses)(laws)), laws.drift)
            paces = jnp.take_along_axis(paces, middles.round().astype(int), axis=1, mode="clip")
            drifts = lax.map(curve.rounded, drift_of(probs, paces))
        drift = None if laws.drift is None else drifts.sum(axis=0)

        least = laws.excess.sum()
        missing = least + step * (laws.survival.sum() - survival.sum())
        missing += 0.0 if laws.drift is None else laws.drift.sum() - drifts.sum()
        excess = jnp.where((survival[-1] > 1e-13) & (missing > least), missing, least)
        total = Lattice(step, survival, excess, atoms, laws.exact.all(), drift)
        parts = lax.map(curve.rounded, probs * middles)
        # Below this, a part is the rounding of those that follow it.
        sums = jnp.where(parts.sum(axis=0) > 1e-100, parts.sum(axis=0), 0.0)
        values = ratio(parts, sums) * step * jnp.arange(size)
        parts = Marked(values * total.masses(), drifts, drift_of(values, drifts.sum(axis=0)))
        return ComonotoneForm(replace(total, marked=parts), laws)

    def transform(self, read: Reader, marks: Array | None) -> Array:
        if marks is None or self.total.marked is None:
            return self.total.transform(read, None)
        return 1 + self.total.read_marked(self.total.marked.weighed(marks), read)

    def weighed(self, weights: Array) -> "ComonotoneForm":
        """With each line's mark on only that share of each of its own points."""
        assert self.total.marked is not None
        points = ratio(self.total.marked.amounts, self.total.step * self.total.masses())
        at = jax.vmap(jnp.interp, (0, None, 0))(points, jnp.arange(weights.shape[1]), weights)
        marked = jax.tree.map(lambda x: x * at, self.total.marked)
        return replace(self, total=replace(self.total, marked=marked))

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        return jax.vmap(read)(self.laws)


def _amounts(size: int, has_atoms: bool) -> np.ndarray:
    """Those at a line's knots, in steps: at the top of each cell, and on each side of an atom."""
    cells = np.arange(size)[:, None] + ([0.5, 1, 1] if has_atoms else [0.5])
    return np.concatenate([[0, 0, _NEAR_ZERO], cells.ravel(), [size + 1]])


def _levels(law: Lattice, is_spread: bool, has_atoms: bool) -> Array:
    """The chance of exceeding each of those amounts."""
    survival, masses = law.survival, law.masses()
    spread = masses - jnp.pad(law.atoms, (0, len(masses) - len(law.atoms)))
    spread = jnp.where(is_spread & ~law.exact & (spread > 1e-12 * masses), spread, 0.0)
    half, following = jnp.append(spread[1:], 0.0) / 2, jnp.append(survival[1:], survival[-1])
    cells = [survival, survival - half, following + half] if has_atoms else [survival]
    first = jnp.stack([1.0, survival[0] + spread[0], survival[0]])
    levels = jnp.concatenate([first, jnp.stack(cells, axis=1).ravel(), survival[-1:]])
    return lax.cummin(lax.stop_gradient(levels)) + tangent_only(levels)


def _merged(levels: Array, amounts: np.ndarray, needed: int) -> tuple[Array, Array]:
    """The first knots of all the lines: their levels, and each line's amount at them."""
    order = jnp.argsort(-lax.stop_gradient(levels).ravel(), stable=True)[:needed]
    upper, owners, values = levels.ravel()[order], order // len(amounts), jnp.asarray(amounts)

    def of_line(line: Array) -> Array:
        passed = jnp.cumsum(owners == line)
        last, following = jnp.maximum(passed - 1, 0), jnp.minimum(passed, len(amounts) - 1)
        width = levels[line, last] - levels[line, following]
        share = ratio(levels[line, last] - upper, jnp.where(width > 1e-100, width, 0.0))
        return values[last] + (values[following] - values[last]) * share

    return upper, lax.map(of_line, jnp.arange(len(levels)))


class _Curve(NamedTuple):
    """The total at each knot, and the knot before each point of the grid, from either side."""

    totals: Array
    left: Array
    right: Array

    @staticmethod
    def of(totals: Array, size: int) -> "_Curve":
        held, points = lax.cummax(lax.stop_gradient(totals)), jnp.arange(size + 1.0)
        knots = (searchsorted(held, points, side) - 1 for side in ("left", "right"))
        return _Curve(held + tangent_only(totals), *(jnp.clip(x, 0, len(held) - 2) for x in knots))

    def at(self, tails: Array, side: str) -> Array:
        """What is straight between the knots, at each point."""
        knot = getattr(self, side)
        low, high = self.totals[knot], self.totals[knot + 1]
        share = ratio(jnp.arange(len(knot)) - low, high - low)
        return jnp.where(
            share == 1, tails[knot + 1], tails[knot] + share * (tails[knot + 1] - tails[knot])
        )

    def cell_averages(self, tails: Array) -> Array:
        areas = sums_from(jnp.diff(self.totals) * (tails[1:] + tails[:-1]) / 2)
        following = self.right + 1
        rest = self.totals[following] - jnp.arange(len(following))
        return -jnp.diff(areas[following] + rest * (self.at(tails, "right") + tails[following]) / 2)

    def rounded(self, masses: Array) -> Array:
        """`masses` between the knots, on the grid."""
        tails = sums_from(masses)
        return -jnp.diff(self.cell_averages(tails), prepend=tails[:1])

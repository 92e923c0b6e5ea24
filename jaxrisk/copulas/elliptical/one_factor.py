"""A Gaussian or t copula with one factor, as a mixture over that factor and the scale.

With Z_i = a_i W + b_i E_i, the columns are independent given W and S. Given all the Z_i, W is
normal with the precision P = 1 + sum((a_i / b_i)**2). So the trapezoid rule with a spacing h has an
error of at most 2 exp(-2 pi**2 / (h**2 P)), for every event.

A matrix may move in ways that leave no single factor. Its slopes come from Price's theorem: that in
corr[i, j] is the second derivative in the means of Z_i and Z_j.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.elliptical.scale_mesh import ScaleMesh
from jaxrisk.copulas.elliptical.scales import Scales
from jaxrisk.copulas.frailty.duplicates import Duplicates
from jaxrisk.copulas.frailty.leaves import Given, read_survival, room_for
from jaxrisk.copulas.frailty.mixture import MarkedTerm, Mixture, Query, Term
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.special.normal import normal_tails
from jaxrisk.programs import Module, stage

_SPACING = 0.9  # times the posterior's standard deviation, for an error of 5e-11
_STRONGEST = 1 - 1e-6  # a stronger loading would need more states than there is room for
_KEPT_VALUES = 2**25


@final
class FactorLeaves(Module):
    """In a state, a leaf's survival at a score x is that of a normal at (x S - a W - shift) / b.

    Attributes:
        factors, scales: W and S in each state.
        table: every leaf's survival in each state in use, if it is kept.
        mesh: what serves in its place, if that would be too large.
    """

    factors: Array
    scales: Array
    count: Array
    scores: Array
    loadings: Array
    shift: Array | None = None
    table: Array | None = None
    mesh: ScaleMesh | None = None

    def survival(self, states: Array, leaf: Array, start: Array | int, count: int) -> Array:
        scores = lax.dynamic_slice(self.scores, (leaf, start), (1, count))
        loading = self.loadings[leaf]
        means = loading * self.factors[states] + (0.0 if self.shift is None else self.shift)
        gaps = (scores * self.scales[states, None] - means[:, None]) * lax.rsqrt(1 - loading**2)
        return normal_tails(jnp.clip(gaps, -40, 40))[1]

    def at_levels(self, pick: Callable[[Array], Array]) -> "FactorLeaves":
        return replace(self, scores=pick(self.scores))

    def means(self, values: Array, size: int) -> Array:
        rises = jnp.diff(values)
        if self.table is not None and self.shift is None:
            sums = jnp.einsum("isk,ik->is", self.table, rises)
        elif self.mesh is not None and self.shift is None:
            sums = self.mesh.sums(self.loadings, rises)
        else:
            sums = _each_leaf(self, size, rises)
        return values[:, :1] + jnp.pad(sums, ((0, 0), (0, size - sums.shape[1])))

    def for_means(self) -> "FactorLeaves":
        size = room_for(float(self.count))
        if size * self.scores.size <= _KEPT_VALUES:
            return replace(self, table=_each_leaf(self, size, None))
        factors, scales = (np.asarray(x)[: int(self.count)] for x in (self.factors, self.scales))
        scores, loadings = np.asarray(self.scores)[:, :-1], np.asarray(self.loadings)
        return replace(self, mesh=ScaleMesh.of(scores, loadings, factors, scales, size))


@stage
def _each_leaf(leaves: FactorLeaves, size: int, rises: Array | None) -> Array:
    """The survival at all but the last level in `size` states, or its product with `rises`."""

    def of_leaf(leaf: Array) -> Array:
        read = lambda survival: survival if rises is None else survival @ rises[leaf]
        needed = jnp.arange(size) < leaves.count
        return read_survival(leaves, leaf, leaves.scores.shape[1] - 1, needed, read)

    return lax.map(of_leaf, jnp.arange(len(leaves.scores)))


@final
class FactorMixture(Mixture):
    """A flat mixture, whose states fill an ellipse of W and log(S).

    Attributes:
        residual: zeros, whose slopes are those of the correlations; or None, if the loadings move.
    """

    residual: Array | None = None

    @staticmethod
    def of(
        query: Query, scores: Array, loadings: Array, df: Array | None, residual: Array | None
    ) -> "FactorMixture":
        columns, exact = jnp.arange(len(loadings)), lax.stop_gradient(loadings)
        loadings += jnp.clip(exact, -_STRONGEST, _STRONGEST) - exact
        held = lax.stop_gradient(loadings)
        room = 2**14 if df is None else 2**15 if len(held) <= 8 else 2**18
        precision = 1 + (held**2 / (1 - held**2)).sum()
        factors, scales, weights, count, error = _states(
            precision, df, len(held), query.depth, room
        )
        # A pair's cdf moves by at most the change in arcsin(corr) / (2 pi).
        before, after = (jnp.arcsin(jnp.sort(jnp.abs(x))[-2:].prod()) for x in (exact, held))
        error += (before - after) / (2 * math.pi) * (len(held) > 1)
        rows, alike = Duplicates.among(columns, query.kinds, len(scores))
        if alike is not None:
            loadings = jnp.zeros(len(rows)).at[alike.leaves].set(loadings)
        leaves = FactorLeaves(factors, scales, count, scores[rows], loadings)
        return FactorMixture(
            weights[None], count, rows, leaves, Stacks((), ()), error, alike, residual
        )

    def product(self, term: Term, states: Array) -> Array:
        if self.residual is None:
            return super().product(term, states)
        each = lambda leaves: lax.map(
            lambda leaf: term(leaf, Given(leaves, states, leaf)), self.columns
        )
        return self._with_residual(self.residual, each)

    def product_rule(self, term: MarkedTerm, states: Array, beside: Array) -> Array:
        """With a residual the product is no plain one, so each leaf has a mark at each point."""
        if self.residual is None:
            return super().product_rule(term, states, beside)

        def marked(marks: Array, leaf: Array, given: Given) -> Array:
            plain, slope = term(leaf, given)
            return plain + marks[leaf] * slope

        zeros = jnp.zeros((len(self.columns), beside.shape[1]), beside.dtype)
        return jax.vjp(lambda x: self.product(partial(marked, x), states), zeros)[1](beside)[0]

    def mean_product(self, values: Array, bound: Array) -> Array:
        """With `bound`, the faintest states count for far more, to show any mass beyond them.

        What lies beyond is up to twice their part, and a bound of 50 means an error of 1e-5.
        """
        weights = self.weights * jnp.where(bound & (self.weights < 1e3 * self._least()), 1e7, 1.0)
        if self.residual is None:
            return Mixture.mean_product(replace(self, weights=weights), values, bound)
        return weights @ self._with_residual(
            self.residual, lambda leaves: leaves.means(values, weights.shape[1])
        )

    def _least(self) -> Array:
        return jnp.where(self.weights > 0, self.weights, 1.0).min()

    def _with_residual(self, residual: Array, each: Callable[[Any], Array]) -> Array:
        """The product of the rows that `each` gives for the leaves."""
        leaves: Any = self.leaves
        values, slopes = jax.jvp(lambda x: each(replace(leaves, shift=x)), (0.0,), (1.0,))
        values += jnp.where(jnp.abs(values) < 1e-70, 1e-70, 0.0)
        ratios = slopes / values
        pairs = (ratios * jnp.tensordot(residual, ratios, 1)).sum(axis=0)
        return values.prod(axis=0) * (1 + pairs / 2)


@stage
def _states(
    precision: Array, df: Array | None, columns: int, depth: Array | float, room: int
) -> tuple[Array, ...]:
    """W, S and the weight in each state, the number in use, and the error."""
    reach, scales = jnp.sqrt(2.0 * depth), Scales.of(df, columns, depth)
    wanted = jnp.ceil(2 * reach * jnp.sqrt(precision) / _SPACING) + 1
    scales = scales.at_most(jnp.sqrt(room * scales.count / wanted))
    across = jnp.minimum(wanted, jnp.floor(room / scales.count))
    spacing = 2 * reach / (across - 1)
    row, column = jnp.divmod(jnp.arange(room), across.astype(int))
    factors, (values, logs) = spacing * column - reach, scales.at(row)
    logs -= factors**2 / 2
    used = (row < scales.count) & (logs >= -depth * (1 + 1e-9))
    (order,) = jnp.nonzero(used, size=room)
    weights = jnp.where(jnp.arange(room) < used.sum(), jnp.exp(logs[order]), 0.0)
    error = 2 * jnp.exp(-2 * (math.pi / spacing) ** 2 / precision) + scales.error(columns)
    return factors[order], values[order], weights / weights.sum(), used.sum().astype(float), error

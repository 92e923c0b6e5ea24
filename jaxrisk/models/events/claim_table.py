"""A claim with several lines, as a table of its total in which each line has a part of each row.

A claim that gives line i a share of its amount has the same E[X_i | total] as one that falls
wholly on line i with that chance. Sums of claims keep this likeness, and so do terms that the lines
share pro rata. So every Euler share can be found as if each claim had only one line.
"""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.distributions.base import Distribution, draw_mapped
from jaxrisk.distributions.capability import NeedsSimulation
from jaxrisk.distributions.derived.ramp import Ramped, Tower
from jaxrisk.distributions.derived.segments import Atoms, Parts, Segment, parts_of
from jaxrisk.distributions.loss import ExactLoss, Loss, Planning, Sampler
from jaxrisk.distributions.printable import Recipe, with_fields
from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.lattice.discretization import parts_on_grid
from jaxrisk.lattice.form import GridForm, Lattice, Reader, Rule
from jaxrisk.models.base import ProRata, draw_one_line
from jaxrisk.models.lines import ONE_LINE
from jaxrisk.models.multiscale_table import MultiscaleTable, line_shares
from jaxrisk.numerics.accuracy import Doubt, Figure
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.loops.stacking import Result
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.saddle_point import log_mean_exp
from jaxrisk.programs import stage


class ClaimTable(NamedTuple):
    """The `probs` of its atoms and of its spread rows have a row for each line.

    Attributes:
        ramps: functions that are applied to the total, in turn.
    """

    atoms: Atoms
    spread: Rows | None
    ramps: tuple[Tower, ...] = ()

    @staticmethod
    def of(model: ExactLoss, by_line: bool) -> "ClaimTable":
        """That of any model, from its total at every scale."""
        rows = (table := MultiscaleTable.of(model)).rows
        # The rows' values move for the table's own reasons too, which would count as moving atoms.
        amounts = lax.stop_gradient(rows.values)
        amounts += 0.0 if table.moves is None else jnp.pad(table.moves, (0, 1))
        shares = line_shares(model).T if by_line else jnp.ones((1, 1))
        spread = rows.spread(jnp.arange(len(rows.probs)))
        smooth = Rows(rows.values, shares * spread, rows.widths, jnp.zeros(1))
        return ClaimTable(Atoms(amounts, shares * (rows.probs - spread)), smooth)

    def as_one_line(self) -> "ClaimTable":
        add = lambda x: x and x._replace(probs=x.probs.sum(axis=0, keepdims=True))
        return self._replace(atoms=add(self.atoms), spread=add(self.spread))

    def each_line(self, function: Callable[[Parts], Result]) -> Result:
        """Stack `function` of each line's parts, whose masses add to one over all the lines."""

        def of_line(probs: tuple[Array, Array | None]) -> Result:
            parts = Parts(Atoms(self.atoms.values, probs[0]))
            if self.spread is not None:
                parts = parts._replace(
                    segments=(Segment.of_rows(self.spread._replace(probs=probs[1])),)
                )
            for ramp in self.ramps:
                parts = ramp.of_parts(parts).pooled()
            return function(parts)

        return lax.map(of_line, (self.atoms.probs, self.spread and self.spread.probs))

    def nodes(self) -> Atoms:
        """The table with each row at its centre, for moments."""
        values, probs = self.atoms
        if self.spread is not None:
            values = jnp.append(values, self.spread.values)
            probs = jnp.hstack([probs, self.spread.probs])
        for ramp in self.ramps:
            values = ramp(values)
        return Atoms(values, probs)


def each_line(claim: ExactLoss, function: Callable[[Parts], Result]) -> Result:
    """`ClaimTable.each_line`, for whatever `ramped` gives."""
    if isinstance(claim, TabledClaim):
        return claim._table().each_line(function)
    return jax.tree.map(lambda x: jnp.asarray(x)[None], function(parts_of(claim)))


class TabledClaim(ProRata, Planning):
    """A claim whose grid form, and by default whose moments, come from its table."""

    @abstractmethod
    def _table(self) -> ClaimTable: ...

    def _means(self) -> Array:
        return _if_finite(self, 1, self._table().each_line(Parts.amount))

    def _cov_with_total(self) -> Array:
        values, probs = self._table().nodes()
        return _if_finite(self, 2, probs @ (values * (values - (probs @ values).sum())))

    def _third_cumulant(self) -> Array:
        values, probs = self._table().nodes()
        return (probs @ (values - (probs @ values).sum()) ** 3).sum()

    def _joint_cgf(self, t: Array) -> Figure:
        """It holds where the entries of `t` are equal, and to first order around there."""
        values, probs = (table := self._table()).nodes()
        cgf = log_mean_exp(probs.ravel(), (t[:, None] * values).ravel())
        if table.spread is None:
            return Figure(cgf)
        totals, exponents = lax.stop_gradient((probs.sum(axis=0), t.max() * values))
        faint = jnp.where(totals < 1e-16, jax.nn.softmax(jnp.log(totals) + exponents), 0.0).sum()
        return Figure(cgf, Doubt.FAR_TAIL.when((faint > 1e-6) & (cgf < jnp.inf)))

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        return _rounded(self._table(), step, size, rule)


def _if_finite(claim: Loss, order: int, moments: Array) -> Array:
    return jnp.where((claim._tail_index() <= order) & (moments != 0), jnp.inf, moments)


@stage
def _rounded(table: ClaimTable, step: Array, size: int, rule: Rule) -> GridForm:
    lines = table.each_line(lambda parts: parts_on_grid(parts, step, size, rule))
    total = jax.tree.map(lambda x: x.sum(axis=0), lines)
    total = with_fields(total, step=step, exact=lines.exact.all())
    return total if len(lines.step) == 1 else _LinesForm(total, lines)


@final
class _LinesForm(GridForm):
    """`lines` is a stack of the parts of `total` that fall on each line."""

    total: Lattice
    lines: Lattice

    def transform(self, read: Reader, marks: Array | None) -> Array:
        return 1 + self.transform_minus_one(read, marks)

    def transform_minus_one(self, read: Reader, marks: Array | None) -> Array:
        if marks is None:
            return read(self.total, None)
        lines = jax.vmap(Lattice.under_a_mark)(self.lines)
        return self.total.read_marked(lines.weighed(marks), read)

    def total_transform_minus_one(self, read: Reader, mark: Array | None) -> Array:
        return read(self.total, mark)

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        return jax.vmap(read)(self.lines)

    def recurse(self) -> Array:
        return self.total.masses()


def ramped(claim: Any, by_line: bool, ramp: Tower | None = None) -> Any:
    """The law of `ramp` of a claim, in a form that can be taken apart."""
    if isinstance(claim, Distribution):
        return claim if ramp is None else Ramped(claim, ramp)
    return RampedLines(claim, () if ramp is None else (ramp,), by_line, None)


@final
class RampedLines(TabledClaim):
    """A model's total as one claim, under at most one ramp, which any lines share pro rata."""

    claim: Any
    ramps: tuple[Tower, ...]
    by_line: bool = eqx.field(static=True)
    _before: ClaimTable | None

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return self.claim.lines if self.by_line else ONE_LINE

    def _recipe(self) -> Recipe:
        (ramp,) = self.ramps
        fields = {"by_line": self.by_line, "knots": ramp.knots, "slopes": ramp.slopes}
        return "ramped", {"claim": self.claim, **fields}

    def _planned(self) -> Self:
        if isinstance(self.claim, TabledClaim):
            return with_fields(self, claim=self.claim._planned())
        return with_fields(self, _before=self._before or ClaimTable.of(self.claim, self.by_line))

    def _prepared(self, for_mean: bool = False) -> Self:
        return self._planned()

    def _table(self) -> ClaimTable:
        table = (
            self.claim._table() if isinstance(self.claim, TabledClaim) else self._planned()._before
        )
        assert table is not None
        table = table._replace(ramps=table.ramps + self.ramps)
        return table if self.by_line else table.as_one_line()

    def _last_slope(self) -> Array:
        return self.ramps[0].last_slope if self.ramps else jnp.ones(())

    def _tail_index(self) -> Array:
        return jnp.where(self._last_slope() > 0, self.claim._tail_index(), jnp.inf)

    def _joint_cgf(self, t: Array) -> Figure:
        claim, far = lax.stop_gradient((self.claim, t.max() * self._last_slope()))
        try:
            diverges = claim._cgf(far).value == jnp.inf
        except NeedsSimulation:
            diverges = (far > 0) & (claim._tail_index() < jnp.inf)
        cgf, doubt = super()._joint_cgf(jnp.where(diverges, 0.0, t))
        return Figure(jnp.where(diverges, jnp.inf, cgf), doubt)

    def _atom_amounts(self, least: float) -> np.ndarray:
        amounts = self.claim._atom_amounts(least)
        for ramp in self.ramps:
            knots, slopes = np.asarray(ramp.knots), np.asarray(ramp.slopes)
            amounts = np.asarray(_at(ramp, np.append(amounts, knots[slopes == 0])))
        return amounts[amounts < np.inf]

    def _line_sampler(self) -> Sampler:
        ramp = self.ramps[0] if self.ramps else Partial(jnp.asarray)
        if self.by_line:
            return Partial(draw_pro_rata, ramp, self.claim._line_sampler())
        return Partial(draw_one_line, Partial(draw_mapped, ramp, self.claim._sampler()))

    def _draws_per_path(self) -> Array:
        return self.claim._draws_per_path()


_at = stage(lambda ramp, x: ramp(x))


def draw_pro_rata(function: Callable[..., Array], lines: Sampler, stream: Stream, n: int) -> Array:
    """Each line's part of a `function` of the total."""
    drawn = lines(stream, n)
    totals = drawn.sum(axis=0)
    return ratio(drawn, totals) * function(totals)

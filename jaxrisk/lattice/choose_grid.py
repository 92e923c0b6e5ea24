"""Find a grid for a total: first how far it must reach, then how fine it must be.

A small pilot grid is zoomed until it holds the level. If all amounts share a step, that step makes
the law exact. Otherwise the step shrinks until doubling it no longer moves VaR or TVaR.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.loss import ExactLoss
from jaxrisk.distributions.severities.base import Severity
from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.lattice.discretization import NO_MASS, ON_GRID, comonotone_quantile, laid_out
from jaxrisk.lattice.grid_error import chance_of_a_loss, doubling_error
from jaxrisk.lattice.many_claims import count_claims
from jaxrisk.lattice.recursions import MAX_RECURSION_SIZE
from jaxrisk.lattice.tabulate import ANYWHERE, GridTable, Method, tabulate
from jaxrisk.numerics.accuracy import warn
from jaxrisk.numerics.checks import constant
from jaxrisk.numerics.loops.padding import power_of_four
from jaxrisk.numerics.tracing import nodes_of, values_of
from jaxrisk.programs import stage

MAX_CHOSEN_SIZE = 2**22
_MAX_CELLS = 2**25  # over all the laws of a model, which bounds the memory
_PILOT_SIZE = 2**14
_CHEAP_SIZE = 2**18  # up to here, points are spent on the tail beyond the level
_WORTH_SLIDING = 500  # claims
_GROSS = 0.01
_LONG_TAIL, _FAR_TAIL = 1e-8, 1e-14
_OUT_OF_RANGE = "the total's quantiles are beyond the range of float64"


class Choice(NamedTuple):
    """A grid under the mean rule.

    Attributes:
        coarse_below: the amount below which VaR has not been checked.
        is_whole: whether the grid holds every value of the total, and rounds none.
        table: the total on this grid, if the search has made it.
        slides: whether it starts where the law does. Lengths in the search are then from there.
    """

    step: float
    size: int
    coarse_below: float
    is_whole: bool = False
    table: GridTable | None = None
    slides: bool = False


class Reach(NamedTuple):
    """How far a grid must go for its level, and how far it would go if points were free."""

    needed: float
    wished: float


def choose(
    loss: ExactLoss,
    level: Array,
    rtol: Array,
    method: Method = "fft",
    on_table: Callable[[], object] | None = None,
) -> Choice:
    """The first grid that is exact or passes its check; or else, with a warning, the best one."""
    loss, level, rtol = values_of(
        (loss, level, rtol),
        "a grid cannot be chosen under jit or vmap, since its size depends on the parameters; "
        "choose one outside with Grid.choose(model), and pass it to aggregate",
    )
    if bounded := _whole_support(loss):
        return bounded
    amounts = loss._atom_amounts(NO_MASS)
    largest = MAX_CHOSEN_SIZE if method == "fft" else MAX_RECURSION_SIZE // 2
    slides = method == "fft" and float(count_claims(loss)) > _WORTH_SLIDING
    search = _Search(loss, float(level), float(rtol), largest, not amounts.any(), slides, on_table)
    reach = search.scout()
    limits = search.origin + reach.wished, reach.needed / search.largest
    span = common_span(amounts, *limits)
    exact = None if span is None else search.exact(span, reach)
    choice = exact or search.refine(span or _span_of_most(loss, amounts, *limits), reach)
    return choice._replace(slides=slides)


def _span_of_most(
    loss: ExactLoss, amounts: np.ndarray, up_to: float, finest: float
) -> float | None:
    """A step for all but a few amounts, so that those few do not cost the others their atoms."""
    amounts = np.unique(amounts)
    smaller = amounts[: len(amounts) // 2 + 1] if len(amounts) > 3 else amounts
    choices = loss._atom_amounts(1e-9), loss._atom_amounts(1e-4), smaller
    return next(filter(None, (common_span(x, up_to, finest) for x in choices)), None)


def _whole_support(loss: ExactLoss) -> Choice | None:
    """A small exact grid that holds every value, which spares a costly model the search."""
    if not 0 < (ceiling := comonotone_quantile(loss, NO_MASS, only_atoms=True)) < math.inf:
        return None
    span = common_span(loss._atom_amounts(NO_MASS), ceiling, ceiling / (_PILOT_SIZE - 1))
    if span is None:
        return None
    size = 2 ** max(6, math.ceil(math.log2(ceiling / span + 1)))
    table = tabulate(
        laid_out(loss, step := constant(span), size), step, size, "mean", "fft", is_whole=True
    )
    return Choice(span, size, 0.0, True, table) if table.exact else None


def common_span(amounts: np.ndarray, up_to: float, finest: float) -> float | None:
    """The largest step, `finest` or more, that divides all the `amounts` within `up_to`."""
    amounts = amounts[(amounts > 0) & (amounts <= up_to)]
    if not amounts.size:
        return None
    base, parts = float(amounts.min()), 1
    while base / parts >= finest:
        steps = amounts / (base / parts)
        strays = steps[np.abs(steps - steps.round()) > ON_GRID / 4 * steps]
        if not strays.size:
            return base / parts
        nearest = Fraction(float(strays[0])).limit_denominator(int(base / parts / finest))
        if abs(nearest - strays[0]) > ON_GRID / 8 * strays[0]:
            return None
        parts *= nearest.denominator
    return None


@stage(runs="looped")
def _trial_table(loss: ExactLoss, step: Array, size: int, highest: np.ndarray | None) -> GridTable:
    return tabulate(loss, step, size, "mean", "fft", highest)


@stage(runs="looped")
def _error(fine: Rows, coarse: Rows, level: float) -> Array:
    return jnp.stack(doubling_error(fine, coarse, jnp.asarray(level)))


@stage(runs="looped")
def _survey(rows: Rows, tail: float) -> Array:
    """The tail to aim for, the mass beyond the grid, and three quantiles from there to far out."""
    # If the level falls in the atom at zero, TVaR still needs the losses that do occur.
    aim = jnp.minimum(tail, jnp.maximum(chance_of_a_loss(rows) / 2, _FAR_TAIL))
    far = jnp.where(rows.probs[-1] < _FAR_TAIL, _FAR_TAIL, jnp.minimum(10 * rows.probs[-1], aim))
    quantiles = rows.quantile(jnp.geomspace(aim, far, 3))
    return jnp.append(jnp.stack([aim, rows.probs[-1]]), quantiles - rows.values[0])


def _wished(top: float, beyond: float, near: float, middle: float, far: float) -> float | None:
    """A tail that falls about exponentially is cheap to hold whole. None if too little is seen."""
    if far - middle > 1.5 * (middle - near) + top / 4:
        return 4 * top
    return max(top + 1.5 * (far - top), 1.25 * far) if beyond < _FAR_TAIL else None


@dataclass
class _Search:
    """The last table that held the level is kept as the `pilot`, and may spare later ones."""

    loss: ExactLoss
    level: float
    rtol: float
    largest: int
    is_smooth: bool  # whether no amount above zero has an atom
    slides: bool
    on_table: Callable[[], object] | None
    origin: float = 0.0
    cheap: int = _CHEAP_SIZE
    pilot: Choice | None = None
    seen: tuple[float, ...] = ()  # the pilot's mass beyond its grid, and its three quantiles
    is_costly: bool = False
    first: Rows | None = None

    def table(self, step: float, size: int = _PILOT_SIZE) -> GridTable:
        held, highest = constant(step), ANYWHERE if self.slides else None
        loss = laid_out(self.loss, held, size, self.slides)
        table = _trial_table(loss, held, size, highest)
        if self.on_table:
            table.rows.probs.block_until_ready()
            self.on_table()
        return table

    def survey(self, end: float) -> list[float]:
        table = self.table(end / _PILOT_SIZE)
        laws = sum(law.survival.size for law in table.form.lattices()) // _PILOT_SIZE
        for part in table.form.costly_parts():
            self.cheap, self.largest = _PILOT_SIZE, min(self.largest, part.largest_size())
        while self.largest * laws > _MAX_CELLS and self.largest > _PILOT_SIZE:
            self.largest //= 4
        found = _survey(table.rows, 1 - self.level).tolist()
        self.origin = max(self.origin, float(table.fft.first) * end / _PILOT_SIZE)
        self.is_costly, self.first = table.form.is_costly(), self.first or table.rows
        if found[1] < found[0] and (self.is_costly or not self.slides):
            self.pilot = Choice(end / _PILOT_SIZE, _PILOT_SIZE, 0.0, table=table)
            self.seen = tuple(found[1:])
        return found

    def top_within(self, end: float) -> float:
        """An amount just above the quantile aimed for, or infinity if that is beyond `end`."""
        if not 1e-290 < end < 1e290:
            raise ValueError(_OUT_OF_RANGE)
        aim, beyond, quantile, *_ = self.survey(end)
        if beyond >= aim:
            return math.inf
        return quantile + 2 * end / _PILOT_SIZE if quantile > 0 else end

    def scout(self) -> Reach:
        """Zoom a small grid in or out until it holds the level, then look at the tail beyond."""
        margin = 5 if self.is_smooth else 10
        if not 0 < (end := margin * comonotone_quantile(self.loss, 1 - self.level)) < math.inf:
            mean = float(self.loss.mean())
            # A long pilot sees a light tail whole, and a fine one may serve as the answer.
            means = 8 if self.slides or self.loss._is_costly() else 32
            end = means * mean if 0 < mean < math.inf else 1.0
        while not (top := self.top_within(end)) < math.inf:
            end *= 8
        while top < end / 64 and (closer := self.top_within(4 * top)) < top:
            end, top = 4 * top, closer
        # Finer steps round the claims less, so the law starts later and is shorter.
        while self.origin > top and (closer := self.top_within(2 * top)) < 0.8 * top:
            end, top = 2 * top, closer
        wished = None
        if self.pilot and (self.is_costly or self.seen[0] < _FAR_TAIL):
            # A tail with so much left is too long to hold whole, and spares a costly look at it.
            is_long = self.is_smooth and end > 4 * top and self.seen[0] > _LONG_TAIL
            wished = 4 * top if is_long else _wished(top, *self.seen)
        wished = wished or _wished(top, *self.survey(32 * top)[1:]) or 4 * top
        return Reach(1.25 * top, max(wished, 1.25 * top))

    def size_at(self, step: float, reach: Reach) -> int:
        cheap = min(reach.wished / step, self.cheap, self.largest)
        return power_of_four(max(reach.needed / step, cheap))

    def exact(self, span: float, reach: Reach) -> Choice | None:
        """The grid of step `span`, if it is affordable and leaves nothing to round."""
        size = self.size_at(span, reach)
        if size > self.largest or self.falls_between(span) or not (table := self.table(span)).exact:
            return None
        table = table if size == _PILOT_SIZE else self.table(span, size)
        if self.slides and table.rows.probs[-1] > 1 - self.level:  # it had to start lower
            return self.exact(span, Reach(4 * reach.needed, 4 * reach.wished))
        return Choice(span, size, 0.0, table=table) if table.exact else None

    def falls_between(self, span: float) -> bool:
        """Whether a continuous part puts the first table's mass between multiples of `span`."""
        if self.first is None or self.slides or not self.is_costly:
            return False
        if not nodes_of(self.loss, Severity):
            return False
        # Terms may have cut all of that part away, and then only rounding is between them.
        values, probs = (np.asarray(x)[:-1] for x in self.first[:2])
        is_midway = np.abs(values / span % 1 - 0.5) < 0.25
        return bool(span > 64 * (values[1] - values[0]) and probs @ is_midway > 0.3)

    def layout(self, step: float, span: float | None, reach: Reach) -> tuple[float, int]:
        """A grid with a step of at most `step`, unless the size limit forbids."""
        aligned = span is not None and span > step / 2
        if span is not None and aligned:  # atoms lie on this grid and on the doubled one
            step = span / (2 * math.ceil(span / (2 * step)))
        size = max(self.size_at(step, reach), _PILOT_SIZE)
        if size > self.largest:
            return reach.needed / self.largest, self.largest
        return step if aligned else min(step, reach.wished / size), size

    def refine(self, span: float | None, reach: Reach) -> Choice:
        """Shrink the step until doubling it no longer matters."""
        target = self.rtol / 2
        # Rounding moves an atom by a step, and a smooth law by its square.
        safe_steps = self.rtol ** (-0.5 if self.is_smooth else -1)
        step, size = self.layout(reach.wished / _PILOT_SIZE, span, reach)
        # A pilot that is about as fine serves as the first try, with a finer table as its check.
        rival = self.pilot if self.is_costly and self.is_smooth and size == _PILOT_SIZE else None
        if rival := (rival if rival and rival.step < 2 * step else None):
            step, size = self.layout(1.01 * reach.needed / size, span, reach)
        tried: list[tuple[float, Choice]] = []
        while True:
            table = self.table(step, size)
            error, least = self.error_of(table, step, size, tried[-1][1] if tried else None)
            if math.isnan(error) or reach.needed > 1e290:
                raise ValueError(_OUT_OF_RANGE)
            if error == math.inf:  # the pilot was too coarse to place the level
                reach = Reach(2 * reach.needed, 2 * reach.wished)
                step, size = self.layout(2 * step, span, reach)
                continue
            if rival and not tried and step < rival.step and error * rival.step <= target * step:
                return rival._replace(coarse_below=min(least, rival.step * safe_steps))
            # Only the last table is kept, since it is nearly always the one that is wanted.
            tried = [(error, choice._replace(table=None)) for error, choice in tried]
            tried.append((error, Choice(step, size, min(least, step * safe_steps), table=table)))
            if error <= target:
                break
            # The error of a smooth law falls as the square of the step.
            wanted = step * max(0.8 * math.sqrt(target / error), 1 / 16)
            if len(tried) > 1 and table.form.is_costly():
                # This law is not smooth, and each small step down would cost as much as a large.
                wanted = 1.01 * reach.needed / self.size_at(min(wanted, step / 4), reach)
            step, size = self.layout(wanted, span, reach)
            if step >= 0.9 * tried[-1][1].step:
                break
        # Once rounding noise has taken over the finest grid is not the best, and the estimate
        # needs its margin. A costly form's first estimate may be only a part of its error.
        rivals = tried[len(tried) > 1 and table.form.is_costly() :]
        error, choice = min(rivals, key=lambda pair: (pair[0], pair[1].step))
        error *= 1 if choice is tried[-1][1] else 2
        if self.slides and error > max(_GROSS, self.rtol):
            raise ValueError(
                f"this total has too many claims for a grid: even on {size:,} points its capital "
                f"may be off by {error:.0%}; use simulate(model, key, paths)"
            )
        if error > self.rtol:
            warn(self.shortfall(error, size))
        return choice

    def error_of(
        self, table: GridTable, step: float, size: int, last: Choice | None
    ) -> tuple[float, ...]:
        """`doubling_error`. The doubled table is spared if another check will do."""
        against = lambda other: tuple(_error(table.rows, other.rows, self.level).tolist())
        if table.form.is_costly():
            # Against itself, a table shows only how far its atoms have spread.
            is_first = last is None and size < self.largest and len(table.rows.atoms) > 1
            if is_first and (estimate := against(table))[0] > self.rtol / 2:
                return estimate
            if (last := last or self.pilot) and last.table and (times := last.step / step) >= 2:
                change, least = against(last.table)
                # With no atoms, the error falls at worst as the step, and at best as its square.
                is_smooth = len(table.rows.atoms) == 1
                most = change / (times - 1) if is_smooth else change
                if most <= self.rtol / 2 or times <= 2.001:
                    return most, least
                if is_smooth and self.rtol < (fair := 3 * change / (times**2 - 1)) < math.inf:
                    return fair, least
        elif self.is_smooth and not last and self.pilot and self.pilot.table:
            times = self.pilot.step / step
            change, least = against(self.pilot.table) if 1.5 <= times <= 16 else (math.inf, 0.0)
            if change <= (times - 1) * self.rtol / 2:
                return change / (times - 1), least
        return against(self.table(2 * step, size))

    def shortfall(self, error: float, size: int) -> str:
        return (
            f"VaR, TVaR and capital up to level {self.level:.12g} may be off by {error:.2g}, more "
            f"than rtol={self.rtol:g}, even on {size:,} points; lower the level, raise rtol, or "
            "pass a Grid that reaches only the quantile you need"
        )

"""A plan is a tree of samplers that mirrors a model, and draws what is asked of its years.

It is made in two steps. `plan_of` works out each part's route in plain Python. `ready` then stacks
like parts and builds their tables.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxrisk.distributions.importance_sampling import (
    Proposed,
    TailSampler,
    pick_if_proposed,
    propose_total,
)
from jaxrisk.distributions.loss import Loss, Sampler
from jaxrisk.distributions.printable import with_fields
from jaxrisk.distributions.scores import noted, with_scores
from jaxrisk.distributions.tables.discrete import stacked
from jaxrisk.models.base import Model, line_sampler
from jaxrisk.models.lines import as_vector, group_sums
from jaxrisk.models.years.claims import Frame, Relabel, Route, Tap, passages
from jaxrisk.numerics.loops.stacking import Item, Result, Stacks
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.programs import Module


class Years(NamedTuple):
    """Some paths, which are on the last axis.

    Attributes:
        lines: a row for each line, or one for the total.
        layers: a row for each of the plan's taps.
        ratios: one row of likelihood ratios, or None if no proposal was asked for.
    """

    lines: Array
    layers: Array
    ratios: Array | None

    @staticmethod
    def of(lines: Array, proposed: Array | None, ratios: Array | None = None) -> "Years":
        """With no taps. With no `ratios`, the proposal is the model itself."""
        n = lines.shape[-1]
        ratios = jnp.ones(n) if ratios is None else ratios
        layers = jnp.zeros((0, n))
        return Years(jnp.atleast_2d(lines), layers, None if proposed is None else ratios[None])


class Draws(Module):
    """A node of a plan."""

    @abstractmethod
    def ready(self, tail: bool) -> "Draws":
        """With samplers in the place of its laws. In `tail` mode they can favour large years."""

    @abstractmethod
    def __call__(self, stream: Stream, n: int, proposed: Array | None) -> Years:
        """`proposed` flags the paths to draw from the proposal, in tail mode."""


class Around(Draws):
    """A node that works on the years of one other."""

    inner: Draws

    def ready(self, tail: bool) -> Self:
        return with_fields(self, inner=self.inner.ready(tail))


class Plan(NamedTuple):
    """`varying` has the treaties outside it whose payments must be given, for its taps to hold."""

    draws: Draws
    taps: tuple[Tap, ...] = ()
    varying: frozenset[tuple[int, int]] = frozenset()


class Ask(NamedTuple):
    """What is wanted of a model's years.

    Attributes:
        by_line: whether its lines are wanted apart. If not, the frames see one line.
        frames: the models that are built on it, innermost first.
        depth: how many programmes of treaties are among those.
        lists: whether a table's years are wanted in order, and not at random.
    """

    by_line: bool = True
    frames: tuple[Frame, ...] = ()
    depth: int = 0
    lists: bool = False

    def through(self, frame: Frame, by_line: bool = True) -> "Ask":
        return self._replace(by_line=by_line, frames=(frame, *self.frames))

    def plan(self, lines: Sequence[int], draws: Callable[[Route], Any]) -> Plan:
        """That of a source whose claims fall on these lines."""
        found = passages(self.frames, tuple(lines))
        route = Route(tuple(x.step for x in found if x.step is not None))
        varying = frozenset().union(*(x.varying for x in found[:-1]))
        return Plan(draws(route), sum((x.taps for x in found), ()), varying)

    def refuse_claims(self, loss: Loss, lines: int) -> None:
        """Raise if any frame needs the single claims of this loss, which has none."""
        for found in passages(self.frames, tuple(range(lines))):
            if found.taps:
                raise TypeError(f"{found.needs_claims}, but {loss!r:.80} has no single claims")


def joined_plan(plans: Sequence[Plan], draws: Callable[[tuple[Any, ...]], Draws]) -> Plan:
    varying = frozenset().union(*(plan.varying for plan in plans))
    taps = tuple(tap for plan in plans for tap in plan.taps)
    return Plan(draws(tuple(plan.draws for plan in plans)), taps, varying)


class Planned(Model):
    """A model that has claims, or passes on those of its parts. Its samplers follow its plan."""

    @abstractmethod
    def _plan(self, ask: Ask) -> Plan: ...

    def _line_sampler(self) -> Sampler:
        return Partial(_draw, self._plan(Ask()).draws.ready(False))

    def _sampler(self) -> Sampler:
        return Partial(_draw_total, self._plan(Ask(by_line=False)).draws.ready(False))

    def _tail_line_sampler(self) -> TailSampler:
        return Partial(_propose, self._plan(Ask()).draws.ready(True))

    def _tail_sampler(self) -> TailSampler:
        return Partial(propose_total, Partial(_propose, self._plan(Ask(False)).draws.ready(True)))


class Derived(Planned):
    """A model that only changes the paths of another."""

    model: Model

    def _source(self) -> Model:
        return self.model._source()

    def _tail_index(self) -> Array:
        return self._tail_indices().min()

    def _draws_per_path(self) -> Array:
        return self.model._draws_per_path()


def _draw(draws: Draws, stream: Stream, n: int) -> Array:
    return draws(stream._replace(given=()), n, None).lines


def _draw_total(draws: Draws, stream: Stream, n: int) -> Array:
    return _draw(draws, stream, n)[0]


def _propose(draws: Draws, stream: Stream, proposed: Array) -> Proposed:
    lines, _, ratios = draws(stream._replace(given=()), len(proposed), proposed)
    assert ratios is not None
    return Proposed(lines, ratios[0])


def plan_of(loss: Loss, ask: Ask) -> Plan:
    if isinstance(loss, Planned):
        return loss._plan(ask)
    lines = len(loss.lines) if isinstance(loss, Model) and ask.by_line else 1
    ask.refuse_claims(loss, lines)
    return Plan(_Whole(loss, ask.by_line))


@final
class _Whole(Draws):
    """A loss that has its own sampler."""

    source: Any
    by_line: bool = eqx.field(static=True)

    def ready(self, tail: bool) -> "_Whole":
        return with_fields(self, source=sampler_of(self.source, self.by_line, tail))

    def __call__(self, stream: Stream, n: int, proposed: Array | None) -> Years:
        if proposed is None:
            return Years.of(self.source(stream, n), None)
        lines, ratios = self.source(stream, proposed)
        return Years.of(lines, proposed, ratios)


def sampler_of(loss: Loss, by_line: bool, tail: bool) -> Sampler | TailSampler:
    if by_line and isinstance(loss, Model):
        return loss._tail_line_sampler() if tail else line_sampler(loss)
    return loss._tail_sampler() if tail else loss._sampler()


@final
class Independent(Draws):
    """Parts that have nothing to do with each other. Their rows follow one another."""

    parts: Any

    def ready(self, tail: bool) -> "Independent":
        return Independent(stacked(self.parts).map(lambda part: part.ready(tail)))

    def __call__(self, stream: Stream, n: int, proposed: Array | None) -> Years:
        """A proposed path has one part, picked at random, in its upper tail."""
        if proposed is None:
            return all_rows(self.parts, lambda part, i: part(stream.branch(i), n, None), n)
        chosen = pick_if_proposed(stream.branch(0), proposed, len(self.parts))
        part = lambda part, i: part(stream.branch(1 + i), n, proposed & (chosen == i))
        years = all_rows(self.parts, part, n)
        return years._replace(ratios=years.ratios.mean(axis=0, keepdims=True))


def all_rows(parts: Stacks[Item], draw: Callable[[Item, Array], Result], n: int) -> Result:
    """The rows that `draw` gives for each of the parts, whose scores are passed on."""

    def with_row_of_scores(part: Item, i: Array) -> tuple[Result, Array | None]:
        rows, scores = with_scores(draw, n)(part, i)
        return rows, None if scores is None else scores[None]

    return noted(parts.rows(with_row_of_scores))


@final
class Changed(Around):
    """Years whose lines then go through `change`."""

    change: Callable[[Array], Array]

    def __call__(self, stream: Stream, n: int, proposed: Array | None) -> Years:
        years = self.inner(stream, n, proposed)
        return years._replace(lines=self.change(years.lines))


@final
class Affine(Module):
    """Rows times any `factors`, added into `count` groups, plus any `shifts`."""

    targets: tuple[int | None, ...] = eqx.field(static=True)
    count: int = eqx.field(static=True)
    factors: tuple[Array | None, ...] | None = None
    shifts: Array | None = None

    def __call__(self, rows: Array) -> Array:
        if self.factors is not None:
            rows *= as_vector(self.factors)[:, None]
        rows = group_sums(rows, self.targets, self.count)
        return rows if self.shifts is None else rows + self.shifts[:, None]

    def plan(self, inner: Callable[[Ask], Plan], ask: Ask) -> Plan:
        """That of this change to the lines of an `inner` model."""

        def by_line(ask: Ask) -> Plan:
            plan = inner(ask.through(Relabel(self.targets, self.factors)))
            return plan._replace(draws=Changed(plan.draws, self))

        return as_asked(by_line, self.count, ask)


def as_asked(by_line: Callable[[Ask], Plan], lines: int, ask: Ask) -> Plan:
    """For a model that draws its lines even if only their total is wanted."""
    if ask.by_line:
        return by_line(ask)
    return Affine((0,) * lines, 1).plan(by_line, ask._replace(by_line=True))

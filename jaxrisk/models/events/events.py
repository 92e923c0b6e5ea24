"""One event, drawn from a list."""

from collections.abc import Hashable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrisk.distributions.derived.segments import Atoms
from jaxrisk.distributions.importance_sampling import Lottery, Proposed, TailSampler, propose_total
from jaxrisk.distributions.loss import Sampler
from jaxrisk.distributions.printable import Recipe, show, with_fields
from jaxrisk.distributions.scores import amounts_of, chances_of, note_slope
from jaxrisk.models.events.claim_table import ClaimTable, TabledClaim
from jaxrisk.models.events.uncertain_losses import UncertainLosses, histogram
from jaxrisk.models.lines import ONE_LINE, Factors, as_vector
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.checks import NON_NEGATIVE, Numbers
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.elementary import take
from jaxrisk.numerics.special.logspace import log_of_chance
from jaxrisk.numerics.special.saddle_point import log_mean_exp
from jaxrisk.programs import stage


@final
class Events(TabledClaim):
    """`amounts` has a row for each event. If its total is uncertain, its lines move together."""

    amounts: Array
    probs: Array = eqx.field(metadata={"chance": NON_NEGATIVE})
    names: tuple[Hashable, ...] = eqx.field(static=True)
    stds: Array | None = None
    maxima: Array | None = None
    table: ClaimTable | None = None

    @staticmethod
    def of(amounts: Numbers, probs: Numbers, lines: tuple[Hashable, ...]) -> "Events":
        amounts = NON_NEGATIVE.check("the amounts of events", amounts)
        probs = NON_NEGATIVE.check("the chances of events", probs)
        if amounts.shape != (len(probs), len(lines)):
            raise ValueError("events need a chance for each row, and a name for each column")
        return Events(amounts, probs, tuple(lines))

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return self.names

    def __repr__(self) -> str:
        return f"<{self.probs.shape[-1]:,} events with the lines {show(self.names)}>"

    def _recipe(self) -> Recipe:
        return "events", {"amounts": self.amounts, "probs": self.probs, "lines": self.names}

    def _totals(self) -> Array:
        return self.amounts.sum(axis=1)

    def _shares(self) -> Array:
        return ratio(self.amounts.T, self._totals(), 1 / len(self.names))

    def _uncertain(self) -> UncertainLosses | None:
        return (
            None if self.stds is None else UncertainLosses(self._totals(), self.stds, self.maxima)
        )

    def _table(self) -> ClaimTable:
        return self.table or _table(self)

    def _planned(self) -> "Events":
        return self if self.stds is None else with_fields(self, table=self._table())

    def _means(self) -> Array:
        return self.probs @ self.amounts

    def _cov(self) -> Array:
        spreads = (self.amounts - self._means()).T
        if self.stds is not None:
            spreads = jnp.stack([spreads, self._shares() * self.stds])
        products = (spreads * self.probs) @ spreads.mT
        return products if self.stds is None else products.sum(axis=0)

    def _cov_with_total(self) -> Array:
        return self._cov().sum(axis=1)

    def _third_cumulant(self) -> Array:
        centred = self._totals() - self._mean()
        uncertain = self._uncertain()
        within = (
            0.0
            if uncertain is None
            else uncertain.third_cumulants() + 3 * centred * uncertain.stds**2
        )
        return self.probs @ (centred**3 + within)

    def _joint_cgf(self, t: Array) -> Figure:
        if (uncertain := self._uncertain()) is None or self.maxima is not None:
            return super()._joint_cgf(t)
        weights = self._shares() * self.probs
        logs = jnp.where(weights > 0, jax.vmap(uncertain.gamma_cgfs)(t), 0.0)
        return Figure(log_mean_exp(weights.ravel(), logs.ravel()))

    def _atom_amounts(self, least: float) -> np.ndarray:
        amounts, probs = np.asarray(self.amounts), np.asarray(self.probs)
        is_certain = True if self.stds is None else np.asarray(self.stds) == 0
        return amounts.sum(axis=1)[(probs > least) & is_certain]

    def _part(self, lines: tuple[int, ...]) -> "Events | None":
        if self.stds is not None:
            return None
        return Events(
            self.amounts[:, np.array(lines)].sum(axis=1, keepdims=True), self.probs, ONE_LINE
        )

    def _scaled_lines(self, factors: Factors) -> "Events":
        scaled = scaled_events(self.amounts, self.stds, self.maxima, factors.each())
        return with_fields(self, **scaled, table=None)

    def _drawer(self, tail: bool) -> TailSampler:
        events, chances = amounts_of(self), chances_of(self)
        tables = events.amounts.T, events._uncertain(), chances and chances.probs
        return Partial(_draw, Lottery.of(events.probs, events._totals(), tail), *tables)

    def _line_sampler(self) -> Sampler:
        return Partial(_draw_plainly, self._drawer(False))

    def _tail_line_sampler(self) -> TailSampler:
        return self._drawer(True)

    def _tail_sampler(self) -> TailSampler:
        return Partial(propose_total, self._drawer(True))


@stage
def scaled_events(
    amounts: Array, stds: Array | None, maxima: Array | None, factors: tuple[Array | None, ...]
) -> dict[str, Array | None]:
    """An event's spread and its maximum keep their proportions to its mean."""
    scaled = amounts * as_vector(factors)
    growth = ratio(scaled.sum(axis=1), amounts.sum(axis=1), 1.0)
    spreads = jax.tree.map(lambda x: x * growth, {"stds": stds, "maxima": maxima})
    return {"amounts": scaled, **spreads}


def _table(events: Events) -> ClaimTable:
    certain, uncertain, weights = _split(events)
    return ClaimTable(certain, uncertain and histogram(uncertain, weights))


@stage
def _split(events: Events) -> tuple[Atoms, UncertainLosses | None, Array]:
    """The certain losses, the others, and each line's weight in each event."""
    weights, uncertain = events._shares() * events.probs, events._uncertain()
    if uncertain is None:
        return Atoms(events._totals(), weights), None, weights
    return Atoms(uncertain.means, weights * ~uncertain.is_uncertain), uncertain, weights


def _draw(
    lottery: Lottery,
    amounts: Array,
    uncertain: UncertainLosses | None,
    probs: Array | None,
    stream: Stream,
    proposed: Array,
) -> Proposed:
    chosen, ratios = lottery.draw(stream.branch(0), len(proposed), proposed)
    pick = lambda column: take(column, chosen)
    if probs is not None:
        note_slope(log_chance_of_rows, len(proposed), probs, chosen)
    lines = jax.vmap(pick)(amounts)
    if uncertain is not None:
        lines *= jax.tree.map(pick, uncertain).draw_factors(stream.branch(1))
    return Proposed(lines, jnp.ones(len(proposed)) if ratios is None else ratios)


def _draw_plainly(events: TailSampler, stream: Stream, n: int) -> Array:
    return events(stream, jnp.zeros(n, bool)).draws


def log_chance_of_rows(probs: Array, chosen: Array) -> Array:
    return log_of_chance(probs[chosen])

"""Draws of lines under a copula: draw its levels, and take each line's year at its level.

In tail mode a proposed path has one line, picked at random, in its upper tail, and the others
follow from their law given that one (Arbenz, Cambou and Hofert 2014).
"""

from contextlib import suppress
from typing import Any, ClassVar, NamedTuple, final

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.copulas.base import Copula, with_density
from jaxrisk.copulas.survival import is_comonotone
from jaxrisk.distributions.base import Quantiles, ScoredMargin
from jaxrisk.distributions.capability import NeedsSimulation, require
from jaxrisk.distributions.importance_sampling import TailProposal, pick
from jaxrisk.distributions.loss import ExactLoss, Loss
from jaxrisk.distributions.scores import amounts_of, chances_of, is_scoring, note_slope, on_bounds
from jaxrisk.distributions.tables.discrete import stacked
from jaxrisk.models.base import any_part
from jaxrisk.models.margins import margin_for_draws
from jaxrisk.models.years.plans import Ask, Draws, Years, all_rows, plan_of
from jaxrisk.models.years.pools import Picked, Pool
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.logspace import LogTails, Tails
from jaxrisk.numerics.tracing import nan_where, refuse_gradient

_NO_DENSITY = "comonotone lines have no density to score a chance by; use aggregate"


class Margin(NamedTuple):
    """A line of which only the total is wanted, and is known."""

    law: Quantiles

    def pick(self, stream: Stream, lower: Array, upper: Array) -> Picked:
        # Both tails reach the law, so that a large loss keeps its digits.
        totals = self.law._quantile(lower, upper)[None]
        return Picked(totals, totals[:0], jnp.zeros(totals.shape))


@final
class Joined(Draws):
    """Each of the `lines` is a `Pool`, or a loss whose total is to be read from its law.

    Attributes:
        chances: under `scoring`, the copula and the lines' laws to score a path with.
        strengths: with pools in tail mode, the share of each tail's paths that are drawn there.
    """

    copula: Copula
    lines: Any
    chances: tuple[Copula | None, Stacks[ScoredMargin | None]] | None = None
    strengths: Array | None = None

    is_a_proposal: ClassVar[bool] = True

    def ready(self, tail: bool) -> "Joined":
        def margin(line: Loss) -> tuple[Pool | Margin, ScoredMargin | None]:
            with suppress(NeedsSimulation):
                # The table of a large mixture, or of a net under aggregate terms, takes longer
                # than its pools do.
                is_slow = any_part(line, "_has_aggregate_terms") or any_part(line, "_is_stacked")
                if not (is_slow and require(line, ExactLoss)._is_costly()):
                    quantiles, scored = margin_for_draws(line)
                    return Margin(quantiles), scored
            return pool(Pool(plan_of(line, Ask(by_line=False)).draws, None))

        pool = lambda line: (line.ready(tail, len(self.lines)), None)
        # A pool's tables are small, so all are built at once.
        each = lambda line: pool(line) if isinstance(line, Pool) else margin(line)
        margins, laws = stacked(self.lines).map(each, lambda x: isinstance(x, Pool)).unzipped()
        chances = (chances_of(self.copula), laws) if is_scoring() else None
        pools = [x for x in margins.groups if isinstance(x, Pool) and tail]
        each_pool = [lax.map(Pool.strengths, x) for x in pools]
        strengths = jnp.concatenate(each_pool).min(axis=0) if pools else None
        return Joined(amounts_of(self.copula), margins.merged(), chances, strengths)

    def __call__(self, stream: Stream, n: int, proposed: Array | None) -> Years:
        if proposed is None:
            tails, ratios = self.copula._draw(stream, n).positive(), None
        else:
            tails, ratios = self._proposed(stream, proposed)

        def line(margin: Pool | Margin, i: Array) -> tuple[Picked, Array]:
            lower, upper = tails.lower[i], tails.upper[i]
            if isinstance(margin, Pool) and proposed is None:
                upper = margin.pinned(upper)
            picked = margin.pick(stream.branch(-1).branch(i), lower, upper)
            return picked, picked.lines.sum(axis=0, keepdims=True)

        (lines, layers, rises), totals = all_rows(self.lines, line, n)
        if self.chances is not None:
            chances = self.chances
            if is_comonotone(self.copula):
                chances, rises = refuse_gradient((chances, rises), _NO_DENSITY)
            note_slope(_log_chance, n, *chances, lax.stop_gradient(totals), tails, rises)
        return Years(lines, layers, ratios)

    def _proposed(self, stream: Stream, proposed: Array) -> tuple[Tails, Array]:
        proposal, n = TailProposal.of_uniforms()._replace(strengths=self.strengths), len(proposed)
        chosen = pick(stream.branch(0), n, self.copula.dimension)
        upper = proposal.upper_tails(stream.branch(1), proposed)
        tails = self.copula._draw_given(stream.branch(2), chosen, LogTails.of(1 - upper, upper))
        return tails.positive(), proposal.ratios(-tails.upper).mean(axis=0, keepdims=True)


def _log_chance(
    copula: Copula, laws: Stacks[ScoredMargin | None], lines: Array, tails: Tails, rises: Array
) -> Array:
    """That of the lines' values, each at its level within any atom."""

    def moved(law: ScoredMargin | None, i: Array) -> tuple[Array, Array]:
        if law is None:
            return jnp.zeros_like(lines[i]), jnp.zeros_like(lines[i])
        return law._moved_level(lines[i], tails.lower[i], tails.upper[i])

    rise, logs = laws.collect(moved, in_turn=True)
    rise += rises
    joint = with_density(copula)._logpdf(LogTails.of(tails.lower + rise, tails.upper - rise))
    is_unscored = jnp.array([jnp.any(past) for past in on_bounds(copula, strictly_past=True)])
    return nan_where(is_unscored.any(), joint + logs.sum(axis=0))

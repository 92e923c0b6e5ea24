"""Draws of a portfolio's lines, plain or from tail mode's proposal.

A proposed path has one line, picked at random, in its upper tail. So its likelihood ratio is the
mean of the lines' own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.copulas.archimedean.generator import Tails
from jaxrisk.copulas.base import Copula
from jaxrisk.distributions.base import Quantiles, ScoredMargin
from jaxrisk.distributions.importance_sampling import Proposed, TailProposal, TailSampler, pick
from jaxrisk.distributions.loss import Loss, Sampler
from jaxrisk.distributions.scores import (
    amounts_of,
    chances_of,
    is_scoring,
    note_slope,
    noted,
    on_bounds,
    with_scores,
)
from jaxrisk.models.margins import margin_for_draws
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.logspace import LogTails
from jaxrisk.numerics.tracing import nan_where


class Joined(NamedTuple):
    """Lines under a copula.

    Attributes:
        chances: under `scoring`, the copula and the lines' laws to score a path with.
    """

    copula: Copula
    margins: Stacks[Quantiles]
    chances: tuple[Copula | None, Stacks[ScoredMargin | None]] | None

    @staticmethod
    def of(copula: Copula, lines: Stacks[Loss]) -> "Joined":
        margins, laws = lines.map(margin_for_draws).unzipped()
        chances = (chances_of(copula), laws) if is_scoring() else None
        return Joined(amounts_of(copula), margins.merged(), chances)

    def lines_at(self, tails: Tails) -> Array:
        # Both tails reach the margins, so that a large loss keeps its digits.
        lower, upper = tails = tails.positive()
        quantile = lambda margin, i: margin._quantile(lower[i], upper[i])
        lines = self.margins.collect(quantile, in_turn=True)
        if self.chances is not None:
            note_slope(_log_chance, lines.shape[1], *self.chances, lax.stop_gradient(lines), tails)
        return lines


def _log_chance(
    copula: Copula, laws: Stacks[ScoredMargin | None], lines: Array, tails: Tails
) -> Array:
    """That of the lines' values, each at its level within any atom."""

    def moved(law: ScoredMargin | None, i: Array) -> tuple[Array, Array]:
        if law is None:
            return jnp.zeros_like(lines[i]), jnp.zeros_like(lines[i])
        return law._moved_level(lines[i], tails.lower[i], tails.upper[i])

    rise, logs = laws.collect(moved, in_turn=True)
    joint = copula._logpdf(LogTails.of(tails.lower + rise, tails.upper - rise))
    is_unscored = jnp.array([jnp.any(past) for past in on_bounds(copula, strictly_past=True)])
    return nan_where(is_unscored.any(), joint + logs.sum(axis=0))


def draw_independent(samplers: Stacks[Sampler], stream: Stream, n: int) -> Array:
    line = lambda sampler, i: sampler(stream.branch(i), n)
    return noted(samplers.collect(with_scores(line, n), in_turn=True))


def draw_joined(joined: Joined, stream: Stream, n: int) -> Array:
    return joined.lines_at(joined.copula._draw(stream, n))


def propose_independent(samplers: Stacks[TailSampler], stream: Stream, proposed: Array) -> Proposed:
    chosen = pick(stream.branch(0), len(proposed), sum(map(len, samplers.positions)))
    line = lambda sampler, i: sampler(stream.branch(1 + i), proposed & (chosen == i))
    lines, ratios = noted(samplers.collect(with_scores(line, len(proposed)), in_turn=True))
    return Proposed(lines, ratios.mean(axis=0))


def propose_joined(joined: Joined, stream: Stream, proposed: Array) -> Proposed:
    """The other lines follow from their law given that one (Arbenz, Cambou and Hofert 2014)."""
    copula, proposal = joined.copula, TailProposal.of_uniforms()
    chosen = pick(stream.branch(0), len(proposed), copula.dimension)
    upper = proposal.upper_tails(stream.branch(1), proposed)
    tails = copula._draw_given(stream.branch(2), chosen, LogTails.of(1 - upper, upper))
    return Proposed(joined.lines_at(tails), proposal.ratios(-tails.upper).mean(axis=0))


def propose_total(lines: TailSampler, stream: Stream, proposed: Array) -> Proposed:
    draws, ratios = lines(stream, proposed)
    return Proposed(draws.sum(axis=0), ratios)

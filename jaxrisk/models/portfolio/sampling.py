"""Draws of a portfolio's lines, plain or from tail mode's proposal.

A proposed path has one line, picked at random, in its upper tail. So its likelihood ratio is the
mean of the lines' own.
"""

from typing import Any

from jax import Array

from jaxrisk.copulas.archimedean.generator import Tails
from jaxrisk.copulas.base import Copula
from jaxrisk.distributions.importance_sampling import TailProposal, TailSampler, pick
from jaxrisk.distributions.loss import Sampler
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.logspace import LogTails


def draw_independent(samplers: Stacks[Sampler], stream: Stream, n: int) -> Array:
    return samplers.collect(lambda sampler, i: sampler(stream.branch(i), n), in_turn=True)


def draw_joined(copula: Copula, margins: Stacks[Any], stream: Stream, n: int) -> Array:
    return _quantiles(margins, copula._draw(stream, n))


def _quantiles(margins: Stacks[Any], tails: Tails) -> Array:
    # Both tails reach the margins, so that a large loss keeps its digits.
    lower, upper = tails.positive()
    return margins.collect(lambda margin, i: margin._quantile(lower[i], upper[i]), in_turn=True)


def propose_independent(
    samplers: Stacks[TailSampler], stream: Stream, proposed: Array
) -> tuple[Array, Array]:
    chosen = pick(stream.branch(0), len(proposed), sum(map(len, samplers.positions)))
    line = lambda sampler, i: sampler(stream.branch(1 + i), proposed & (chosen == i))
    lines, ratios = samplers.collect(line, in_turn=True)
    return lines, ratios.mean(axis=0)


def propose_joined(
    copula: Copula, margins: Stacks[Any], stream: Stream, proposed: Array
) -> tuple[Array, Array]:
    """The other lines follow from their law given that one (Arbenz, Cambou and Hofert 2014)."""
    proposal = TailProposal.of_uniforms()
    chosen = pick(stream.branch(0), len(proposed), copula.dimension)
    upper = proposal.upper_tails(stream.branch(1), proposed)
    tails = copula._draw_given(stream.branch(2), chosen, LogTails.of(1 - upper, upper))
    return _quantiles(margins, tails), proposal.ratios(-tails.upper).mean(axis=0)


def propose_total(lines: TailSampler, stream: Stream, proposed: Array) -> tuple[Array, Array]:
    draws, ratios = lines(stream, proposed)
    return draws.sum(axis=0), ratios

"""Proposals that favour the upper tail, for importance sampling.

A proposed draw picks one of a few tails, each a tenth of the last, and falls within it. Any draw,
proposed or not, has a likelihood ratio: its density under the proposal over its own. That is a sum
over the tails that it lies in, so it is exact. `engines/importance_weights.py` makes it a weight.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.elementary import take


class Proposed(NamedTuple):
    """Draws with their paths on the last axis, and each path's likelihood ratio."""

    draws: Array
    ratios: Array


TailSampler = Callable[[Stream, Array], Proposed]
"""Its flags are the paths to draw from the proposal."""

TAILS = 10.0 ** -np.arange(1, 7)


class TailProposal(NamedTuple):
    """The tails that lie above some `thresholds`."""

    thresholds: Array
    tails: Array

    @staticmethod
    def of(law: Any, among: Any = 1.0) -> "TailProposal":
        """For a law of which a path has about `among` draws."""
        law, wanted = lax.stop_gradient((law, TAILS / jnp.maximum(among, 1)))
        thresholds = law._quantile(1 - wanted, wanted)
        tails = law._split(thresholds).sf
        # Nothing lies above the largest value, so the whole law takes the place of that tail.
        return TailProposal(
            jnp.where(tails > 0, thresholds, -1.0), jnp.where(tails > 0, tails, 1.0)
        )

    @staticmethod
    def of_uniforms() -> "TailProposal":
        """For minus the upper tail of a uniform, which keeps its digits."""
        return TailProposal(jnp.asarray(-TAILS), jnp.asarray(TAILS))

    def upper_tails(self, stream: Stream, proposed: Array) -> Array:
        """The survival probability of each draw."""
        tail = take(self.tails, pick(stream.branch(0), len(proposed), len(TAILS)))
        return stream.branch(1).uniform(len(proposed)) * jnp.where(
            proposed, tail * (1 - 1e-11), 1.0
        )

    def ratios(self, draws: Array) -> Array:
        shares = 1 / (len(TAILS) * self.tails)
        terms = (jnp.where(draws > self.thresholds[k], shares[k], 0.0) for k in range(len(TAILS)))
        return sum(terms, jnp.zeros_like(draws))


def pick(stream: Stream, n: int, choices: int) -> Array:
    """For each of `n` paths, one of the `choices`."""
    return (stream.uniform(n) * choices).astype(jnp.int32)


def draw_from_proposal(
    margin: Any, proposal: TailProposal, stream: Stream, proposed: Array
) -> Proposed:
    upper = proposal.upper_tails(stream, proposed)
    draws = margin._quantile(1 - upper, upper)
    return Proposed(draws, proposal.ratios(draws))


def draw_without_proposal(sampler: Callable, stream: Stream, proposed: Array) -> Proposed:
    return Proposed(sampler(stream, len(proposed)), jnp.ones(len(proposed)))

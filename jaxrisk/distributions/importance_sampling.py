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

from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.random.alias_method import AliasTable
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
    """The tails that lie above some `thresholds`.

    With `strengths`, only that share of each tail's draws fall in it, and the rest are plain.
    """

    thresholds: Array
    tails: Array
    strengths: Array | None = None

    is_a_proposal = True

    @staticmethod
    def of(law: Any, among: Array | float = 1.0) -> "TailProposal":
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
        n, chosen = len(proposed), pick(stream.branch(0), len(proposed), len(TAILS))
        if self.strengths is not None:
            proposed &= stream.branch(2).uniform(n) < take(self.strengths, chosen)
        tail = jnp.where(proposed, take(self.tails, chosen) * (1 - 1e-11), 1.0)
        return stream.branch(1).uniform(n) * tail

    def ratios(self, draws: Array) -> Array:
        strengths = np.ones(len(TAILS)) if self.strengths is None else self.strengths
        shares = strengths / (len(TAILS) * self.tails)
        terms = (jnp.where(draws > self.thresholds[k], shares[k], 0.0) for k in range(len(TAILS)))
        return sum(terms, jnp.full_like(draws, 1 - strengths.mean()))


def pick(stream: Stream, n: int, choices: int) -> Array:
    """For each of `n` paths, one of the `choices`."""
    return (stream.uniform(n) * choices).astype(jnp.int32)


def pick_if_proposed(stream: Stream, proposed: Array, choices: int) -> Array:
    """`pick`, which is skipped if no path is proposed."""
    none = lambda: jnp.zeros(len(proposed), jnp.int32)
    return lax.cond(proposed.any(), lambda: pick(stream, len(proposed), choices), none)


def draw_from_proposal(
    usual: Callable, margin: Any, proposal: TailProposal, stream: Stream, proposed: Array
) -> Proposed:
    """The `usual` sampler is quicker than inversion, and serves if no path is proposed."""

    def by_inversion() -> Array:
        upper = proposal.upper_tails(stream, proposed)
        return margin._quantile(1 - upper, upper)

    draws = lax.cond(proposed.any(), by_inversion, lambda: usual(stream, len(proposed)))
    return Proposed(draws, proposal.ratios(draws))


def draw_without_proposal(sampler: Callable, stream: Stream, proposed: Array) -> Proposed:
    return Proposed(sampler(stream, len(proposed)), jnp.ones(len(proposed)))


def propose_total(lines: TailSampler, stream: Stream, proposed: Array) -> Proposed:
    draws, ratios = lines(stream, proposed)
    return Proposed(draws.sum(axis=0), ratios)


def propose_mapped(
    function: Callable[[Array], Array], law: TailSampler, stream: Stream, proposed: Array
) -> Proposed:
    draws, ratios = law(stream, proposed)
    return Proposed(function(draws), ratios)


class Lottery(NamedTuple):
    """Draws of a row of a table. A proposal favours rows by a few powers of their totals."""

    usual: AliasTable
    large: AliasTable | None
    ratios: Array | None

    is_a_proposal = True

    @staticmethod
    def of(probs: Array, totals: Array, tail: bool) -> "Lottery":
        if not tail:
            return Lottery(AliasTable.of(probs), None, None)
        probs, totals = lax.stop_gradient((probs, totals))
        sizes = ratio(totals, jnp.where(probs > 0, totals, 0.0).max()) * (probs > 0)
        powers = jnp.stack([sizes, sizes**2, sizes**4])
        ratios = ratio(powers, (powers @ probs)[:, None], 1.0).mean(axis=0)
        return Lottery(AliasTable.of(probs), AliasTable.of(probs * ratios), ratios)

    def draw(self, stream: Stream, n: int, proposed: Array | None) -> tuple[Array, Array | None]:
        """The rows, and in tail mode their likelihood ratios."""
        rows = self.usual.draw(stream, n)
        if proposed is None or self.large is None or self.ratios is None:
            return rows, None
        rows = jnp.where(proposed, self.large.draw(stream, n), rows)
        return rows, take(self.ratios, rows)

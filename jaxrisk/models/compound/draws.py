"""The plans of a `Compound`: one count, or a count for each line."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.counts.base import Countable
from jaxrisk.distributions.importance_sampling import (
    Proposed,
    TailProposal,
    TailSampler,
    pick_if_proposed,
)
from jaxrisk.distributions.loss import Sampler
from jaxrisk.distributions.printable import with_fields
from jaxrisk.distributions.scores import note, with_scores
from jaxrisk.distributions.tables.discrete import stacked
from jaxrisk.models.compound.sampling import sum_by_path, with_claims
from jaxrisk.models.years.claims import Claim, Route
from jaxrisk.models.years.plans import Draws, Years, all_rows, sampler_of
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.programs import Module


@final
class Sizes(Module):
    """Draws of one law of claims, and their route."""

    law: Any
    route: Route
    by_line: bool = eqx.field(static=True)

    def ready(self) -> "Sizes":
        return with_fields(self, law=sampler_of(self.law, self.by_line, False))

    def summed(self, counts: Array, stream: Stream) -> Claim:
        claim = lambda stream, paths, _: self.route(self.law(stream, len(paths)), stream)
        return sum_by_path(counts, claim, stream)


def years_of(sums: Claim, proposed: Array | None, ratios: Array | None = None) -> Years:
    return Years.of(sums.amounts, proposed, ratios)._replace(layers=sums.layers())


@final
class OneCount(Draws):
    """In tail mode, `large` draws the claim that a proposed path may have in its upper tail."""

    count: Any
    claims: Sizes
    large: Any = None

    def ready(self, tail: bool) -> "OneCount":
        count, claims = self.count, self.claims
        if not (tail and isinstance(count, Countable)):
            return OneCount(count._sampler(), claims.ready())
        if isinstance(law := claims.law, Distribution):
            large = law._tail_sampler(count._mean())
            usual = Partial(_with_ratios, law._sampler(), TailProposal.of(law, count._mean()))
        else:
            large = sampler_of(law, claims.by_line, True)
            usual = Partial(_unproposed, large)
        return OneCount(count._tail_sampler(), with_fields(claims, law=usual), large)

    def __call__(self, stream: Stream, n: int, proposed: Array | None) -> Years:
        if self.large is None or proposed is None:
            counts = self.count(stream.branch(0), n)
            return years_of(self.claims.summed(counts, stream.branch(1)), proposed)
        # A proposed path has a large count, or else one large claim.
        by_count = pick_if_proposed(stream.branch(0), proposed, 3) == 0
        counts, count_ratios = self.count(stream.branch(1), proposed & by_count)
        first, scores = with_scores(self.large, n)(stream.branch(2), proposed & ~by_count)
        note(None if scores is None else jnp.where(counts > 0, scores, 0.0))
        routed = lambda drawn, stream: (self.claims.route(drawn.draws, stream), drawn.ratios)
        usual = lambda stream, paths, _: routed(self.claims.law(stream, len(paths)), stream)
        others = sum_by_path(jnp.maximum(counts - 1, 0), usual, stream.branch(3))
        both = with_claims(routed(first, stream), others)
        sums, ratios = jax.tree.map(lambda x: jnp.where(counts > 0, x, 0.0), both)
        return years_of(sums, proposed, (count_ratios + 2 * ratio(ratios, counts, 1.0)) / 3)


def _with_ratios(claim: Sampler, proposal: TailProposal, stream: Stream, n: int) -> Proposed:
    amounts = claim(stream, n)
    return Proposed(amounts, proposal.ratios(amounts))


def _unproposed(claim: TailSampler, stream: Stream, n: int) -> Proposed:
    return claim(stream, jnp.zeros(n, bool))


@final
class CountByLine(Draws):
    """A vector of counts, with the `Sizes` of each line. Those have no law if one is `shared`."""

    counts: Any
    claims: Any
    shared: Any

    def ready(self, tail: bool) -> "CountByLine":
        counts, claims = self.counts._line_sampler(), stacked(self.claims)
        if self.shared is None:
            return CountByLine(counts, claims.map(Sizes.ready), None)
        return CountByLine(counts, claims, self.shared._sampler())

    def __call__(self, stream: Stream, n: int, proposed: Array | None) -> Years:
        counts, sizes = self.counts(stream.branch(0), n), stream.branch(1)

        def line(claims: Sizes, i: Array) -> Years:
            claims = claims if self.shared is None else with_fields(claims, law=self.shared)
            return years_of(claims.summed(counts[i], sizes.branch(i)), None)

        lines, layers, _ = all_rows(self.claims, line, n)
        return Years.of(lines, proposed)._replace(layers=layers)

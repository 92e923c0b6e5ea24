"""Draws from the collective model: a count for each policy, and then that many claims."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.archimedean.edge import Edge
from jaxrisk.copulas.archimedean.sampling import Drawn, Frailty, draw_frailty
from jaxrisk.distributions.base import Quantiles
from jaxrisk.models.collective.density import law_of_claims
from jaxrisk.models.collective.scores import PolicyScores
from jaxrisk.models.compound.draws import years_of
from jaxrisk.models.compound.sampling import sum_by_path, with_claims
from jaxrisk.models.years.claims import Claim, Route
from jaxrisk.models.years.plans import Draws, Years
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.elementary import take
from jaxrisk.numerics.special.logspace import Tails
from jaxrisk.programs import Module, compiled_stage

_POLICIES = 2048  # whose claims are drawn together


class PolicySampler(Module):
    root: Edge
    inner: Edge | None
    count: Quantiles
    severity: Quantiles
    scores: PolicyScores | None
    flip: bool = eqx.field(static=True)

    def summed(self, route: Route, stream: Stream, n: int) -> Claim:
        """The claims of `n` policies."""
        log_root, tails = count_levels(self._edges()[0], self.flip, stream.branch(0), n)
        counts = self.count._quantile(*tails)
        if self.scores is not None:
            self.scores.note_count(log_root, counts, tails, self.flip)
        frailty, stream = self.claim_frailty(log_root, stream.branch(1)), stream.branch(2)
        if isinstance(frailty, Drawn):

            def claim(stream: Stream, paths: Array, _: Array) -> Claim:
                frailties = Drawn(take(frailty.log_value, paths))
                return route(self.next_claim(frailties, stream)[1], stream)

            return sum_by_path(counts, claim, stream)

        def add_claim(number: Array, state: tuple[Frailty, Claim]) -> tuple[Frailty, Claim]:
            frailty, amounts = self.next_claim(state[0], stream.branch(number))
            wanted = lambda x: jnp.where(counts > number, x, 0.0)
            return frailty, with_claims(state[1], jax.tree.map(wanted, route(amounts, stream)))

        none = jax.tree.map(jnp.zeros_like, jax.eval_shape(route, counts, stream))
        return lax.fori_loop(0, counts.max().astype(int), add_claim, (frailty, none))[1]

    def _edges(self) -> tuple[Edge, Edge | None]:
        return (self.root, self.inner) if self.scores is None else self.scores.frailty_edges()

    def claim_frailty(self, log_root: Array, stream: Stream) -> Frailty:
        if (inner := self._edges()[1]) is None:
            return Drawn(log_root)
        return draw_frailty(inner, Drawn(log_root), stream, len(log_root))

    def next_claim(self, frailty: Frailty, stream: Stream) -> tuple[Frailty, Array]:
        frailty, wait = frailty.wait(stream)
        law = law_of_claims(self.root, self.inner)
        tails = law.tails(lax.stop_gradient(wait)).positive()
        amounts = self.severity._quantile(*tails)
        if self.scores is not None and isinstance(frailty, Drawn):
            self.scores.note_claim(frailty.log_value, amounts, tails)
        return frailty, amounts


@final
class Policies(Draws):
    """The plan of a `Collective`, which has no proposal."""

    source: Any
    route: Route

    def ready(self, tail: bool) -> "Policies":
        return Policies(self.source._policy_sampler(), self.route)

    def __call__(self, stream: Stream, n: int, proposed: Array | None) -> Years:
        return years_of(self.source.summed(self.route, stream, n), proposed)


def count_levels(root: Edge, flip: bool, stream: Stream, n: int) -> tuple[Array, Tails]:
    """The log of each policy's root frailty, and the level of its count."""
    frailty: Any = draw_frailty(root, None, stream.branch(0), n)
    generator, wait = lax.stop_gradient((root.inner, frailty.wait(stream.branch(1))[1]))
    lower, upper = generator._tails(wait).positive()
    return frailty.log_value, Tails(upper, lower) if flip else Tails(lower, upper)


def draw_amounts(
    sampler: PolicySampler, log_root: np.ndarray, counts: np.ndarray, stream: Stream
) -> np.ndarray:
    """The claims of all policies, end to end. Policies with like counts are drawn together."""
    amounts, starts = np.empty(counts.sum()), np.cumsum(counts) - counts
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    for first in range(0, len(order), _POLICIES):
        group = order[first : first + _POLICIES]
        frailty, claim_stream = _start(
            sampler, np.resize(log_root[group], _POLICIES), stream, np.int64(first)
        )
        for rank in range(counts[group[0]]):
            frailty, drawn = _advance(sampler, frailty, claim_stream, np.int64(rank))
            group = group[counts[group] > rank]
            amounts[starts[group] + rank] = np.asarray(drawn)[: len(group)]
    return amounts


@compiled_stage
def _start(
    sampler: PolicySampler, log_root: Array, stream: Stream, first: Array
) -> tuple[Frailty, Stream]:
    stream = stream.branch(first)
    return sampler.claim_frailty(log_root, stream.branch(0)), stream.branch(1)


@compiled_stage
def _advance(
    sampler: PolicySampler, frailty: Frailty, stream: Stream, rank: Array
) -> tuple[Frailty, Array]:
    return sampler.next_claim(frailty, stream.branch(rank))

"""Exact draws from a tree. A leaf is psi(E / V), for a standard exponential E and its frailty V.

Some frailties have no direct draw at a bounded cost, such as a sum of 1e40 logarithmic counts.
Those are never drawn. The values E / V are the waits of a Poisson process at the rate V, and they
are drawn one by one from their law given the earlier waits, which is explicit. V is a sum of
clusters, and each arrival comes either from a new cluster or from one that has been seen.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.copulas.edge import Edge
from jaxrisk.copulas.generator import Signed
from jaxrisk.copulas.node import Node
from jaxrisk.numerics.kernels import log
from jaxrisk.numerics.log_variates import log_exponential
from jaxrisk.numerics.logspace import Level, bounded_exp, log_expm1, log_log1p, logaddexp
from jaxrisk.numerics.streams import Stream
from jaxrisk.numerics.variates import exponential

_LOG_NEVER = 7.0
"""A whole frailty's waits are shorter than exp(-V t) can tell from this one."""


class Drawn(NamedTuple):
    """A frailty whose value is known."""

    log_value: Array

    def wait(self, stream: Stream, idle: Array | None) -> tuple["Drawn", Array]:
        """The log of E / (V - idle). A whole frailty has V members, of which `idle` sit out."""
        log_wait = log_exponential(stream, len(self.log_value)) - self.log_value
        if idle is None:
            return self, log_wait
        members = jnp.round(bounded_exp(self.log_value))
        return self, jnp.minimum(log_wait - log(1 - jnp.minimum(idle / members, 1)), _LOG_NEVER)


class Hidden(NamedTuple):
    """A frailty that is known only through the arrivals up to the time t.

    Attributes:
        arrivals: their number. For a whole frailty, the number of members that made them.
        clusters: the number of the parent's members, or jumps, that they came from.
    """

    parent: "Frailty"
    edge: Edge
    log_t: Array
    arrivals: Array
    clusters: Array

    @staticmethod
    def under(parent: "Frailty", edge: Edge, stream: Stream) -> "Hidden":
        parent, log_wait = parent.wait(stream, None)
        one = jnp.ones_like(log_wait)
        return Hidden(parent, edge, edge.log_inverse(log_wait), one, one)

    def wait(self, stream: Stream, idle: Array | None) -> tuple["Hidden", Array]:
        edge, n = self.edge, len(self.log_t)
        local = edge.local(self.log_t)
        # Both kinds of arrival are timed by the growth of the log of the edge's linear function.
        parent, log_reach = self.parent.wait(
            stream.branch(0), self.clusters if edge.whole else None
        )
        exhausted = edge.whole & (log_reach >= _LOG_NEVER)
        log_reach = Level.of_log_hazard(log_reach).log_upper if edge.whole else log_reach
        new = log_log1p(log_reach + local.log_curve - local.log_slope, 1 - edge.gap)
        new = jnp.where(exhausted, jnp.inf, new)
        weight = self.arrivals - self.clusters + edge.gap * self.clusters
        old = log(exponential(stream.branch(1), n) / weight)
        log_wait = log_expm1(jnp.minimum(new, old)) - local.log_curve
        counts = jnp.ones(n, bool)
        if edge.whole:
            fall = -jnp.expm1(jnp.minimum(log_wait, 0))
            log_wait = jnp.minimum(Level(log(fall), log_wait).log_hazard, _LOG_NEVER)
            seen = self.arrivals - (0 if idle is None else idle)
            repeat = jnp.minimum(log(exponential(stream.branch(2), n) / seen), _LOG_NEVER)
            counts, log_wait = log_wait < repeat, jnp.minimum(log_wait, repeat)
        arrivals, clusters = self.arrivals + counts, self.clusters + (counts & (new < old))
        return Hidden(parent, edge, logaddexp(self.log_t, log_wait), arrivals, clusters), log_wait


Frailty = Drawn | Hidden


def draw_frailty(edge: Edge, parent: Frailty | None, stream: Stream, n: int) -> Frailty:
    if not isinstance(parent, Hidden):
        direct = edge.log_frailty(stream, n, None if parent is None else parent.log_value)
        if direct is not None:
            return Drawn(direct)
    return Hidden.under(parent or Drawn(jnp.zeros(n)), edge, stream)


def draw_levels(root: Node, stream: Stream, n: int) -> Level:
    """`n` draws, with a row for each column of the copula."""
    levels = _draw_node(root, None, stream, n)[1]
    return levels.at(jnp.argsort(root.all_columns())) if root.children.groups else levels


def _draw_node(
    node: Node, parent: Frailty | None, stream: Stream, n: int
) -> tuple[Frailty | None, Level]:
    """The parent's frailty with what has been learnt of it, and the leaves under the node."""
    frailty = draw_frailty(node.edge, parent, stream.branch(0), n)
    frailty, log_waits = _draw_waits(frailty, stream.branch(1), node.leaves, n)
    parts = [node.law.level(log_waits)]

    def draw_child(frailty: Frailty, numbered: tuple[Node, Array]) -> tuple[Frailty | None, Level]:
        return _draw_node(numbered[0], frailty, stream.branch(2 + numbered[1]), n)

    for numbered in node.children.numbered():
        frailty, levels = lax.scan(draw_child, frailty, numbered)
        parts.append(Level(*(logs.reshape(-1, n) for logs in levels)))
    if parent is not None and isinstance(frailty, Hidden):
        parent = frailty.parent
    return parent, Level(*map(jnp.concatenate, zip(*parts, strict=True)))


def _draw_waits(frailty: Frailty, stream: Stream, count: int, n: int) -> tuple[Frailty, Array]:
    if isinstance(frailty, Drawn):
        return frailty, log_exponential(stream, count * n).reshape(count, n) - frailty.log_value
    return lax.scan(lambda known, i: known.wait(stream.branch(i), None), frailty, jnp.arange(count))


def draw_opposed_pair(generator: Signed, stream: Stream, n: int) -> Level:
    """A pair with negative dependence, by inverting the second's law given the first."""
    first, chance = (Level.of_log_hazard(log_exponential(stream.branch(i), n)) for i in (0, 1))
    return Level(*map(jnp.stack, zip(first, generator._partner(first, chance), strict=True)))

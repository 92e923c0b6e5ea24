"""Exact draws from a tree. A leaf is psi(E / V), for a standard exponential E and its frailty V.

Some frailties have no direct draw at a bounded cost, such as a sum of 1e40 logarithmic counts.
Those are never drawn. The values E / V are the waits of a Poisson process at the rate V, and they
are drawn one by one from their law given the earlier waits, which is explicit. V is a sum of
clusters, and each arrival comes either from a new cluster or from one that has been seen.

The frailty construction of a nested copula is that of McNeil (2008).
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.archimedean.edge import Edge
from jaxrisk.copulas.archimedean.generator import Signed, Wait
from jaxrisk.copulas.archimedean.node import Node
from jaxrisk.numerics.arithmetic import log1p_over
from jaxrisk.numerics.random.log_variates import log_exponential
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.random.variates import exponential
from jaxrisk.numerics.special.elementary import log
from jaxrisk.numerics.special.logspace import (
    LogTails,
    Tails,
    bounded_exp,
    log_expm1,
    log_log1p,
    logaddexp,
)
from jaxrisk.programs import on_a_cpu

_LOG_NEVER = 7.0
"""The log of a wait that no discrete frailty outlasts, unless all its members sit out."""


class Drawn(NamedTuple):
    """A frailty whose value is known."""

    log_value: Array

    def wait(self, stream: Stream, idle: Array | None = None) -> tuple["Drawn", Wait]:
        """E / (V - idle). A discrete frailty has V members, of which `idle` sit out."""
        size = exponential(stream, len(self.log_value))
        if idle is not None:
            size /= jnp.maximum(1 - idle / jnp.round(bounded_exp(self.log_value)), 1e-100)
        return self, Wait(size, -self.log_value)


class HiddenSum(NamedTuple):
    """A continuous frailty, known only through its `arrivals`, which came from some `clusters`.

    The curve a and the ratio a / b are those of its edge, at the time of the last arrival.
    """

    parent: "Frailty"
    gap: Array
    log_curve: Array
    log_ratio: Array
    arrivals: Array
    clusters: Array

    def wait(self, stream: Stream, idle: Array | None = None) -> tuple["HiddenSum", Wait]:
        parent, reach = self.parent.wait(stream.branch(0))
        # Both kinds of arrival are timed by the growth of log(1 + a x). The shift spares underflow.
        alpha, log_unit = 1 - self.gap, reach.log_unit + self.log_ratio
        shift = jnp.minimum(log_unit + 300, 0)
        scaled = reach.size * jnp.exp(jnp.clip(log_unit, -300, 300))
        new = scaled * log1p_over(alpha * scaled)
        old = _old_cluster(self, self.gap, stream.branch(1))
        growth = jnp.minimum(new, old)
        log_curve, log_ratio = self.log_curve - growth, self.log_ratio - alpha * growth
        clusters = self.clusters + (new < old)
        known = HiddenSum(parent, self.gap, log_curve, log_ratio, self.arrivals + 1, clusters)
        return known, Wait(-jnp.expm1(-growth), shift - log_curve)


class HiddenCount(NamedTuple):
    """A discrete frailty, of whose members some have made `arrivals` by the time t.

    They came from some `clusters`, each of which is the offspring of one member of the parent.
    """

    parent: "Frailty"
    edge: Edge
    log_t: Array
    arrivals: Array
    clusters: Array

    def wait(self, stream: Stream, idle: Array | None = None) -> tuple["HiddenCount", Wait]:
        parent, reach = self.parent.wait(stream.branch(0), self.clusters)
        local, gap, log_reach = self.edge.local(self.log_t), self.edge.gap, reach.log
        # New members are timed by the growth of log(1 + a (1 - exp(-x))), which has a limit.
        log_fall = LogTails.of_log_hazard(log_reach).log_upper
        new = log_log1p(log_fall + local.log_curve - local.log_slope, 1 - gap)
        new = jnp.where(log_reach < _LOG_NEVER, new, jnp.inf)
        old = log(_old_cluster(self, gap, stream.branch(1)))
        log_fall = jnp.minimum(log_expm1(jnp.minimum(new, old)) - local.log_curve, 0)
        log_first = jnp.where(log_fall < 0, log_log1p(log_fall, -1.0), jnp.inf)
        seen = self.arrivals - (0 if idle is None else idle)
        log_repeat = log(exponential(stream.branch(2), len(seen)) / seen)
        is_first = log_first < log_repeat
        log_wait = jnp.minimum(jnp.minimum(log_first, log_repeat), _LOG_NEVER)
        arrivals, clusters = self.arrivals + is_first, self.clusters + (is_first & (new < old))
        known = HiddenCount(parent, self.edge, logaddexp(self.log_t, log_wait), arrivals, clusters)
        return known, Wait(jnp.ones_like(log_wait), log_wait)


Frailty = Drawn | HiddenSum | HiddenCount


def _old_cluster(known: HiddenSum | HiddenCount, gap: Array, stream: Stream) -> Array:
    """The growth at which a cluster that has been seen next adds an arrival."""
    weight = known.arrivals - known.clusters + gap * known.clusters
    return exponential(stream, len(weight)) / weight


def draw_frailty(edge: Edge, parent: Frailty | None, stream: Stream, n: int) -> Frailty:
    if parent is None or isinstance(parent, Drawn):
        direct = edge.log_frailty(stream, n, None if parent is None else parent.log_value)
        if direct is not None:
            return Drawn(direct)
    # The first arrival is surely from a new cluster. It starts the clock, and is not used.
    parent, reach = (parent or Drawn(jnp.zeros(n))).wait(stream)
    return _hidden(edge, parent, edge.log_inverse(reach.log))


def _hidden(edge: Edge, parent: Frailty, log_t: Array) -> Frailty:
    one = jnp.ones_like(log_t)
    if edge.is_discrete:
        return HiddenCount(parent, edge, log_t, one, one)
    _, log_slope, log_curve = edge.local(log_t)
    return HiddenSum(parent, edge.gap, log_curve, log_curve - log_slope, one, one)


class Known(NamedTuple):
    """For each draw, a column whose leaf is given. It is the first arrival of every node above it.

    `log_t` is the time of that arrival at the node that has been reached.
    """

    columns: Array
    log_t: Array


def draw_tails(root: Node, stream: Stream, n: int, given: Known | None = None) -> Tails:
    """`n` draws, with a row for each column of the copula."""
    tails = _draw_node(root, None, stream, n, given)[1]
    if not root.children.groups and given is None:
        return tails
    order = jnp.argsort(root.all_columns())
    return Tails(*(tail[order] for tail in tails))


def _start_given(
    node: Node, parent: Frailty | None, stream: Stream, given: Known
) -> tuple[Frailty, Known]:
    if parent is None:
        parent, log_reach = Drawn(jnp.zeros_like(given.log_t)), given.log_t
    else:
        parent, reach = parent.wait(stream)
        is_under = (node.all_columns()[:, None] == given.columns).any(axis=0)
        log_reach = jnp.where(is_under, given.log_t, reach.log)
    log_t = node.edge.log_inverse(log_reach)
    return _hidden(node.edge, parent, log_t), Known(given.columns, log_t)


def _draw_node(
    node: Node, parent: Frailty | None, stream: Stream, n: int, given: Known | None
) -> tuple[Frailty | None, Tails]:
    """The parent's frailty with what has been learnt of it, and the leaves under the node."""
    parts = []
    if given is None:
        frailty = draw_frailty(node.edge, parent, stream.branch(0), n)
    else:
        frailty, given = _start_given(node, parent, stream.branch(0), given)
    if node.leaves:
        frailty, tails = _draw_leaves(node, frailty, stream.branch(1), n, given)
        parts.append(tails)

    def draw_child(frailty: Frailty, numbered: tuple[Node, Array]) -> tuple[Any, Tails]:
        return _draw_node(numbered[0], frailty, stream.branch(2 + numbered[1]), n, given)

    for numbered in node.children.numbered():
        frailty, tails = lax.scan(draw_child, frailty, numbered)
        parts.append(Tails(*(tail.reshape(-1, n) for tail in tails)))
    parent = parent if isinstance(frailty, Drawn) or parent is None else frailty.parent
    return parent, Tails(*map(jnp.concatenate, zip(*parts, strict=True)))


def _draw_leaves(
    node: Node, frailty: Frailty, stream: Stream, n: int, given: Known | None
) -> tuple[Frailty, Tails]:
    is_drawn, numbers = isinstance(frailty, Drawn), jnp.arange(node.leaves)

    def leaf(frailty: Frailty, i: Array) -> tuple[Frailty, Tails]:
        frailty, wait = frailty.wait(stream.after(i * n) if is_drawn else stream.branch(i))
        if given is not None:
            is_given = node.columns[i] == given.columns
            wait = Wait(*map(partial(jnp.where, is_given), (1.0, given.log_t), wait))
        return frailty, node.law.tails(wait)

    if is_drawn and not on_a_cpu():  # a CPU is quicker with one leaf at a time in its cache
        return frailty, jax.vmap(lambda i: leaf(frailty, i)[1])(numbers)
    return lax.scan(leaf, frailty, numbers)


def draw_negative_pair(
    generator: Signed, stream: Stream, columns: Array, levels: LogTails | None
) -> Tails:
    """A pair with negative dependence, by inverting one's law given that in `columns`."""
    uniform = lambda i: LogTails.of_log_hazard(log_exponential(stream.branch(i), len(columns)))
    first = levels or uniform(0)
    pair = first.where(np.arange(2)[:, None] == columns, generator._partner(first, uniform(1)))
    return Tails(pair.lower, pair.upper)

"""The log-density of a tree, from the leaves up.

Given a node's frailty V, the density of the leaves under it is exp(-V t) times a polynomial in V.
Siblings' polynomials multiply, and each edge turns one into a polynomial in the parent's frailty.

That step is Faà di Bruno's formula, as in Hofert and Pham (2013). Every term is positive, so the
sums are taken in logs and nothing cancels.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrisk.copulas.archimedean.generator import Signed
from jaxrisk.copulas.archimedean.node import Node
from jaxrisk.copulas.archimedean.polynomials import (
    Polynomial,
    log_bell,
    log_derivatives,
    product,
    through_edge,
)
from jaxrisk.numerics.loops.chunking import by_chunks
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.special.logspace import LOG_ZERO, LogTails, logaddexp, logsumexp


class Tables(NamedTuple):
    """A tree with the Bell table of each edge, which all data points share."""

    node: Node
    bell: Array
    children: Stacks["Tables"]

    @staticmethod
    def of(node: Node) -> "Tables":
        return Tables(node, log_bell(node.edge.gap, node.size), node.children.map(Tables.of))


class Given(NamedTuple):
    """Given a frailty V: exp(log_factor - V t) times a polynomial, with `logs` of its terms."""

    log_t: Array
    log_factor: Array
    logs: Array


def log_density(root: Node, levels: LogTails) -> Array:
    tables = Tables.of(root)

    def of_chunk(*logs: Array) -> Array:
        log_t, log_factor, polynomial = _given_frailty(tables, LogTails(*logs))
        local = root.edge.local(log_t)
        if root.edge.is_discrete:
            # The root's parent is 1, where only the first basis polynomial is not 0.
            total = through_edge(polynomial, local, tables.bell[:, :1]).logs[0]
        elif root.children.groups:
            total = logsumexp(
                polynomial.logs + log_derivatives(local, tables.bell)[polynomial.lowest - 1 :]
            )
        else:
            total = logsumexp(through_edge(polynomial, local, tables.bell).logs)
        return log_factor - jnp.exp(local.log_value) + total

    return by_chunks(of_chunk, row_cost(root.size, bool(root.children.groups)), *levels)


def row_cost(dimension: int, is_tree: bool) -> int:
    """About how many values the density of one point holds at a time."""
    return 4 * dimension * (dimension // 8 + 1 if is_tree else 1)


def _given_frailty(tables: Tables, levels: LogTails) -> tuple[Array, Array, Polynomial]:
    node, discrete, points = tables.node, tables.node.edge.is_discrete, levels.log_lower.shape[-1]
    log_t, log_factor = jnp.full(points, LOG_ZERO), jnp.zeros(points)
    if node.leaves:
        here = levels.at(node.columns)
        log_ts, log_slopes = node.law.inverse_and_slope(here)
        log_t, log_factor = logsumexp(log_ts), -(here.log_lower + log_slopes).sum(axis=0)
    start = Polynomial.power(node.leaves, discrete, points).up_to(node.size)

    def times_child(given: Given, child: Tables, _: Array) -> Given:
        child_t, factor, polynomial = _given_frailty(child, levels)
        edge = child.node.edge
        local = edge.local(child_t)
        passed_up = through_edge(polynomial, local, child.bell)
        logs = product(Polynomial(given.logs, start.lowest), discrete, passed_up, edge.is_discrete)
        return Given(logaddexp(given.log_t, local.log_value), given.log_factor + factor, logs)

    whole = tables.children.fold(times_child, Given(log_t, log_factor, start.logs))
    unreached = int(start.lowest == 0)
    polynomial = Polynomial(whole.logs[unreached:], start.lowest + unreached)
    return whole.log_t, whole.log_factor, polynomial


def log_fall(generator: Signed, level: LogTails) -> Array:
    """log(-psi'(t)), where `level` is psi(t)."""
    return level.log_lower + generator._log_slope(generator._log_inverse(level), level)


def pair_log_density(generator: Signed, levels: LogTails) -> Array:
    """psi''(t1 + t2) / (psi'(t1) psi'(t2)), which needs no frailty."""
    joint = generator._pair_level(*levels.rows())
    inside = joint.log_lower != -jnp.inf
    joint = joint.where(inside, LogTails.of_logit(jnp.zeros(())))
    value = log_fall(generator, joint) + generator._log_bend(joint)
    value -= log_fall(generator, levels).sum(axis=0)
    return jnp.where(inside, value, -jnp.inf)

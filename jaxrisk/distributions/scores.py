"""Likelihood-ratio slopes, for the parameters under which draws jump.

A parameter is an amount, which moves each draw a little, or a chance, such as a count's rate, a
weight or a copula's theta, which leaves the draws as they are and changes how likely they were.
The slope of E[f(X)] in an amount is that of f along each path. In a chance it is E[f(X) s], where
the score s is the slope of the log of the draw's probability. The two add up.

Within `scoring`, each sampler notes its draws' scores, and a path's score is the sum of its notes.
A score is a zero that has a derivative. Anywhere else, a slope in a chance is refused.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.numerics.checks import Range
from jaxrisk.numerics.custom_derivatives import custom_jvp
from jaxrisk.numerics.tracing import (
    Tree,
    holds_nan,
    jvp_of_moving_leaves,
    refuse_gradient,
    setting,
    tangent_only,
    zeros_with,
)

_UNSCORED = "draws jump as a count's or a copula's parameters or a probability move; use simulate"
_JUMPS = "draws jump as this parameter moves, and their range moves too; use aggregate"

_notes: ContextVar[list[Array] | None] = ContextVar("scores", default=None)


class Role(NamedTuple):
    """What a leaf is to draws. A score holds only for a chance strictly inside `allowed`."""

    kind: str = "amount"
    allowed: Range | None = None
    floor: float = -math.inf


def roles_in(tree: object) -> list[Role]:
    """The role of each leaf.

    A class declares `_is_all_chances`. A field's metadata may have "chance", with its range, or
    "jumps", a test of the object for whether neither estimator holds for the field's amounts, or
    "floor", at which the range of any chance within it ends.
    """
    leaves, structure = jax.tree.flatten(tree)

    def walk(node: object, role: Role) -> Iterator[tuple[int, Role]]:
        if not dataclasses.is_dataclass(node):
            for child in jax.tree.leaves(node, is_leaf=dataclasses.is_dataclass):
                yield from walk(child, role) if dataclasses.is_dataclass(child) else [(child, role)]
            return
        for field in dataclasses.fields(node):
            if not field.metadata.get("static"):
                yield from walk(getattr(node, field.name), _role_of(node, field.metadata, role))

    roles = dict(walk(structure.unflatten(range(len(leaves))), Role()))
    return [roles[i] for i in range(len(leaves))]


def _role_of(node: object, marks: Mapping, outer: Role) -> Role:
    allowed = marks.get("chance") or getattr(marks.get("converter"), "allowed", None)
    if "chance" in marks or getattr(node, "_is_all_chances", False) or outer.kind == "chance":
        allowed = allowed and dataclasses.replace(allowed, low=max(allowed.low, outer.floor))
        return Role("jumps" if allowed and allowed.whole else "chance", allowed)
    role = outer._replace(floor=marks.get("floor", outer.floor))
    return Role("jumps") if "jumps" in marks and marks["jumps"](node) else role


def _by_role(tree: Tree, **changes: Callable[[Array], Array]) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaves, roles_in(tree), strict=True)
    return structure.unflatten(changes.get(role.kind, lambda x: x)(x) for x, role in pairs)


def amounts_of(tree: Tree, reason: str = _UNSCORED) -> Tree:
    """`tree` to draw from. Only its amounts keep their derivatives."""
    held = lax.stop_gradient if is_scoring() else partial(refuse_gradient, reason=reason)
    return _by_role(tree, chance=held, jumps=partial(refuse_gradient, reason=_JUMPS))


def chances_of(tree: Tree) -> Tree | None:
    """`tree` to score with, in which only the chances move. None if there is nothing to score."""
    if not is_scoring() or all(role.kind != "chance" for role in roles_in(tree)):
        return None
    return _by_role(tree, amount=lax.stop_gradient, jumps=lax.stop_gradient)


def on_bounds(tree: object, strictly_past: bool = False) -> list[Array | bool]:
    """For each leaf, which entries are chances at an end of their range.

    There an outcome that cannot be drawn gains mass, which no score can see.
    """

    def at_an_end(x: Array, allowed: Range) -> Array:
        if strictly_past:
            return (x < allowed.low) | (x > allowed.high)
        return (x <= allowed.low) | (x >= allowed.high)

    return [
        at_an_end(x, allowed) if kind == "chance" and allowed else False
        for x, (kind, allowed, _) in zip(jax.tree.leaves(tree), roles_in(tree), strict=True)
    ]


def is_scoring() -> bool:
    return _notes.get() is not None


def scoring(wanted: bool = True) -> AbstractContextManager[list[Array] | None]:
    """Samplers that are built here note their scores. Those noted here are in the given list."""
    return setting(_notes, [] if wanted else None)


def note(scores: Array | None) -> None:
    """Add to each path's score. The paths are on the last axis, and any others are summed."""
    if scores is not None and (notes := _notes.get()) is not None:
        notes.append(scores.reshape(-1, scores.shape[-1]).sum(axis=0))


def note_slope(log_chance: Callable[..., Array], n: int, *args: object) -> None:
    """Note the slope of `log_chance(*args)` for `n` draws. It must close over no arrays."""
    if is_scoring():
        logs = if_moving(log_chance, (n,), args)
        note(tangent_only(jnp.where(jnp.isinf(logs), 0.0, logs)))


def with_scores(draw: Callable[..., Any], n: int) -> Callable[..., tuple[Any, Any]]:
    """`draw`, giving its `n` scores or None beside its result. A loop's body cannot note them."""

    def call(*args: object) -> tuple[Any, Array | None]:
        with scoring(is_scoring()) as notes:
            return draw(*args), None if notes is None else sum(notes, jnp.zeros(n))

    return call


def noted(pair: tuple[Tree, Array | None]) -> Tree:
    """What a loop over `with_scores` gave, with its scores passed on."""
    note(pair[1])
    return pair[0]


def scan_with_scores(step: Callable[..., Any], start: Any, steps: Array, n: int) -> Any:
    """What `lax.scan` stacks, for a `step` that draws for `n` paths."""

    def scored_step(state: Any, x: Array) -> Any:
        (state, drawn), scores = with_scores(step, n)(state, x)
        return state, (drawn, scores)

    return noted(lax.scan(scored_step, start, steps)[1])


def scored(build: Callable[..., Any]) -> Callable[..., Any]:
    """For a law's method that builds a sampler: the law's own log-chance scores its draws."""

    @wraps(build)
    def method(law: Any, *args: object) -> Any:
        amounts, chances = amounts_of(law), chances_of(law)
        with scoring(False):
            sampler = build(amounts, *args)
        return sampler if chances is None else Partial(_draw_and_score, sampler, chances)

    return method


def _draw_and_score(sampler: Callable[..., Any], law: Any, *args: object) -> Any:
    result = sampler(*args)
    draws = lax.stop_gradient(result[0] if isinstance(result, tuple) else result)
    note_slope(_log_chance, len(draws), law, draws)
    return result


def _log_chance(law: Any, draws: Array) -> Array:
    return law._at_draws(draws)[-1]


@partial(custom_jvp, nondiff_argnums=(0, 1))
def if_moving(function: Callable[..., Array], shape: tuple[int, ...], args: object) -> Array:
    """`function(*args)` if any of them has a derivative. If not it is zeros, and is not traced."""
    return zeros_with(jnp.full(shape, holds_nan(args), float))  # batched, as its derivative is


if_moving.defjvp(
    lambda function, _, primals, tangents: jvp_of_moving_leaves(function, *primals, *tangents),
    symbolic_zeros=True,
)

"""A user's code may read globals, so what was built from it holds only while its steps do."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial

from jaxrisk.programs.digests import digest_of
from jaxrisk.programs.module import Module

_digests: dict[Any, str | None] = {}
_looked_at: ContextVar[set[Any] | None] = ContextVar("looked_at", default=None)


class Formulas(Module):
    """An object whose methods may be a user's."""

    def _users_formulas(self) -> object:
        """What all of those give."""

    def _stacked_axes(self) -> int:
        """How many leading axes of its arrays only stack like objects."""
        return 0


def _is_users(x: object) -> bool:
    return not str(getattr(x, "__module__", "")).startswith(("jaxrisk.", "jax."))


def holds_users_function(leaves: Sequence[object], structure: Any) -> bool:
    """Whether a flattened tree does. Nothing is kept of one."""

    def within(structure: Any) -> bool:
        kind, static = structure.node_data() or (type(None), None)
        if kind is Partial:
            return _is_users(getattr(static, "fun", static)) or any(
                map(within, structure.children())
            )
        is_callable = any("__call__" in vars(base) for base in kind.__mro__)
        return (is_callable and _is_users(kind)) or any(map(within, structure.children()))

    return any(map(callable, leaves)) or within(structure)


def users_objects(tree: object) -> list[Formulas]:
    is_one = lambda node: isinstance(node, Formulas) and _is_users(type(node))
    return list(filter(is_one, jax.tree.leaves(tree, is_leaf=is_one)))


@contextmanager
def users_code_held() -> Iterator[None]:
    """Within one call of ours no global changes, so a user's code is looked at only once."""
    token = _looked_at.set(set()) if _looked_at.get() is None else None
    try:
        yield
    finally:
        if token:
            _looked_at.reset(token)


def has_changed(function: Callable[[Any], Any], tree: object, stacked_axes: int = 0) -> bool:
    """Whether `function` of a tree like this one takes other steps than it last did."""
    leaves, structure = jax.tree.flatten(tree)
    is_array = [eqx.is_array(x) or isinstance(x, float) for x in leaves]
    kind = lambda x: jax.ShapeDtypeStruct(np.shape(x)[stacked_axes:], jax.numpy.result_type(x))
    kinds = [kind(x) if array else x for x, array in zip(leaves, is_array, strict=True)]
    key, looked_at = (structure, *kinds), _looked_at.get()
    if looked_at is not None:
        if key in looked_at:
            return False
        looked_at.add(key)
    arrays, rest = eqx.partition(kinds, is_array)
    traceable = lambda arrays: function(structure.unflatten(eqx.combine(arrays, rest)))
    try:
        digest = digest_of(jax.make_jaxpr(traceable)(arrays))
    except Exception:  # the call that follows says what is wrong
        digest = None
    is_known, before = key in _digests, _digests.get(key)
    _digests[key] = digest
    return is_known and (digest is None or digest != before)

"""Tables that are built once for a model, and read by every measure that follows."""

import weakref
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar

import jax

from jaxrisk.programs.staging import is_concrete, on_release, refresh_users
from jaxrisk.programs.users_code import holds_users_function, users_objects

Result = TypeVar("Result")

_MODELS = 4  # a table may take many megabytes, and a user may keep many models


def remembered(
    function: Callable[..., Result], part: Callable[[Any], Any] = lambda model: model
) -> Callable[..., Result]:
    """`function(model, *options)`, kept for the last few models, and no longer than they live.

    Models are immutable, so the key is the object itself, or the `part` of it that settles the
    result. The result must not refer to it.
    """
    results: dict[Any, tuple[Any, Result, bool]] = {}
    on_release(results.clear)

    @wraps(function)
    def call(model: object, *options: Hashable) -> Result:
        if not is_concrete(model):
            return function(model, *options)
        key = id(part(model)), options
        if (entry := results.get(key)) and entry[2]:
            refresh_users(users_objects(model))
        if (entry := results.pop(key, None)) is None:
            if holds_users_function(*jax.tree.flatten(model)):
                return function(model, *options)
            watch = weakref.ref(part(model), lambda _: results.pop(key, None))
            entry = watch, function(model, *options), bool(users_objects(model))
        results[key] = entry
        for old in list(results)[:-_MODELS]:
            results.pop(old, None)
        return entry[1]

    return call

"""Modules that print, and are saved, as the call that would build them."""

import dataclasses
import inspect
from types import MethodType
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxrisk.numerics.tracing import Tree, known
from jaxrisk.programs import Module

Recipe = tuple[str, dict[str, Any]]
"""What `save` stores of an object: a public name, and the arguments that build it again."""


class Printable(Module):
    """A module that prints as the call that would build it."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> object:
            """A public method is a pytree, so that users can pass it to compiled functions."""
            found = object.__getattribute__(self, name)
            is_public = type(found) is MethodType and name[0] != "_"
            return eqx.Module.__getattribute__(self, name) if is_public else found

    def __repr__(self) -> str:
        shown = ", ".join(f"{x.name}={show(getattr(self, x.name))}" for x in public_fields(self))
        return f"{type(self).__name__}({shown})"

    def _recipe(self) -> Recipe:
        """By default, each of the constructor's arguments is an attribute of the same name."""
        names = list(inspect.signature(type(self).__init__).parameters)[1:]
        return type(self).__name__, {name: getattr(self, name) for name in names}


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("jaxrisk.")


def unchecked(kind: type[Tree], /, **fields: object) -> Tree:
    """A module with just these fields, which its constructor does not see."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


def with_fields(module: Tree, **fields: object) -> Tree:
    """A copy with these fields, unchecked. Unlike `eqx.tree_at`, it walks no tree."""
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed


def public_fields(module: Any) -> list[dataclasses.Field]:
    """In the constructor's order, which is the one that users know."""
    order = list(inspect.signature(type(module).__init__).parameters)
    fields = [field for field in dataclasses.fields(module) if field.name[0] != "_"]
    return sorted(fields, key=lambda x: order.index(x.name) if x.name in order else len(order))


def show(x: object) -> str:
    if isinstance(x, Array) and (values := known(x)) is not None:
        style: Any = {"all": ("{:.10g}" if values.size <= 8 else "{:.4g}").format}
        options: Any = {"threshold": 9, "edgeitems": 2, "max_line_width": 1000}
        return np.array2string(values, separator=", ", formatter=style, **options).replace("\n", "")
    if isinstance(x, tuple) and len(x) > 8:
        return f"({', '.join(map(repr, x[:3]))}, ..., {x[-1]!r})"
    return repr(x)

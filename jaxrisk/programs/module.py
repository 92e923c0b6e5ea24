"""The base of our pytrees."""

from typing import TYPE_CHECKING

import equinox as eqx


class Module(eqx.Module):
    """Equinox makes a pytree of each method as it is read, which took a third of a small call."""

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__

"""What some losses can do and others cannot, and the one place that refuses a missing one."""

from typing import ClassVar, TypeVar

import jax

from jaxrisk.distributions.printable import Printable


class NeedsSimulation(ValueError):
    """The exact engine cannot do this, as for a copula that is no mixture of independent parts."""


class Capability(Printable):
    """An interface that a loss may have.

    Attributes:
        _lack, _error: what is said of a loss that does not have it, and as which error.
        _needs_parts: whether a model has it only if the losses that it is built from do.
    """

    _lack: ClassVar[str]
    _error: ClassVar[type[Exception]] = NeedsSimulation
    _needs_parts: ClassVar[bool] = True


class Part(Printable):
    """What `require` looks at in a model. It looks no further into one that `_stands_alone`."""

    _stands_alone: ClassVar[bool] = False


Able = TypeVar("Able", bound=Capability)


def require(loss: object, capability: type[Able]) -> Able:
    def is_settled(node: object) -> bool:
        lacks = not isinstance(node, capability)
        return isinstance(node, Part) and (lacks or node._stands_alone)

    parts = jax.tree.leaves(loss, is_leaf=is_settled) if capability._needs_parts else []
    for part in loss, *(x for x in parts if isinstance(x, Part)):
        if not isinstance(part, capability):
            raise capability._error(f"a {type(part).__name__} has {capability._lack}")
    assert isinstance(loss, capability)
    return loss

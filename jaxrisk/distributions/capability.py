"""What some losses can do and others cannot, and the one place that refuses a missing one."""

from collections.abc import Callable
from typing import ClassVar, TypeVar

import jax

from jaxrisk.distributions.printable import Printable
from jaxrisk.programs import remembered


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


class Assembly(Part):
    """What is built from other parts, as a model is."""

    @property
    def _needs_restating(self) -> bool:
        """Whether another model answers its exact questions, as for one under treaties."""
        return False

    def _restated(self, for_means: bool) -> "Part":
        """A model with the same law, or only the same means, that is built from exact parts."""
        is_inner = lambda node: isinstance(node, Part) and node is not self
        each = lambda node: restated(node) if isinstance(node, Part) else node
        return jax.tree.map(each, self, is_leaf=is_inner)


Able = TypeVar("Able", bound=Capability)


def require(loss: object, capability: type[Able], for_means: bool = False) -> Able:
    """`loss`, or the model that stands for it, if that has the capability."""
    if isinstance(loss, Assembly) and (capability._needs_parts or loss._needs_restating):
        loss = restated(loss, for_means)
    lacks = lambda part: not isinstance(part, capability)
    for part in loss, *(_parts_where(loss, lacks) if capability._needs_parts else []):
        if lacks(part):
            raise capability._error(f"a {type(part).__name__} has {capability._lack}")
    assert isinstance(loss, capability)
    return loss


def restated(part: Part, for_means: bool = False) -> Part:
    """It is the very same object if nothing in it needs restating."""
    needs = lambda x: isinstance(x, Assembly) and x._needs_restating
    is_needed = isinstance(part, Assembly) and _parts_where(part, needs)
    return _restated(part, for_means) if is_needed else part


_restated = remembered(lambda part, for_means: part._restated(for_means))


def _parts_where(tree: object, holds: Callable[[Part], bool]) -> list[Part]:
    is_settled = lambda node: isinstance(node, Part) and (holds(node) or node._stands_alone)
    nodes = jax.tree.leaves(tree, is_leaf=is_settled)
    return [node for node in nodes if isinstance(node, Part) and holds(node)]

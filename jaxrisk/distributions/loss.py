"""What distributions and models have in common, and the capabilities that either may have."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrisk.distributions.capability import Capability, require
from jaxrisk.distributions.importance_sampling import TailSampler, draw_without_proposal
from jaxrisk.distributions.moments import Moments, Total
from jaxrisk.numerics.checks import not_a_model
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.tracing import Tree, map_nodes, nodes_of

Sampler = Callable[[Stream, int], Array]
"""Draws n values. It is a `jax.tree_util.Partial` that holds the tables its draws share."""

ClaimChange = Callable[[Any, bool], Any]
"""Takes the law of a claim, and whether its lines are those of the model."""

MAX_DRAWS = 2**31 - 1


class Loss(Total):
    """A total that can be drawn, and so can be a line of a portfolio, or the size of a claim."""

    @abstractmethod
    def _sampler(self) -> Sampler:
        """Draws of the total."""

    def _tail_sampler(self) -> TailSampler:
        """Draws of the total that can favour its upper tail. By default they do not."""
        return Partial(draw_without_proposal, self._sampler())

    def _draws_per_path(self) -> Array:
        """About how many values one draw of the total takes."""
        return jnp.ones(())

    def _as_component(self) -> "Loss":
        """What stands for this loss inside a model."""
        return self


class ExactLoss(Loss, Moments):
    """A loss that the exact engine can round onto a grid. See `on_grid`."""

    _lack: ClassVar[str] = "no exact total; use simulate(model, key, paths)"

    def _atom_amounts(self, least: float) -> np.ndarray:
        """Amounts whose sums include every atom of the total. It is never traced.

        An amount whose own chance is no more than `least` may be left out.
        """
        return np.empty(0)

    def _over_claims(self, read: Callable[["ExactLoss"], Array]) -> Array:
        """The sum of what `read` gives of each sum of claims that a grid rounds for this total."""
        return read(self)

    def _is_costly(self) -> bool:
        """Whether its transform is a mean over hundreds of states, as under a copula."""
        return False


class WithConstants(ExactLoss):
    """One that may hold constants, which never reach a grid."""

    @abstractmethod
    def _from_zero(self) -> tuple[ExactLoss, Array | None]:
        """This loss less any constants, with the same lines; and each line's constant."""


def without_shifts(loss: Tree) -> tuple[Tree, Array | None]:
    return cast(tuple, loss._from_zero()) if isinstance(loss, WithConstants) else (loss, None)


class WithClaims(Loss, Capability):
    """A total of single claims, on which treaties can act."""

    _lack: ClassVar[str] = "no single claims, as a Compound, a Collective or an EventTable has"
    _error: ClassVar[type[Exception]] = TypeError
    _needs_parts: ClassVar[bool] = False

    @abstractmethod
    def _map_claims(self, change: ClaimChange, independent: bool) -> Any: ...


def map_claims(loss: Loss, change: ClaimChange, independent: bool = False) -> Any:
    """This model with another law for each whole claim. `independent` ones may be needed."""
    return require(loss, WithClaims)._map_claims(change, independent)


class Planning(Loss):
    """A loss with work that it should do once, and not for each grid that is tried."""

    @abstractmethod
    def _planned(self) -> Self:
        """This loss, holding the results of that work."""


def planned(loss: Tree) -> Tree:
    """`loss` after `_planned`, and the very same object if no part of it has any plans."""
    if not nodes_of(loss, Planning):
        return loss
    return map_nodes(lambda part: part._planned(), loss, Planning)


def as_loss(name: str, x: object) -> Loss:
    """`x` as it stands inside a model, if it is a distribution or a model."""
    if not isinstance(x, Loss):
        raise TypeError(f"{name} must be a distribution or a model, got {not_a_model(x)}")
    return x._as_component()

"""What distributions and models have in common: a random total with moments and a sampler."""

import dataclasses
import inspect
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrisk.distributions.importance_sampling import TailSampler, draw_without_proposal
from jaxrisk.numerics.accuracy import NO_DOUBT, compiled
from jaxrisk.numerics.arithmetic import root, times
from jaxrisk.numerics.checks import FINITE, Numbers, not_a_model
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.tracing import Tree, known, nan_where

Sampler = Callable[[Stream, int], Array]
"""Draws n values. It is a `jax.tree_util.Partial` that holds the tables its draws share."""

Reading = Literal["law", "mean", "variance", "skew", "cgf"]
"""What is asked of a total. A model knows all but the first with no engine."""

ClaimChange = Callable[[Any, bool], Any]
"""Takes the law of a claim, and whether its lines are those of the model."""

Recipe = tuple[str, dict[str, Any]]
"""What `save` stores of an object: a public name, and the arguments that build it again."""

MAX_DRAWS = 2**31 - 1
NO_CLOSED_FORM = "the model has no closed form; use aggregate"


class Printable(eqx.Module):
    """A module that prints as the call that would build it."""

    def __repr__(self) -> str:
        shown = ", ".join(f"{x.name}={show(getattr(self, x.name))}" for x in public_fields(self))
        return f"{type(self).__name__}({shown})"

    def _recipe(self) -> Recipe:
        """By default, each of the constructor's arguments is an attribute of the same name."""
        names = list(inspect.signature(type(self).__init__).parameters)[1:]
        return type(self).__name__, {name: getattr(self, name) for name in names}


def with_fields(module: Tree, **fields: Any) -> Tree:
    """A copy with these fields, unchecked. Unlike `eqx.tree_at`, it walks no tree."""
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed


def public_fields(module: Any) -> list[dataclasses.Field]:
    """In the constructor's order, which is the one that users know."""
    order = list(inspect.signature(type(module).__init__).parameters)
    fields = [field for field in dataclasses.fields(module) if field.name[0] != "_"]
    return sorted(fields, key=lambda x: order.index(x.name) if x.name in order else len(order))


def show(x: Any) -> str:
    if isinstance(x, Array) and (values := known(x)) is not None:
        style: Any = {"all": ("{:.10g}" if values.size <= 8 else "{:.4g}").format}
        options: Any = {"threshold": 9, "edgeitems": 2, "max_line_width": 1000}
        return np.array2string(values, separator=", ", formatter=style, **options).replace("\n", "")
    if isinstance(x, tuple) and len(x) > 8:
        return f"({', '.join(map(repr, x[:3]))}, ..., {x[-1]!r})"
    return repr(x)


class Moments(Printable):
    """A random total whose mean, variance and cumulant generating function are known.

    Here and in the subclasses, public methods check their input and run compiled code. They rest
    on the underscored methods, which are plain traceable functions of checked arrays.
    """

    def mean(self) -> Array:
        """E[X], which may be infinite."""
        return _mean(self._reduced("mean"))

    def var(self) -> Array:
        """The variance, which may be infinite."""
        return _var(self._reduced("variance"))

    def std(self) -> Array:
        """The standard deviation."""
        return root(self.var())

    def skew(self) -> Array:
        """E[(X - E[X])**3] / sd**3. It is infinite if the third moment is."""
        if known(variance := self.var()) == 0:
            raise ValueError(f"{self!r:.80} takes only one value, so it has no skewness")
        return _skew(self._reduced("skew"), variance)

    def cgf(self, t: Numbers) -> Array:
        """log E[exp(t X)], which is infinite where the tail is too heavy for `t`."""
        return _cgf(self._reduced("cgf"), FINITE.check("t", t))

    @abstractmethod
    def _mean(self) -> Array: ...

    @abstractmethod
    def _var(self) -> Array: ...

    @abstractmethod
    def _cgf(self, t: Array) -> Array:
        """The cumulant generating function at a scalar `t`."""

    @abstractmethod
    def _third_cumulant(self) -> Array:
        """E[(X - E[X])**3]. It need be right only where it is finite."""

    def _tail_index(self) -> Array:
        """The order from which moments are infinite."""
        return jnp.full((), jnp.inf, float)

    def _prepared(self, for_mean: bool = False) -> Self:
        """This total, holding any tables that its moments and their doubts would each build."""
        return self

    def _reduced(self, reading: Reading) -> "Moments":
        """As much of this law as that reading needs, so that other laws can share its program."""
        return self if reading == "law" else self._prepared(for_mean=reading == "mean")

    def _doubt_of_moment(self, order: Any) -> Any:
        return NO_DOUBT

    def _doubt_of_mean(self) -> Any:
        return self._doubt_of_moment(1.0)

    def _doubt_of_variance(self) -> Any:
        """This also covers a model's covariances, which no other moment needs."""
        return self._doubt_of_moment(2.0)

    def _doubt_of_skew(self) -> Any:
        return self._doubt_of_moment(3.0)

    def _doubt_of_cgf(self, t: Array) -> Any:
        return NO_DOUBT


class Loss(Moments):
    """A random total that can be a line of a portfolio, or the size of a claim."""

    @abstractmethod
    def _sampler(self) -> Sampler:
        """Draws of the total."""

    def _tail_sampler(self) -> TailSampler:
        """Draws of the total that can favour its upper tail. By default they do not."""
        return Partial(draw_without_proposal, self._sampler())

    def _draws_per_path(self) -> Array:
        """About how many values one draw of the total takes."""
        return jnp.ones(())

    def _third_cumulant(self) -> Array:
        """By default, the third derivative of the cgf at zero."""
        return third_slope(self._cgf)

    def _atom_amounts(self, least: float) -> np.ndarray:
        """Amounts whose sums include every atom of the total. It is never traced.

        An amount whose own chance is no more than `least` may be left out.
        """
        return np.empty(0)

    def _comonotone_quantile(self, upper: float, only_atoms: bool = False) -> float:
        """The sum of its lines' quantiles, if that is worth knowing before any grid is tried.

        With `only_atoms`, that is only if every line has atoms and nothing else.
        """
        return np.inf

    def _laid_out(self, step: Array, size: int, slides: bool = False) -> Any:
        """What may stand for this loss on that one grid, with less work or less rounding."""
        return self

    def _over_claims(self, read: Callable[["Loss"], Array]) -> Array:
        """The sum of what `read` gives of each sum of claims that a grid rounds for this total."""
        return read(self)

    def _with_claims(self, change: Callable[["Loss"], "Loss"]) -> "Loss":
        """This sum of independent claims, with `change` made to the law of each."""
        raise ValueError(
            f"a {type(self).__name__} is no sum of independent claims, so {NO_CLOSED_FORM}"
        )

    def _map_claims(self, change: ClaimChange, independent: bool = False) -> Any:
        """This model with another law for each whole claim. `independent` ones may be needed."""
        raise TypeError(
            f"a {type(self).__name__} has no single claims, as a Compound, a Collective or an "
            "EventTable has; Layer and Retained put terms on a total"
        )

    def _with_lines(self) -> Any:
        """What stands for this loss as a claim that keeps its lines."""
        return self

    def _as_component(self) -> "Loss":
        """What stands for this loss inside a model."""
        return self


class Planning(Loss):
    """A loss with work that it should do once, and not for each grid that is tried."""

    @abstractmethod
    def _planned(self) -> Self:
        """This loss, holding the results of that work."""


def third_slope(cgf: Callable[[Array], Array]) -> Array:
    slope = lambda function: lambda t: jax.jvp(function, (t,), (jnp.ones(()),))[1]
    return slope(slope(slope(cgf)))(jnp.zeros(()))


def planned(loss: Tree) -> Tree:
    """`loss` after `_planned`, and the very same object if no part of it has any plans."""
    plans = lambda node: isinstance(node, Planning)
    nodes, structure = jax.tree.flatten(loss, is_leaf=plans)
    if not any(map(plans, nodes)):
        return loss
    return structure.unflatten(node._planned() if plans(node) else node for node in nodes)


def as_loss(name: str, x: Any) -> Loss:
    """`x` as it stands inside a model, if it is a distribution or a model."""
    if not isinstance(x, Loss):
        raise TypeError(f"{name} must be a distribution or a model, got {not_a_model(x)}")
    return x._as_component()


@compiled
def _mean(law: Moments) -> tuple[Array, Any]:
    return law._mean(), law._doubt_of_mean()


@compiled
def _var(law: Moments) -> tuple[Array, Any]:
    return law._var(), law._doubt_of_variance()


@compiled
def _skew(law: Moments, variance: Array) -> tuple[Array, Any]:
    is_infinite = (law._tail_index() <= 3) | (variance == jnp.inf)
    third = jnp.where(is_infinite, jnp.inf, law._third_cumulant())
    return times(jnp.where(is_infinite, 1.0, variance) ** -1.5, third), law._doubt_of_skew()


@compiled
def _cgf(law: Moments, t: Array) -> tuple[Array, Any]:
    answer, doubt = jnp.vectorize(lambda t: (law._cgf(t), law._doubt_of_cgf(t)))(t)
    return nan_where(jnp.isnan(t), answer), doubt

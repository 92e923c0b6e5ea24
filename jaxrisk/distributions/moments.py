"""The moments of a random total: the methods that users call, and the capability behind them."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, Literal, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.distributions.capability import Capability, Part, require
from jaxrisk.numerics.accuracy import NO_DOUBT, Figure, compiled
from jaxrisk.numerics.arithmetic import root, times
from jaxrisk.numerics.checks import FINITE, Numbers
from jaxrisk.numerics.tracing import known, nan_where

Reading = Literal["law", "mean", "variance", "skew", "cgf"]
"""What is asked of a total. `Moments` know all but the first with no engine."""


class Total(Part):
    """A random total.

    Here and in the subclasses, public methods check their input and run compiled code. They rest
    on the underscored methods, which are plain traceable functions of checked arrays.
    """

    def mean(self) -> Array:
        """E[X], which may be infinite."""
        return _mean(require(self, Moments, for_means=True)._reduced("mean"))

    def var(self) -> Array:
        """The variance, which may be infinite."""
        return _var(require(self, Moments)._reduced("variance"))

    def std(self) -> Array:
        """The standard deviation."""
        return root(self.var())

    def skew(self) -> Array:
        """E[(X - E[X])**3] / sd**3. It is infinite if the third moment is."""
        if known(variance := self.var()) == 0:
            raise ValueError(f"{self!r:.80} takes only one value, so it has no skewness")
        return _skew(require(self, Moments)._reduced("skew"), variance)

    def cgf(self, t: Numbers) -> Array:
        """log E[exp(t X)], which is infinite where the tail is too heavy for `t`."""
        return _cgf(require(self, Moments)._reduced("cgf"), FINITE.check("t", t))

    def _tail_index(self) -> Array:
        """The order from which moments are infinite."""
        return jnp.full((), jnp.inf, float)


class Moments(Total, Capability):
    """A total whose mean, variance and cumulant generating function are known."""

    _lack: ClassVar[str] = (
        "no exact moments; take those of simulate(model, key, paths), or for covariances those of "
        "model.sample(key, paths)"
    )

    @abstractmethod
    def _mean(self) -> Array: ...

    @abstractmethod
    def _var(self) -> Array: ...

    @abstractmethod
    def _cgf(self, t: Array) -> Figure:
        """The cumulant generating function at a scalar `t`."""

    def _third_cumulant(self) -> Array:
        """E[(X - E[X])**3]. It need be right only where it is finite."""
        return third_slope(self._cgf)

    def _doubt_of_cumulant(self, order: int) -> ArrayLike:
        """That of any table behind the mean, the variance or the third cumulant."""
        return NO_DOUBT

    def _prepared(self, for_mean: bool = False) -> Self:
        """This total, holding any tables that its moments and their doubts would each build."""
        return self

    def _reduced(self, reading: Reading) -> "Moments":
        """As much of this law as that reading needs, so that other laws can share its program."""
        return self if reading == "law" else self._prepared(for_mean=reading == "mean")


def third_slope(cgf: Callable[[Array], Figure]) -> Array:
    slope = lambda function: lambda t: jax.jvp(function, (t,), (jnp.ones(()),))[1]
    return slope(slope(slope(lambda t: cgf(t).value)))(jnp.zeros(()))


@compiled
def _mean(law: Moments) -> Figure:
    return Figure(law._mean(), law._doubt_of_cumulant(1))


@compiled
def _var(law: Moments) -> Figure:
    return Figure(law._var(), law._doubt_of_cumulant(2))


@compiled
def _skew(law: Moments, variance: Array) -> Figure:
    is_infinite = (law._tail_index() <= 3) | (variance == jnp.inf)
    third = jnp.where(is_infinite, jnp.inf, law._third_cumulant())
    skew = times(jnp.where(is_infinite, 1.0, variance) ** -1.5, third)
    return Figure(skew, law._doubt_of_cumulant(3))


@compiled
def _cgf(law: Moments, t: Array) -> Figure:
    answer, doubt = jnp.vectorize(lambda t: tuple(law._cgf(t)))(t)
    return Figure(nan_where(jnp.isnan(t), answer), doubt)

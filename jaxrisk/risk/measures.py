"""Measures built on moments and on quantiles."""

from typing import ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.moments import Moments, Reading
from jaxrisk.distributions.tables.rows import LEVEL_SLACK
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.arithmetic import root
from jaxrisk.numerics.checks import LEVEL
from jaxrisk.risk.base import Measure


@final
class Mean(Measure):
    """E[S]. It also takes a model.

    >>> from jaxrisk import Mean
    >>> print(Mean()([1, 2, 6]))
    3.0
    """

    _reading: ClassVar[Reading] = "mean"

    def _evaluate(self, law: Moments) -> Figure:
        return Figure(law._mean(), law._doubt_of_cumulant(1))


@final
class StdDev(Measure):
    """The standard deviation. It also takes a model. Of a sample it divides by n, not n - 1.

    That is sqrt(E[(S - E[S])**2]).

    >>> from jaxrisk import Poisson, StdDev
    >>> print(StdDev()(Poisson(9)))
    3.0
    """

    _reading: ClassVar[Reading] = "variance"

    def _evaluate(self, law: Moments) -> Figure:
        return Figure(root(law._var()), law._doubt_of_cumulant(2))

    def _tail_order(self) -> Array | float:
        return 2.0


@final
class Cantelli(Measure):
    """E[S] + sqrt(level / (1 - level)) sd(S): the worst VaR of any law with these two moments.

    It also takes a model.

    >>> from jaxrisk import Cantelli, Exponential
    >>> print(Cantelli(0.5)(Exponential(0.1)))
    20.0
    """

    _reading: ClassVar[Reading] = "variance"
    level: Array = eqx.field(converter=LEVEL.scalar("Cantelli's level"))

    def _evaluate(self, law: Moments) -> Figure:
        loading = jnp.sqrt(self.level / (1 - self.level)) * root(law._var())
        return Figure(law._mean() + loading, law._doubt_of_cumulant(2))

    def _tail_order(self) -> Array | float:
        return 2.0


@final
class VaR(Measure):
    """Value at risk: the least x with P(S <= x) >= level.

    >>> from jaxrisk import VaR
    >>> print(VaR(0.9)([1, 2, 3, 4, 5, 6, 7, 8, 9, 10]))
    9.0
    """

    level: Array = eqx.field(converter=LEVEL.scalar("VaR's level"))

    def _evaluate(self, law: Distribution) -> Figure:
        return law._ppf(self.level)

    def _tail_order(self) -> Array | float:
        return 0.0

    def _nudged(self, noise: Array) -> "VaR":
        # Where the cdf is flat at the level, the least noise carries VaR across the whole gap.
        level = self.level + noise + jnp.sign(noise) * 2 * LEVEL_SLACK * (1 - self.level)
        return eqx.tree_at(lambda measure: measure.level, self, jnp.minimum(level, 1))


@final
class TVaR(Measure):
    """Tail value at risk: VaR + E[max(S - VaR, 0)] / (1 - level), the mean of the VaRs above.

    Where S has atoms this is not E[S | S > VaR]: the atom at VaR counts in part.

    >>> from jaxrisk import TVaR
    >>> print(f"{TVaR(0.75)([0, 1, 2, 3, 4]):.1f}")
    3.8
    """

    level: Array = eqx.field(converter=LEVEL.scalar("TVaR's level"))

    def _evaluate(self, law: Distribution) -> Figure:
        return law._tail_mean(self.level)

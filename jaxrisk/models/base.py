"""What the engines ask of a model. They never ask for its class."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from functools import cache
from html import escape
from typing import Any, NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.copulas.base import NeedsSimulation
from jaxrisk.distributions.importance_sampling import TailSampler, draw_without_proposal
from jaxrisk.distributions.loss import MAX_DRAWS, Loss, Moments, Reading, Sampler, as_loss
from jaxrisk.lattice.discretization import Rule, on_grid
from jaxrisk.lattice.form import GridForm
from jaxrisk.numerics.accuracy import Doubt, compiled
from jaxrisk.numerics.arithmetic import times
from jaxrisk.numerics.checks import as_whole, constant
from jaxrisk.numerics.random.blocks import sample_rows
from jaxrisk.numerics.random.streams import Stream, as_key
from jaxrisk.numerics.tracing import holds_nan, nan_where
from jaxrisk.programs.memo import remembered
from jaxrisk.programs.stage import planning_stage, stage

ONE_LINE = ("total",)


@cache
def numbered_lines(count: int, word: str = "line") -> tuple[str, ...]:
    return tuple(f"{word} {i}" for i in range(count))


class Model(Loss):
    """A random vector of losses, its lines. `mean`, `var` and `cgf` are those of their total.

    >>> from jaxrisk import Compound, Exponential, Model, Poisson
    >>> model = Compound(Poisson(3), Exponential(0.5))
    >>> print(isinstance(model, Model), model.mean())
    True 6.0
    """

    @property
    def lines(self) -> tuple[Hashable, ...]:
        """The names of the lines."""
        return ONE_LINE

    def means(self) -> Array:
        """The mean of each line."""
        return _means(self._prepared(for_mean=True))

    def cov(self) -> Array:
        """The covariance matrix of the lines."""
        return _cov(self._prepared())

    def sample(self, key: Array, n: int) -> Array:
        """`n` paths, one row each with a column for each line: the first that `simulate` draws."""
        key, n = as_key(key), as_whole("n", n, 0, MAX_DRAWS)
        return sample_rows(*_line_sampler(self), key, n, len(self.lines))

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"

    @abstractmethod
    def _means(self) -> Array: ...

    @abstractmethod
    def _cov(self) -> Array: ...

    @abstractmethod
    def _joint_cgf(self, t: Array) -> Array:
        """log E[exp(t . X)], with one entry of `t` for each line."""

    @abstractmethod
    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm: ...

    @abstractmethod
    def _line_sampler(self) -> Sampler:
        """Draws of shape (lines, n)."""

    def _tail_line_sampler(self) -> TailSampler:
        """Draws of the lines that can favour the total's upper tail."""
        if len(self.lines) == 1:
            return Partial(_as_one_line, self._tail_sampler())
        return Partial(draw_without_proposal, self._line_sampler())

    def _each_line(self) -> Sequence[Loss] | None:
        """Each line as a loss of its own, if it has that form."""
        return None

    def _draws_per_path(self) -> Array:
        return jnp.asarray(float(len(self.lines)))

    def _mean(self) -> Array:
        return self._means().sum()

    def _var(self) -> Array:
        return self._cov().sum()

    def _cov_with_total(self) -> Array:
        return self._cov().sum(axis=1)

    def _even_cgf(self, t: Array) -> Array:
        """`_joint_cgf` where the entries of `t` are equal, and differ only in their slopes."""
        return self._joint_cgf(t)

    def _cgf(self, t: Array) -> Array:
        return self._even_cgf(jnp.full(len(self.lines), t))

    def _doubt_of_skew(self) -> Any:
        """A model's third moment may come from tables, which end before such a tail does."""
        index = self._tail_index()
        return jnp.maximum(self._doubt_of_variance(), Doubt.FAR_TAIL.when(abs(index - 3.25) < 0.25))

    def _sampler(self) -> Sampler:
        return Partial(_draw_total, self._line_sampler())


class ProRata(Model):
    """Lines that share reinsurance pro rata. Only their covariances with the total are known."""

    @abstractmethod
    def _cov_with_total(self) -> Array: ...

    def _var(self) -> Array:
        return self._cov_with_total().sum()

    def _cov(self) -> Array:
        if len(self.lines) > 1:
            raise NeedsSimulation(
                "the lines of a reinsured model have no exact covariance matrix; take that of "
                "model.sample(key, n), or allocate StdDev for their covariances with the total"
            )
        return self._var()[None, None]


def _draw_total(lines: Sampler, stream: Stream, n: int) -> Array:
    return lines(stream, n).sum(axis=0)


def _as_one_line(total: TailSampler, stream: Stream, proposed: Array) -> tuple[Array, Array]:
    draws, ratios = total(stream, proposed)
    return draws[None], ratios


def draw_one_line(total: Sampler, stream: Stream, n: int) -> Array:
    return total(stream, n)[None]


@compiled
def _means(model: Model) -> tuple[Array, Any]:
    return model._means(), model._doubt_of_mean()


@compiled
def _cov(model: Model) -> tuple[Array, Any]:
    return model._cov(), model._doubt_of_variance()


_line_sampler = planning_stage(lambda model: (model._line_sampler(), holds_nan(model)))


@final
class OneLine(Model):
    """A distribution, as a model of one line."""

    law: Loss

    def _means(self) -> Array:
        return self.law._mean()[None]

    def _cov(self) -> Array:
        return self.law._var()[None, None]

    def _joint_cgf(self, t: Array) -> Array:
        return self.law._cgf(t[0])

    def _third_cumulant(self) -> Array:
        return self.law._third_cumulant()

    def _doubt_of_skew(self) -> Any:
        return self.law._doubt_of_skew()

    def _tail_index(self) -> Array:
        return self.law._tail_index()

    def _atom_amounts(self, least: float) -> np.ndarray:
        return self.law._atom_amounts(least)

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        return on_grid(self.law, step, size, rule)

    def _line_sampler(self) -> Sampler:
        return Partial(draw_one_line, self.law._sampler())

    def _tail_sampler(self) -> TailSampler:
        return self.law._tail_sampler()


def as_model(x: Any) -> Model:
    loss = as_loss("model", x)
    return loss if isinstance(loss, Model) else OneLine(loss)


@final
class WeightedTotal(Moments):
    """The exact moments of the sum of a model's lines, each times its weight.

    The weights are all equal. Allocation takes the slope in each. Once reduced to a mean or a
    variance, it has only a summary in place of the `model`.
    """

    model: Any
    weights: Array

    @staticmethod
    def of(model: Model) -> "WeightedTotal":
        return WeightedTotal(model, constant(np.ones(len(model.lines))))

    def _mean(self) -> Array:
        return times(self.weights, self.model._means()).sum()

    def _var(self) -> Array:
        return times(self.weights**2, self.model._cov_with_total()).sum()

    def _cgf(self, t: Array) -> Array:
        return self.model._even_cgf(t * self.weights)

    def _third_cumulant(self) -> Array:
        return self.weights[0] ** 3 * self.model._third_cumulant()

    def _doubt_of_skew(self) -> Any:
        return self.model._doubt_of_skew()

    def _tail_index(self) -> Array:
        return self.model._tail_index()

    def _prepared(self, for_mean: bool = False) -> "WeightedTotal":
        return WeightedTotal(self.model._prepared(for_mean), self.weights)

    def _reduced(self, reading: Reading) -> Moments:
        if reading in ("mean", "variance"):
            return WeightedTotal(_summary(self.model, reading == "mean"), self.weights)
        return super()._reduced(reading)

    def _doubt_of_moment(self, order: Any) -> Any:
        return self.model._doubt_of_moment(order)

    def _doubt_of_variance(self) -> Any:
        return self.model._doubt_of_variance()

    def _doubt_of_cgf(self, t: Array) -> Any:
        return self.model._doubt_of_cgf(t * self.weights[0])


class _Summary(NamedTuple):
    """What measures of the first two moments ask of a model, in a form that every model shares."""

    means: Array
    covariances: Array | None
    doubt: Array
    tail_index: Array

    def _means(self) -> Array:
        return self.means

    def _cov_with_total(self) -> Array | None:
        return self.covariances

    def _doubt_of_moment(self, order: Any) -> Array:
        return self.doubt

    def _doubt_of_variance(self) -> Array:
        return self.doubt

    def _tail_index(self) -> Array:
        return self.tail_index


@remembered
def _summary(model: Model, for_mean: bool) -> _Summary:
    return _summarised(model._prepared(for_mean), for_mean)


@stage
def _summarised(model: Model, for_mean: bool) -> _Summary:
    covariances = None if for_mean else model._cov_with_total()
    doubt = jnp.asarray(model._doubt_of_mean() if for_mean else model._doubt_of_variance(), int)
    means = nan_where(holds_nan(model), model._means())
    return _Summary(means, covariances, doubt, lax.stop_gradient(model)._tail_index())

"""What the engines ask of a model. They never ask for its class."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping
from functools import singledispatch
from html import escape
from typing import Any, NamedTuple, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrisk.distributions.capability import Assembly, NeedsSimulation, require
from jaxrisk.distributions.importance_sampling import Proposed, TailSampler, draw_without_proposal
from jaxrisk.distributions.loss import MAX_DRAWS, ExactLoss, Loss, Sampler, as_loss
from jaxrisk.distributions.moments import Moments, Reading
from jaxrisk.distributions.printable import Recipe, is_ours
from jaxrisk.lattice.discretization import on_grid
from jaxrisk.lattice.form import GridForm, Rule, WithGridForm
from jaxrisk.models.lines import ONE_LINE, Factors, GroupBy, Grouping, are_names, as_shifts
from jaxrisk.numerics.accuracy import NO_DOUBT, Doubt, Figure, compiled
from jaxrisk.numerics.arithmetic import times
from jaxrisk.numerics.checks import Floats, Numbers, as_whole
from jaxrisk.numerics.random.blocks import block_size, sample_rows
from jaxrisk.numerics.random.streams import Stream, as_key
from jaxrisk.numerics.tracing import holds_nan, nan_where
from jaxrisk.programs import Module, is_concrete, remembered, stage


class Model(Loss, Assembly):
    """A random vector of losses, its lines. `mean`, `var` and `cgf` are those of their total.

    All that it must have is its lines' names and a way to draw them.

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
        return _means(require_line_moments(self, for_means=True)._prepared(for_mean=True))

    def cov(self) -> Array:
        """The covariance matrix of the lines."""
        return _cov(require_line_moments(self)._prepared())

    def sample(self, key: Array, n: int) -> Array:
        """`n` paths, one row each with a column for each line: the first that `simulate` draws."""
        key, n = as_key(key), as_whole("n", n, 0, MAX_DRAWS)
        sampler, is_invalid = _line_sampler(for_draws(self))
        size = block_size(len(self._source().lines), sampler)
        rows = sample_rows(sampler, is_invalid, key, n, len(self.lines), size)
        check_draws(self, rows)
        return rows

    def grouped(self, by: GroupBy) -> "Model":
        """The model whose lines are sums of these.

        Args:
            by: a position in the lines' tuples, where a shorter name gives its last part; or a
                dict from line to group, in which a line that is left out stays as it is.

        >>> from jaxrisk import Poisson, Portfolio
        >>> book = Portfolio({"a": Poisson(1), "b": Poisson(2), "c": Poisson(4)})
        >>> print(book.grouped({"a": "small", "b": "small"}).means())
        [3. 4.]
        """
        return regrouped(self, Grouping.of(self.lines, by), None)

    def scaled(self, c: Numbers) -> "Model":
        """Each line, and each of its claims, times a positive number or its entry of a dict."""
        return rescaled(self, Factors.of(self.lines, c))

    def shifted(self, c: Numbers) -> "Model":
        """The total plus a number, or each line plus its entry of a dict. A gain is negative.

        >>> from jaxrisk import Poisson, Portfolio
        >>> print(Portfolio({"a": Poisson(1), "b": Poisson(2)}).shifted({"b": -5}).means())
        [ 1. -3.]
        """
        return regrouped(self, *as_shifts(self.lines, c))

    def map(self, function: Callable[[dict[Any, Array]], Mapping[Any, Numbers]]) -> "Model":
        """The model whose lines are any rule of these, for `simulate`.

        Args:
            function: it takes a dict with a column of paths for each line, and returns such a
                dict, with any names and signs. It is written with `jax.numpy`, and treats each
                path on its own.

        >>> import jax
        >>> from jaxrisk import Compound, Discrete
        >>> year = Compound(Discrete([2], [1]), Discrete([50], [1]))
        >>> print(year.map(lambda x: {"result": x["total"] - 120}).sample(jax.random.key(0), 1))
        [[-20.]]
        """
        return mapped(self, function)

    def __check_init__(self) -> None:
        if is_ours(kind := type(self)):
            return
        if not are_names(lines := self.lines):
            raise ValueError(
                f"{kind.__name__}'s lines must be a tuple of distinct names, got {lines!r:.80}"
            )
        if not callable(kind._line_sampler):
            raise TypeError(f"{kind.__name__}'s _line_sampler must be a method, not a property")

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"

    @abstractmethod
    def _line_sampler(self) -> Sampler:
        """Draws of shape (lines, n)."""

    def _tail_line_sampler(self) -> TailSampler:
        """Draws of the lines that can favour the total's upper tail."""
        if len(self.lines) == 1:
            return Partial(_as_one_line, self._tail_sampler())
        return Partial(draw_without_proposal, line_sampler(self))

    def _part(self, lines: tuple[int, ...]) -> Loss | None:
        """The sum of these lines as a loss of its own, if it has that form."""
        return self if len(lines) == len(self.lines) else None

    def _scaled_lines(self, factors: Factors) -> "Model | None":
        """The same kind of model with its lines scaled, if there is one."""
        return None

    def _source(self) -> "Model":
        """The model whose paths it only changes. That sets its blocks, and so a key's years."""
        return self

    def _tail_indices(self) -> Array:
        """`_tail_index` for each line, or a bound below it."""
        return jnp.full(len(self.lines), self._tail_index())

    def _draws_per_path(self) -> Array:
        return jnp.asarray(float(len(self.lines)))

    def _sampler(self) -> Sampler:
        return Partial(_draw_total, line_sampler(self))


@singledispatch
def regrouped(model: Model, grouping: Grouping, shifts: Array | None) -> Model:
    """These three are built by subclasses, which register themselves here."""
    raise NotImplementedError


@singledispatch
def rescaled(model: Model, factors: Factors) -> Model:
    raise NotImplementedError


@singledispatch
def mapped(model: Model, function: Callable[..., Mapping]) -> Model:
    raise NotImplementedError


@singledispatch
def for_draws(model: Loss) -> Any:
    """A model with the same law that is quicker to draw, as far as its known numbers show."""
    return model


def any_part(model: object, flag: str) -> bool:
    """Whether a model or a sampler, or anything that it is built from, has this flag set."""
    is_set = lambda node: getattr(node, flag, False) is True
    return any(map(is_set, jax.tree.leaves(model, is_leaf=is_set)))


@remembered
def has_tail_mode(model: Model) -> bool:
    """Whether any part of it can favour large losses."""
    return any_part(jax.eval_shape(lambda x: x._tail_line_sampler(), model), "is_a_proposal")


def line_sampler(model: Model) -> Sampler:
    """The model's own, checked for its kind and for the shape of its draws."""
    sampler = model._line_sampler()
    is_pytree = lambda: callable(sampler) and not any(map(callable, jax.tree.leaves(sampler)))
    if not (is_ours(type(model)) or is_pytree()):
        raise TypeError(
            f"{type(model).__name__}'s _line_sampler must give jax.tree_util.Partial(function, "
            f"*arrays), got {sampler!r:.80}"
        )
    return _Checked(sampler, len(model.lines))


def check_draws(model: Model, rows: Floats) -> None:
    """Raise if a user's code gave NaN. Our own models check their parameters as they are built."""
    is_users = lambda node: isinstance(node, Model) and not is_ours(type(node))
    has_users = any(map(is_users, jax.tree.leaves(model, is_leaf=is_users)))
    if not ((has_users or any_part(model, "_has_a_rule")) and is_concrete((model, rows))):
        return
    if (is_bad := np.isnan(np.asarray(rows)).any(axis=0)).any():
        raise ValueError(
            f"the line {model.lines[is_bad.argmax()]!r} is NaN on some paths; a model of "
            "your own, or a function that is mapped, must give a number for every path"
        )


class LineMoments(Model, Moments):
    """A model that knows its lines' means, covariances and joint cgf."""

    @abstractmethod
    def _means(self) -> Array: ...

    @abstractmethod
    def _cov(self) -> Array: ...

    @abstractmethod
    def _joint_cgf(self, t: Array) -> Figure:
        """log E[exp(t . X)], with one entry of `t` for each line."""

    def _mean(self) -> Array:
        return self._means().sum()

    def _var(self) -> Array:
        return self._cov().sum()

    def _cov_with_total(self) -> Array:
        return self._cov().sum(axis=1)

    def _even_cgf(self, t: Array) -> Figure:
        """`_joint_cgf` where the entries of `t` are equal, and differ only in their slopes."""
        return self._joint_cgf(t)

    def _cgf(self, t: Array) -> Figure:
        return self._even_cgf(jnp.full(len(self.lines), t))

    def _doubt_of_cumulant(self, order: int) -> ArrayLike:
        """Its third may come from tables, which end before such a tail does."""
        return (
            Doubt.FAR_TAIL.when(abs(self._tail_index() - 3.25) < 0.25) if order == 3 else NO_DOUBT
        )


def require_line_moments(model: Model, for_means: bool = False) -> LineMoments:
    return cast(LineMoments, require(model, Moments, for_means))


class ExactModel(LineMoments, ExactLoss, WithGridForm):
    """A model for both engines."""


class ProRata(ExactModel):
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


class _Checked(Module):
    sampler: Sampler
    lines: int = eqx.field(static=True)

    def __call__(self, stream: Stream, n: int) -> Array:
        if (drawn := self.sampler(stream, n)).shape != (self.lines, n):
            raise TypeError(
                f"a model of {self.lines} lines must draw {n} paths as shape {self.lines, n}, "
                f"got {drawn.shape}"
            )
        return drawn.astype(float)


def _draw_total(lines: Sampler, stream: Stream, n: int) -> Array:
    return lines(stream, n).sum(axis=0)


def _as_one_line(total: TailSampler, stream: Stream, proposed: Array) -> Proposed:
    draws, ratios = total(stream, proposed)
    return Proposed(draws[None], ratios)


def draw_one_line(total: Sampler, stream: Stream, n: int) -> Array:
    return total(stream, n)[None]


@compiled
def _means(model: LineMoments) -> Figure:
    return Figure(model._means(), model._doubt_of_cumulant(1))


@compiled
def _cov(model: LineMoments) -> Figure:
    return Figure(model._cov(), model._doubt_of_cumulant(2))


_line_sampler = stage(lambda model: (line_sampler(model), holds_nan(model)), runs="once")


@final
class OneLine(ExactModel):
    """A distribution, as a model of one line."""

    law: ExactLoss

    def __repr__(self) -> str:
        return repr(self.law)

    def _recipe(self) -> Recipe:
        return "one_line", {"law": self.law}

    def _part(self, lines: tuple[int, ...]) -> Loss:
        return self.law

    def _means(self) -> Array:
        return self.law._mean()[None]

    def _cov(self) -> Array:
        return self.law._var()[None, None]

    def _joint_cgf(self, t: Array) -> Figure:
        return self.law._cgf(t[0])

    def _third_cumulant(self) -> Array:
        return self.law._third_cumulant()

    def _doubt_of_cumulant(self, order: int) -> ArrayLike:
        return self.law._doubt_of_cumulant(order)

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


def as_model(x: object) -> Model:
    loss = as_loss("model", x)
    return loss if isinstance(loss, Model) else OneLine(require(loss, ExactLoss))


def as_exact_model(x: object) -> ExactModel:
    return cast(ExactModel, require(as_model(x), ExactLoss))


@final
class WeightedTotal(Moments):
    """The exact moments of the sum of a model's lines, each times its weight.

    The weights are all equal. Allocation takes the slope in each. Once reduced to a mean or a
    variance, it has only a summary in place of the `model`.
    """

    model: Any
    weights: Array

    @staticmethod
    def of(model: LineMoments) -> "WeightedTotal":
        return WeightedTotal(model, cast(Array, np.ones(len(model.lines))))

    def _mean(self) -> Array:
        return times(self.weights, self.model._means()).sum()

    def _var(self) -> Array:
        return times(self.weights**2, self.model._cov_with_total()).sum()

    def _cgf(self, t: Array) -> Figure:
        return self.model._even_cgf(t * self.weights)

    def _third_cumulant(self) -> Array:
        return self.weights[0] ** 3 * self.model._third_cumulant()

    def _tail_index(self) -> Array:
        return self.model._tail_index()

    def _prepared(self, for_mean: bool = False) -> "WeightedTotal":
        return WeightedTotal(self.model._prepared(for_mean), self.weights)

    def _reduced(self, reading: Reading) -> Moments:
        if reading in ("mean", "variance"):
            return WeightedTotal(_summary(self.model, reading == "mean"), self.weights)
        return super()._reduced(reading)

    def _doubt_of_cumulant(self, order: int) -> ArrayLike:
        return self.model._doubt_of_cumulant(order)


class _Summary(NamedTuple):
    """What measures of two moments ask of a model, in one form, so that all share programs."""

    means: Array
    covariances: Array | None
    doubt: Array
    tail_index: Array

    def _means(self) -> Array:
        return self.means

    def _cov_with_total(self) -> Array | None:
        return self.covariances

    def _doubt_of_cumulant(self, order: int) -> Array:
        return self.doubt

    def _tail_index(self) -> Array:
        return self.tail_index


@remembered
def _summary(model: LineMoments, for_mean: bool) -> _Summary:
    return _summarised(model._prepared(for_mean), for_mean)


@stage
def _summarised(model: LineMoments, for_mean: bool) -> _Summary:
    covariances = None if for_mean else model._cov_with_total()
    doubt = jnp.asarray(model._doubt_of_cumulant(1 if for_mean else 2), int)
    means = nan_where(holds_nan(model), model._means())
    return _Summary(means, covariances, doubt, lax.stop_gradient(model)._tail_index())

"""Several lines of business, and their total."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.copulas.base import JUMPING_FRAILTIES, Copula
from jaxrisk.distributions.base import WithAtoms
from jaxrisk.distributions.boost import TailSampler
from jaxrisk.distributions.count_base import Countable
from jaxrisk.distributions.discrete import stacked
from jaxrisk.distributions.loss import NO_CLOSED_FORM, Loss, Sampler, as_loss, with_fields
from jaxrisk.lattice.form import GridForm, Lattice, Reader
from jaxrisk.lattice.recursions import convolve
from jaxrisk.lattice.rounding import Rule, on_grid
from jaxrisk.models import portfolio_sampling as sampling
from jaxrisk.models.base import numbered_lines
from jaxrisk.models.count_vector import CountVector
from jaxrisk.models.joined_forms import JoinedCounts, joined_form
from jaxrisk.models.joined_moments import JoinedMoments
from jaxrisk.models.margins import quantile_function
from jaxrisk.numerics.batching import Stacks
from jaxrisk.numerics.printing import lines_as_html
from jaxrisk.numerics.tracing import nan_where, refuse_gradient
from jaxrisk.programs.memo import is_concrete, remembered
from jaxrisk.programs.stage import stage


@final
class Portfolio(CountVector):
    """Several lines, each the total of a distribution or a model.

    Args:
        lines: a dict from names to lines, or a list, whose lines are named "line 0", "line 1", ...
        copula: joins the lines, its column i to line i, or by name if its columns have the
            lines' names. With None they are independent.

    Attributes:
        lines: the names, in the order given.
        components: the distributions and models, in the same order.

    >>> from jaxrisk import Exponential, Poisson
    >>> print(Portfolio({"fire": Exponential(0.5), "theft": Poisson(3)}).means())
    [2. 3.]
    """

    components: tuple[Loss, ...]
    copula: Copula | None
    _names: tuple[Hashable, ...] = eqx.field(static=True)
    _moments: JoinedMoments | None

    def __init__(
        self, lines: Mapping[Any, Loss] | Sequence[Loss], copula: Copula | None = None
    ) -> None:
        if isinstance(lines, Sequence):
            lines = dict(zip(numbered_lines(len(lines)), lines, strict=True))
        if not isinstance(lines, Mapping):
            raise TypeError(f"Portfolio's lines must be a dict or a list, got {lines!r:.80}")
        if not lines:
            raise ValueError("Portfolio's lines are empty; it needs at least one")
        self.components = tuple(as_loss(f"line {name!r}", line) for name, line in lines.items())
        if copula is not None and not isinstance(copula, Copula):
            raise TypeError(
                "Portfolio's copula must be a copula such as Archimedean(Clayton(2), "
                f"{len(lines)}), got {copula!r:.80}"
            )
        if copula is not None and copula.dimension != len(lines):
            raise ValueError(
                f"the copula's dimension is {copula.dimension}, but the portfolio has "
                f"{len(lines)} lines; it needs one column for each"
            )
        self._names, self._moments = tuple(lines), None
        self.copula = copula and copula._following(self._names)

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return self._names

    def __repr__(self) -> str:
        items = [
            f"{name!r}: {line!r}" for name, line in zip(self.lines, self.components, strict=True)
        ]
        items = items if len(items) <= 8 else [*items[:3], f"... {len(items) - 4} more", items[-1]]
        joined = "" if self.copula is None else f", copula={self.copula!r}"
        short = f"Portfolio({{{', '.join(items)}}}{joined})"
        lines = "".join(f"    {item},\n" for item in items)
        return short if len(short) <= 100 else f"Portfolio({{\n{lines}}}{joined})"

    def _repr_html_(self) -> str:
        caption = f"Portfolio, {'independent' if self.copula is None else f'under {self.copula!r}'}"
        return lines_as_html(self.lines, "law", map(repr, self.components), caption)

    def _stacks(self) -> Stacks[Any]:
        return stacked(self.components)

    def _means(self) -> Array:
        return self._stacks().collect(lambda line, _: line._mean())

    def _joined(self) -> JoinedMoments | None:
        if self.copula is None or self._moments is not None:
            return self._moments
        return JoinedMoments.of(self.components, self.copula)

    def _prepared(self, for_mean: bool = False) -> "Portfolio":
        return self if self._moments else _with_tables(self, for_mean)

    def _cov(self) -> Array:
        if joined := self._joined():
            return joined.cov
        return jnp.diag(self._stacks().collect(lambda line, _: line._var()))

    def _joint_cgf(self, t: Array) -> Array:
        if joined := self._joined():
            return joined.cgf(t)
        return self._stacks().collect(lambda line, i: line._cgf(t[i])).sum()

    def _doubt_of_moment(self, order: Any) -> Any:
        doubt = self._stacks().collect(lambda line, _: line._doubt_of_moment(order)).max()
        joined = self._joined() if isinstance(order, float) and order == 2 else None
        return jnp.maximum(doubt, joined.doubt_of_cov) if joined else doubt

    def _doubt_of_cgf(self, t: Array) -> Any:
        doubt = self._stacks().collect(lambda line, _: line._doubt_of_cgf(t)).max()
        if joined := lax.stop_gradient(self._joined()):
            return jnp.maximum(
                doubt, joined.doubt_of_cgf(jnp.full(len(self.lines), lax.stop_gradient(t)))
            )
        return doubt

    def _ceiling(self) -> float:
        if self.copula is None or not all(isinstance(x, WithAtoms) for x in self.components):
            return np.inf
        return float(_sum_of_largest(self.components))

    def _tail_index(self) -> Array:
        return self._stacks().collect(lambda line, _: line._tail_index()).min()

    def _atom_amounts(self, least: float) -> np.ndarray:
        return np.concatenate([line._atom_amounts(least) for line in self.components])

    def _with_components(self, components: Sequence[Loss]) -> "Portfolio":
        return with_fields(self, components=tuple(components))

    def _with_claims(self, change: Callable[[Loss], Loss]) -> "Portfolio":
        if self.copula is not None:
            raise ValueError(f"a copula joins these lines, so {NO_CLOSED_FORM}")
        return self._with_components([line._with_claims(change) for line in self.components])

    def _as_count(self) -> "Portfolio":
        def as_count(name: Hashable, line: Loss) -> Loss:
            if not isinstance(line, Countable | CountVector):
                raise TypeError(
                    f"line {name!r} must be a count, such as Poisson(3), got {line!r:.80}"
                )
            return line._as_count()

        return self._with_components(list(map(as_count, self.lines, self.components)))

    def _for_pgf(self) -> tuple[Any, Array | None]:
        if self.copula is None:
            return self, None
        counts = JoinedCounts.of(self._stacks(), self.copula)
        return counts, counts.error

    def _joint_pgf1p(self, w: Array) -> Array:
        if self.copula is not None:
            counts = JoinedCounts.of(self._stacks(), self.copula)
            return nan_where(counts.error > 1e-6, counts._joint_pgf1p(w))
        times_line = lambda product, line, i: product * line._pgf1p(w[i])
        return self._stacks().fold(times_line, jnp.ones_like(w[0]))

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        if self.copula is not None:
            return joined_form(self._stacks(), self.copula, step, size, rule)
        return _IndependentForm(self._stacks().map(lambda line: on_grid(line, step, size, rule)))

    def _line_sampler(self) -> Sampler:
        if self.copula is not None:
            copula = refuse_gradient(self.copula, JUMPING_FRAILTIES)
            return Partial(
                sampling.draw_joined, copula, self._stacks().map(quantile_function).merged()
            )
        return Partial(sampling.draw_independent, self._stacks().map(lambda line: line._sampler()))

    def _tail_line_sampler(self) -> TailSampler:
        if self.copula is not None:
            copula = refuse_gradient(self.copula, JUMPING_FRAILTIES)
            return Partial(
                sampling.boost_joined, copula, self._stacks().map(quantile_function).merged()
            )
        return Partial(
            sampling.boost_independent, self._stacks().map(lambda line: line._tail_sampler())
        )

    def _tail_sampler(self) -> TailSampler:
        return Partial(sampling.boost_total, self._tail_line_sampler())

    def _draws_per_path(self) -> Array:
        if self.copula is not None:
            return jnp.asarray(4.0 * len(self.lines))
        return self._stacks().collect(lambda line, _: line._draws_per_path()).sum()


@remembered
def _with_tables(book: Portfolio, for_mean: bool) -> Portfolio:
    # Under tracing the lines build their own tables once they are stacked.
    prepare = (lambda line: line._prepared(for_mean)) if is_concrete(book) else lambda line: line
    lines = tuple(map(prepare, book.components))
    moments = None if book.copula is None or for_mean else JoinedMoments.of(lines, book.copula)
    return with_fields(book, components=lines, _moments=moments)


@stage
def _sum_of_largest(lines: Sequence[Loss]) -> Array:
    largest = lambda line, _: line._quantile(jnp.ones(()), jnp.asarray(1e-18))
    return stacked(lines).collect(largest).sum()


@final
class _IndependentForm(GridForm):
    lines: Stacks[GridForm]

    def transform(self, read: Reader, marks: Array | None) -> Array:
        def times_line(product: Array, line: GridForm, i: Array) -> Array:
            return product * line.total_transform(read, None if marks is None else marks[i])

        points = jax.eval_shape(lambda line: line.total_transform(read, None), self.lines.first())
        return self.lines.fold(times_line, jnp.ones(points.shape, points.dtype))

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        return self.lines.collect(lambda line, _: line.line_sums(read).sum())

    def recurse(self) -> Array:
        size = self.lattices()[0].survival.shape[-1]
        nothing = jnp.zeros(size).at[0].set(1.0)
        return self.lines.fold(lambda total, line, _: convolve(total, line.recurse()), nothing)

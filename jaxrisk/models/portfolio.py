"""Several lines of business, and their total."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrisk.distributions.count_base import Countable
from jaxrisk.distributions.discrete import padded_alike
from jaxrisk.distributions.loss import Loss, Sampler, as_loss
from jaxrisk.lattice.form import GridForm, Lattice, Reader
from jaxrisk.lattice.recursions import convolve
from jaxrisk.lattice.rounding import Rule, on_grid
from jaxrisk.models.base import numbered_lines
from jaxrisk.models.count_vector import CountVector
from jaxrisk.numerics.batching import Stacks
from jaxrisk.numerics.streams import Stream


@final
class Portfolio(CountVector):
    """Independent lines, each the total of a distribution or a model.

    Args:
        lines: a dict from names to lines, or a list, whose lines are named "line 0", "line 1", ...

    Attributes:
        lines: the names, in the order given.
        components: the distributions and models, in the same order.

    >>> from jaxrisk import Exponential, Poisson
    >>> print(Portfolio({"fire": Exponential(0.5), "theft": Poisson(3)}).means())
    [2. 3.]
    """

    components: tuple[Loss, ...]
    _names: tuple[Hashable, ...] = eqx.field(static=True)

    def __init__(self, lines: Mapping[Any, Loss] | Sequence[Loss]) -> None:
        if isinstance(lines, Sequence):
            lines = dict(zip(numbered_lines(len(lines)), lines, strict=True))
        if not isinstance(lines, Mapping):
            raise TypeError(f"Portfolio's lines must be a dict or a list, got {lines!r:.80}")
        if not lines:
            raise ValueError("Portfolio's lines are empty; it needs at least one")
        self.components = tuple(as_loss(f"line {name!r}", line) for name, line in lines.items())
        self._names = tuple(lines)

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return self._names

    def __repr__(self) -> str:
        return f"Portfolio({dict(zip(self.lines, self.components, strict=True))})"

    def _stacks(self) -> Stacks[Any]:
        return Stacks.of(padded_alike(self.components))

    def _means(self) -> Array:
        return self._stacks().collect(lambda line, _: line._mean())

    def _cov(self) -> Array:
        return jnp.diag(self._stacks().collect(lambda line, _: line._var()))

    def _joint_cgf(self, t: Array) -> Array:
        return self._stacks().collect(lambda line, i: line._cgf(t[i])).sum()

    def _tail_index(self) -> Array:
        return self._stacks().collect(lambda line, _: line._tail_index()).min()

    def _atom_amounts(self) -> np.ndarray:
        return np.concatenate([line._atom_amounts() for line in self.components])

    def _with_components(self, components: Sequence[Loss]) -> "Portfolio":
        return eqx.tree_at(lambda book: book.components, self, tuple(components))

    def _with_claims(self, change: Callable[[Loss], Loss]) -> "Portfolio":
        return self._with_components([line._with_claims(change) for line in self.components])

    def _as_count(self) -> "Portfolio":
        def as_count(name: Hashable, line: Loss) -> Loss:
            if not isinstance(line, Countable | CountVector):
                raise TypeError(
                    f"line {name!r} must be a count, such as Poisson(3), got {line!r:.80}"
                )
            return line._as_count()

        return self._with_components(list(map(as_count, self.lines, self.components)))

    def _joint_pgf1p(self, w: Array) -> Array:
        times_line = lambda product, line, i: product * line._pgf1p(w[i])
        return self._stacks().fold(times_line, jnp.ones_like(w[0]))

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        return _IndependentForm(self._stacks().map(lambda line: on_grid(line, step, size, rule)))

    def _line_sampler(self) -> Sampler:
        return Partial(_draw, self._stacks().map(lambda line: line._sampler()))


def _draw(samplers: Stacks[Sampler], stream: Stream, n: int) -> Array:
    return samplers.collect(lambda sampler, i: sampler(stream.branch(i), n), in_turn=True)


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

"""The methods of every copula, built on the few that each kind supplies."""

from abc import abstractmethod
from collections.abc import Hashable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.copulas.elliptical.mehler import Mehler
from jaxrisk.copulas.frailty.mixture import Mixture, Query
from jaxrisk.copulas.pattern import Pattern
from jaxrisk.distributions.capability import Capability, require
from jaxrisk.distributions.loss import MAX_DRAWS
from jaxrisk.distributions.printable import Printable, Recipe, with_fields
from jaxrisk.distributions.scores import amounts_of
from jaxrisk.numerics.accuracy import Figure, compiled
from jaxrisk.numerics.checks import PROBABILITY, Floats, Numbers, as_floats, as_whole, named_columns
from jaxrisk.numerics.labels import Labels, column_labels, is_default, positions_of, row_labels
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.random.blocks import block_size, sample_rows
from jaxrisk.numerics.random.streams import Stream, as_key
from jaxrisk.numerics.special.logspace import Interval, LogTails, Tails
from jaxrisk.numerics.tracing import checked, holds_nan, known, nan_where, tangent_only, value_of
from jaxrisk.programs import on_device

MANY_FACTORS = (
    "the copula's correlation matrix has more than one factor, so its lines have no exact total, "
    "cgf or skewness; use simulate(model, key, paths)"
)


class MomentRules(NamedTuple):
    """What gives the moments of lines under a copula.

    Attributes:
        mixture: None for a copula that is no mixture, which may still have covariances.
        pairs: what gives those, if the mixture does not.
        infinite: for each pair of lines, whether their product has no mean.
    """

    mixture: Mixture | None
    pairs: Mehler | None
    infinite: Array


class Copula(Printable):
    """The joint law of uniform coordinates. A point `u` has them along its last axis.

    >>> from jaxrisk import Archimedean, Copula, Gumbel
    >>> copula = Archimedean(Gumbel(1), 2)
    >>> print(isinstance(copula, Copula), f"{copula.cdf([0.5, 0.4]):.4f}")
    True 0.2000
    """

    _is_all_chances: ClassVar[bool] = True
    _names: tuple[Hashable, ...] | None = eqx.field(static=True, default=None, init=False)

    @property
    def names(self) -> tuple[Hashable, ...] | None:
        """The columns' names, if it was built from a frame or fitted to one.

        A `Portfolio` with lines of these names, or a frame with these columns, is matched by name.
        """
        return self._names

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The number of coordinates."""

    def cdf(self, u: Numbers) -> Array:
        """P(U <= u), for one point or for each row of a matrix."""
        return _cdf(self, points_for(self, u))

    def logpdf(self, u: Numbers) -> Array:
        """The log of the density. On an edge of the cube it is the limit, which may be infinite."""
        u, copula = points_for(self, u), with_density(self)
        seen = known(u)
        is_inside = seen is not None and np.all((seen > 0) & (seen < 1))
        return _logpdf_inside(copula, u) if is_inside else _logpdf(copula, u)

    def pdf(self, u: Numbers) -> Array:
        """The density."""
        return jnp.exp(self.logpdf(u))

    def sample(self, key: Array, n: int) -> Array:
        """`n` draws, one row each, strictly inside the cube."""
        key, n = as_key(key), as_whole("n", n, 0, MAX_DRAWS)
        shape = self.dimension, block_size(self.dimension)
        return sample_rows(Partial(_draw_inside, self), False, key, n, *shape)

    def tau(self) -> Array:
        """The matrix of Kendall's tau for each pair of coordinates."""
        return _tau(self)

    def _cdf(self, levels: LogTails) -> Array:
        """Here and below, `levels` has a row for each coordinate and a column for each point."""
        return jnp.exp(self._log_box(Interval(LogTails.zeros_like(levels), levels)))

    @abstractmethod
    def _log_box(self, box: Interval) -> Array:
        """The log of the probability of each point's box, to its relative accuracy."""

    def _quick_cdf(self, levels: LogTails) -> Array | None:
        """The cdf to about 1e-6, or None if counting draws would be quicker."""
        return self._cdf(levels)

    @abstractmethod
    def _permuted(self, order: list[int]) -> Self:
        """The copula whose column i is this one's column `order[i]`."""

    @abstractmethod
    def _draw(self, stream: Stream, n: int) -> Tails: ...

    @abstractmethod
    def _draw_given(self, stream: Stream, columns: Array, levels: LogTails) -> Tails:
        """One draw for each of `columns`, given that the coordinate there has its level."""

    @abstractmethod
    def _tau(self) -> Array: ...

    @abstractmethod
    def _mixture(self, query: Query) -> Mixture:
        """The copula as a mixture of independent coordinates."""

    def _places(self) -> Floats | None:
        """A number for each column. Columns with the same number and law may share a row.

        It is None if the mixture needs each column's own transform.
        """
        return np.zeros(self.dimension) if self.dimension > 2 else np.arange(self.dimension)

    @abstractmethod
    def _ties_tails(self, upper: bool) -> Array:
        """For each pair of coordinates, whether its upper or lower tail coefficient is positive."""

    def _examined(self) -> Self:
        """With whatever its known numbers say of the programs that it needs."""
        return self

    def _moment_rules(self, levels: LogTails, tail_indices: Array) -> MomentRules:
        """For lines with these tails, which are cut into cells at these levels."""
        tied = self._ties_tails(upper=True)
        query = Query(levels, tail_depth(tail_indices.min(), tied.any()), for_moments=True)
        return MomentRules(self._mixture(query), None, tied & lack_a_product(tail_indices))

    def _recipe(self) -> Recipe:
        kind, arguments = super()._recipe()
        return kind, arguments if self._names is None else {**arguments, "names": self._names}

    def _named(self, names: Labels) -> Self:
        return with_fields(
            self, _names=None if names is None or is_default(names) else tuple(names)
        )


class CopulaDensity(Copula, Capability):
    """A copula that has a density, and so a likelihood."""

    _lack: ClassVar[str] = "no density, and so no likelihood"
    _error: ClassVar[type[Exception]] = ValueError
    _needs_parts: ClassVar[bool] = False

    @abstractmethod
    def _logpdf(self, levels: LogTails) -> Array: ...

    @abstractmethod
    def _cells(self, pattern: Pattern) -> Any:
        """The layout that `_log_cells` needs for observations with this pattern."""

    @abstractmethod
    def _log_cells(self, cells: Any, box: Interval) -> Array:
        """The log of the density at each observation's points, integrated over its intervals.

        A point is both ends of its side of the box.
        """

    @abstractmethod
    def _suits(self, pattern: Pattern) -> bool:
        """Whether `_log_cells` is exact and quick for such observations."""

    @abstractmethod
    def _pairs(self) -> "Stacks[CopulaDensity]":
        """The copula of each pair of columns, in the order of `itertools.combinations`."""

    def _row_cost(self) -> int:
        return 4 * self.dimension


def with_density(copula: Copula | None) -> CopulaDensity:
    return require(copula, CopulaDensity)


def in_order_of(lines: Labels, copula: Copula) -> Copula:
    """With its columns in the order of these names."""
    order = positions_of(lines, copula.names, "the lines and the copula's columns")
    return copula if order is None else copula._permuted(order)._named(lines)


def points_for(copula: Copula, u: Numbers) -> Array:
    labels = column_labels(u) or row_labels(u)
    order = positions_of(copula.names, labels, "the copula and the data")
    if isinstance(u, Mapping):
        u = np.column_stack(list(named_columns("u", u).values()))
    points = as_floats("u", u)
    points = points if order is None else points[..., order]
    if points.shape[-1:] != (copula.dimension,):
        raise ValueError(
            f"u must have {copula.dimension} columns, one for each of the copula's, "
            f"got shape {points.shape}"
        )

    def reason(place: int) -> str:
        row, column = divmod(place, copula.dimension)
        got = value_of(points).flat[place]
        return f"u must be in [0, 1], got {got:.15g} in row {row}, column {column}"

    return on_device(checked(points, ~PROBABILITY.holds(points), reason))


def levels_of(u: Array, floor: float = -1000.0) -> LogTails:
    """Points as `Copula`'s hidden methods take them."""
    columns = u.reshape(-1, u.shape[-1]).T
    return LogTails.of(columns, 1 - columns, floor)


def tail_depth(tail_index: Array, tied: Array | bool) -> Array:
    """Minus the log of the tail probability past which a second moment has nothing left."""
    depth = jnp.clip(20 / jnp.maximum(1 - 2 / lax.stop_gradient(tail_index), 0), 70, 300)
    return jnp.where(tied, depth, 36)


def lack_a_product(tail_indices: Array) -> Array:
    """For each pair of lines, whether their product has no mean if their tails are tied."""
    return 1 / tail_indices[:, None] + 1 / tail_indices >= 1


def _shaped(values: Array, u: Array) -> Figure:
    return Figure(nan_where(jnp.isnan(u).any(axis=-1), values.reshape(u.shape[:-1])))


@compiled
def _cdf(copula: Copula, u: Array) -> Figure:
    # An edge is taken from just inside, where the cdf has its slope.
    columns = u.reshape(-1, u.shape[-1]).T
    tails = (jnp.where(p == 0, tangent_only(p) + 1e-300, p) for p in (columns, 1 - columns))
    cdf = copula._cdf(LogTails.of(*tails))
    return _shaped(jnp.where((columns == 0).any(axis=0), tangent_only(cdf), cdf), u)


@compiled
def _logpdf_inside(copula: CopulaDensity, u: Array) -> Figure:
    return _shaped(copula._logpdf(levels_of(u)), u)


@compiled
def _logpdf(copula: CopulaDensity, u: Array) -> Figure:
    """An edge is approached to within exp(-1000). If going closer still matters, it diverges."""
    near = copula._logpdf(levels_of(u))
    held, points = lax.stop_gradient((copula, u))
    on_edge = ((points == 0) | (points == 1)).any(axis=-1).ravel()
    nearer = lax.cond(
        on_edge.any(),
        lambda: held._logpdf(levels_of(points, -2000.0)),
        lambda: jnp.zeros_like(near),
    )
    change = nearer - lax.stop_gradient(near)
    diverges = on_edge & (jnp.abs(change) > 1e-8)
    return _shaped(jnp.where(diverges, jnp.sign(change) * jnp.inf, near), u)


_tau = compiled(lambda copula: Figure(copula._tau()))


def _draw_inside(copula: Copula, stream: Stream, n: int) -> Array:
    draws = jnp.clip(amounts_of(copula)._draw(stream, n).lower, np.finfo(float).tiny, 1 - 2.0**-53)
    return nan_where(holds_nan(copula), draws)

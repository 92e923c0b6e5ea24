"""A copula turned over, so that its lower tail becomes its upper."""

from collections.abc import Hashable
from typing import Any, final

import equinox as eqx
from jax import Array

from jaxrisk.copulas.base import Copula, CopulaDensity, MomentRules, with_density
from jaxrisk.copulas.comonotone import Comonotone
from jaxrisk.copulas.elliptical.families import Elliptical
from jaxrisk.copulas.frailty.mixture import Mixture, Query
from jaxrisk.copulas.pattern import Pattern
from jaxrisk.distributions.printable import with_fields
from jaxrisk.numerics.checks import Floats
from jaxrisk.numerics.labels import Labels
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.logspace import Interval, LogTails, Tails

_MOST_CORNERS = 12  # columns


def _as_copula(x: object) -> Copula:
    if not isinstance(x, Copula):
        raise TypeError(
            f"Survival needs a copula such as Archimedean(Clayton(2), 3), got {x!r:.80}"
        )
    return x


@final
class Survival(CopulaDensity):
    """The law of 1 - U, where U has `copula`. Survival Clayton ties large losses together.

    >>> from jaxrisk import Archimedean, Clayton, Survival
    >>> print(f"{Survival(Archimedean(Clayton(1), 2)).logpdf([0.5, 0.5]):.4f}")
    0.1699
    """

    copula: Copula = eqx.field(converter=_as_copula)

    @property
    def dimension(self) -> int:
        return self.copula.dimension

    @property
    def names(self) -> tuple[Hashable, ...] | None:
        return self.copula.names

    def _cdf(self, levels: LogTails) -> Array:
        if _is_symmetric(self):
            return self.copula._cdf(levels)
        if self.dimension > _MOST_CORNERS:
            raise ValueError(
                f"the cdf of a Survival copula takes at most {_MOST_CORNERS} columns, "
                f"got {self.dimension}; estimate it from sample"
            )
        return super()._cdf(levels)

    def _log_box(self, box: Interval) -> Array:
        return self.copula._log_box(box.flipped())

    def _cells(self, pattern: Pattern) -> Any:
        return with_density(self.copula)._cells(pattern.flipped())

    def _log_cells(self, cells: Any, box: Interval) -> Array:
        return with_density(self.copula)._log_cells(cells, box.flipped())

    def _suits(self, pattern: Pattern) -> bool:
        return with_density(self.copula)._suits(pattern.flipped())

    def _pairs(self) -> Stacks[CopulaDensity]:
        pairs = with_density(self.copula)._pairs()
        return Stacks(tuple(with_fields(self, copula=x) for x in pairs.groups), pairs.positions)

    def _quick_cdf(self, levels: LogTails) -> Array | None:
        turned = self.copula._quick_cdf(levels.flipped()) if self.dimension == 2 else None
        return None if turned is None else turned + levels.lower.sum(axis=0) - 1

    def _permuted(self, order: list[int]) -> "Survival":
        return Survival(self.copula._permuted(order))

    def _named(self, names: Labels) -> "Survival":
        return Survival(self.copula._named(names))

    def _logpdf(self, levels: LogTails) -> Array:
        return with_density(self.copula)._logpdf(levels.flipped())

    def _row_cost(self) -> int:
        return with_density(self.copula)._row_cost()

    def _draw(self, stream: Stream, n: int) -> Tails:
        return Tails(*self.copula._draw(stream, n)[::-1])

    def _draw_given(self, stream: Stream, columns: Array, levels: LogTails) -> Tails:
        return Tails(*self.copula._draw_given(stream, columns, levels.flipped())[::-1])

    def _tau(self) -> Array:
        return self.copula._tau()

    def _mixture(self, query: Query) -> Mixture:
        return self.copula._mixture(query._replace(turned=not query.turned))

    def _places(self) -> Floats | None:
        return self.copula._places()

    def _examined(self) -> "Survival":
        return self if (examined := self.copula._examined()) is self.copula else Survival(examined)

    def _moment_rules(self, levels: LogTails, tail_indices: Array) -> MomentRules:
        alike = self.copula if _is_symmetric(self) else super()
        return alike._moment_rules(levels, tail_indices)

    def _ties_tails(self, upper: bool) -> Array:
        return self.copula._ties_tails(not upper)


def _upright(copula: Copula) -> Copula:
    return _upright(copula.copula) if isinstance(copula, Survival) else copula


def _is_symmetric(copula: Copula) -> bool:
    """Whether 1 - U has the same law."""
    return isinstance(_upright(copula), Comonotone | Elliptical)


def is_comonotone(copula: Copula) -> bool:
    return isinstance(_upright(copula), Comonotone)

"""The least work that lines under a copula need on one grid, if their numbers are known.

Lines with the same law are rounded and transformed once. Many short lines are rounded on a short
grid, and added up by `lattice/short_sums.py`. Either way the total is the same, to rounding.
"""

import math
from collections.abc import Hashable, Sequence
from itertools import zip_longest
from operator import itemgetter
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxrisk.copulas.base import Copula
from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.loss import ExactLoss, Loss
from jaxrisk.distributions.scores import on_bounds
from jaxrisk.distributions.tables.discrete import stacked, with_lists_padded
from jaxrisk.lattice.discretization import NO_MASS, ON_GRID
from jaxrisk.lattice.form import GridForm, Rule, WithGridForm
from jaxrisk.models.portfolio.grid_forms import joined_form
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.tracing import as_known, known
from jaxrisk.programs import stage

_MANY = 16  # fewer lines do not repay the programs that add short ones
_PASSES = 16  # about how often `short_sums` goes over each point


@final
class LaidOut(WithGridForm):
    """The arguments of `joined_form`, which stand for a portfolio on one grid."""

    lines: Stacks[ExactLoss]
    copula: Copula
    kinds: Any
    points: int | None = eqx.field(static=True)

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        return joined_form(self.lines, self.copula, step, size, rule, self.kinds, self.points)


class Census(NamedTuple):
    """What is known of the lines for any grid.

    Attributes:
        kinds: which of the `distinct` lines each one is. It is None if few are alike.
    """

    distinct: Stacks[ExactLoss]
    kinds: np.ndarray | None

    @staticmethod
    def of(lines: Sequence[ExactLoss], copula: Copula) -> "Census | None":
        """Duplicates must stay alike, so lines or places that have derivatives have none."""
        if (places := copula._places()) is None:
            return None
        if any(isinstance(x, Tracer) for x in jax.tree.leaves((lines, places))):
            return Census(stacked(lines), None)
        kept, kinds = alike(lines, np.asarray(places).tolist())
        if 2 * len(kept) > len(lines):
            kept, kinds = range(len(lines)), None
        # NumPy stacks them with no program.
        in_numpy = lambda x: (
            np.asarray(x) if isinstance(x, Array) and not isinstance(x, Tracer) else x
        )
        return Census(
            Stacks.of(jax.tree.map(in_numpy, with_lists_padded([lines[i] for i in kept]))), kinds
        )

    def quantiles(self, upper: float) -> np.ndarray | None:
        """What each line exceeds with that chance, if it is known with no table."""
        held = as_known(self.distinct)
        if held is None or not all(isinstance(group, Distribution) for group in held.groups):
            return None
        # A chance of zero has a slope, at amounts that the line does not yet reach.
        if held is not self.distinct and any(np.any(x) for x in on_bounds(held)):
            return None
        return np.asarray(_quantiles(held, upper))[np.s_[:] if self.kinds is None else self.kinds]

    def laid_out(self, copula: Copula, step: Array, size: int) -> LaidOut | None:
        """None if there is nothing to gain."""
        lines, distinct = copula.dimension, len(self.distinct)
        largest, held = self.quantiles(NO_MASS) if distinct >= _MANY else None, known(step)
        if largest is not None and held is not None and (top := largest.max() / held) < size:
            points = 1 << max(math.ceil(top * (1 - ON_GRID)), 1).bit_length()
            if _PASSES * lines * points < distinct * size:
                return LaidOut(self._all_lines(), copula, None, points)
        return None if self.kinds is None else LaidOut(self.distinct, copula, self.kinds, None)

    def _all_lines(self) -> Stacks[ExactLoss]:
        if self.kinds is None:
            return self.distinct
        groups, positions = [], []
        for group, places in zip(self.distinct.groups, self.distinct.positions, strict=True):
            columns = np.flatnonzero(np.isin(self.kinds, places))
            groups.append(
                jax.tree.map(itemgetter(np.searchsorted(places, self.kinds[columns])), group)
            )
            positions.append(tuple(columns.tolist()))
        return Stacks(tuple(groups), tuple(positions))


def alike(
    lines: Sequence[Loss | None], places: Sequence[Hashable] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of lines with the same numbers and place, and each line's set."""
    seen: dict[Hashable, int] = {}
    keys = zip_longest(map(_contents, lines), places)
    return np.unique([seen.setdefault(key, i) for i, key in enumerate(keys)], return_inverse=True)


def _contents(line: Loss | None) -> Hashable:
    leaves, structure = jax.tree.flatten(line)
    return structure, *(
        (x.shape, np.asarray(x).tobytes()) if eqx.is_array(x) else x for x in leaves
    )


@stage
def _quantiles(lines: Stacks[Distribution], upper: Array) -> Array:
    return lines.collect(lambda line, _: line._quantile(1 - upper, upper))

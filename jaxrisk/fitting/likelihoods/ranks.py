"""The likelihood of a copula from the ranks of raw columns.

A value that occurs once is a point, and a tied one is an interval of levels. Where the mass of a
whole row is out of reach, the likelihoods of all the pairs are added, each over d - 1.

The ranks are estimates too. So a row's influence on the score includes how it moves the levels of
all the others (Genest, Ghoudi and Rivest 1995).
"""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.archimedean.corners import Corners
from jaxrisk.copulas.base import Copula, CopulaDensity
from jaxrisk.copulas.pattern import Pattern
from jaxrisk.fitting.copula_starts import copula_start
from jaxrisk.fitting.likelihoods.base import Likelihood, Options, fingerprint, weighted_total
from jaxrisk.fitting.ranks.table import RankTable, raw_columns
from jaxrisk.numerics.checks import Floats
from jaxrisk.numerics.labels import DataFrame
from jaxrisk.numerics.loops.chunking import sum_by_chunks
from jaxrisk.numerics.loops.padding import stacked_alike, with_spare
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.special.logspace import LOG_IMPOSSIBLE, Interval, LogTails
from jaxrisk.numerics.tracing import require_concrete
from jaxrisk.programs import on_device, stage


class _Rows(NamedTuple):
    """The distinct rows of some columns. There are no `cells` if no column has a tie."""

    values: Floats
    weights: Any
    cells: Any

    def loglik(self, copula: CopulaDensity, ends: Array) -> Array:
        levels = lambda u: LogTails.of(u, 1 - u, LOG_IMPOSSIBLE)
        if self.cells is None:
            of_chunk = lambda copula, weights, u: weighted_total(weights, copula._logpdf(levels(u)))
            points = ends[1, self.values]
            return sum_by_chunks(of_chunk, copula, copula._row_cost(), self.weights, points)
        box = Interval(*levels(ends).at(np.s_[:, self.values]).rows())
        return weighted_total(self.weights, copula._log_cells(self.cells, box))

    def with_slopes(
        self, copula: CopulaDensity, ends: Array
    ) -> tuple[Array, tuple[CopulaDensity, Array, Array]]:
        """`loglik`, and its slopes in the copula, the weights and the levels."""
        loglik = lambda copula, weights, ends: self._replace(weights=weights).loglik(copula, ends)
        return jax.value_and_grad(loglik, (0, 1, 2))(copula, self.weights, ends)

    def of_pair(self, position: Array) -> "_Rows":
        return jax.tree.map(lambda x: x[position], self)


@final
class RankLikelihood(Likelihood):
    """`values` and `weights` are those of the `RankTable`. By pairs, the `rows` are a stack."""

    values: Floats
    weights: Any
    ends: Any
    rows: _Rows
    method: str = eqx.field(static=True)
    is_hasty: bool = eqx.field(static=True)

    @staticmethod
    def of(copula: CopulaDensity, data: DataFrame, options: Options) -> "RankLikelihood":
        if options.ranks not in (True, "pairs"):
            raise ValueError(f"ranks must be True, False or 'pairs', got {options.ranks!r:.80}")
        columns = raw_columns(data, copula.names)
        if len(columns) != copula.dimension:
            raise ValueError(
                f"the data must have {copula.dimension} columns, one for each of the copula's, "
                f"got {len(columns)}"
            )
        weights = options.row_weights(columns.shape[1])
        require_concrete(weights, "ranks depend on the weights, so those cannot be traced")
        if not (weights := np.asarray(weights)).any():
            raise ValueError("the weights are all zero, so there is nothing to fit")
        table = RankTable.of(columns[:, weights > 0], weights[weights > 0])
        whole = _pattern(table.pattern(), table.distinct_rows(tuple(range(len(columns))))[0])
        by_pairs = len(columns) > 2 and (options.ranks == "pairs" or not copula._suits(whole))
        method = "pairs" if by_pairs else "ranks"
        return jax.tree.map(on_device, RankLikelihood.of_table(copula, table, method))

    @staticmethod
    def of_table(
        copula: CopulaDensity, table: RankTable, method: str, is_hasty: bool = False
    ) -> "RankLikelihood":
        parts, flags = _parts(len(table.values), method), table.pattern()
        tied = np.count_nonzero(np.add.reduceat(table.is_tied, table.starts))
        room = min(tied, len(parts[0])), bool(flags.is_narrow.any())
        flags = flags._replace(room=room, is_hasty=is_hasty)

        def rows_of(columns: tuple[int, ...]) -> _Rows:
            values, kinds = table.distinct_rows(columns)
            cells = copula._cells(_pattern(flags, values)) if tied else None
            weights = with_spare(np.bincount(kinds, table.weights), 0.0, 64)
            return _Rows(with_spare(values.astype(np.int32), least=64), weights, cells)

        rows = list(map(rows_of, parts))
        return RankLikelihood(
            with_spare(table.values.astype(np.int32), least=64),
            with_spare(table.weights, 0.0, 64),
            with_spare(table.ends(), least=64),
            stacked_alike(rows) if method == "pairs" else rows[0],
            method,
            is_hasty,
        )

    def __call__(self, model: CopulaDensity) -> Array:
        return _loglik(model, self)

    def _sum(self, model: CopulaDensity) -> Array:
        if self.method != "pairs":
            return self.rows.loglik(model, self.ends)
        of_pair = lambda pair, i: self.rows.of_pair(i).loglik(pair, self.ends)
        return model._pairs().collect(of_pair, in_turn=True).sum() / (len(self.values) - 1)

    def in_turn(self, model: CopulaDensity) -> list[Likelihood]:
        if not isinstance(self.rows.cells, Corners):  # no other layout has a hasty form
            return [self]
        return [
            jax.tree.map(on_device, self.of_table(model, self.table(), self.method, True)),
            self,
        ]

    def table(self) -> RankTable:
        used = np.asarray(self.weights) > 0
        return RankTable.of(np.asarray(self.values)[:, used], np.asarray(self.weights)[used])

    def start(self, model: Copula) -> Copula:
        return copula_start(model, self.table().mid_ranks().T)

    def check_fits(self, model: CopulaDensity) -> None:
        for column, values in enumerate(self.table().values):
            if values.min() == values.max():
                name = column if model.names is None else model.names[column]
                raise ValueError(f"column {name!r} has only one value, so it shows no dependence")

    def fingerprint(self, model: CopulaDensity) -> list[float]:
        table = self.table()
        return fingerprint(table.weights, *np.vstack(list(table.ends()[:, table.values])))

    def row_influences(self, models: Iterable[CopulaDensity]) -> tuple[np.ndarray, np.ndarray]:
        table = self.table()
        kinds = [table.distinct_rows(x)[1] for x in _parts(len(table.values), self.method)]

        def under(model: CopulaDensity) -> np.ndarray:
            logs, slopes = jax.device_get(_with_slopes(model, self)[1][1:])
            of_rows = np.take_along_axis(np.atleast_2d(logs), np.array(kinds), 1).sum(axis=0)
            return of_rows + table.through_levels(slopes)

        return np.array(list(map(under, models))), table.weights


@stage
def _with_slopes(model: CopulaDensity, data: RankLikelihood) -> Any:
    """Also in the rows' weights and in the levels, so that the errors need no second program."""
    if data.method != "pairs":
        return data.rows.with_slopes(model, data.ends)

    # JAX's reverse pass over this loop would store every step of every pair.
    def add_pair(sums: Any, numbered: tuple[CopulaDensity, Array]) -> tuple[Any, Any]:
        (total, logs, by_level), (pair, i) = sums, numbered
        value, (slopes, own_logs, own_by_level) = data.rows.of_pair(i).with_slopes(pair, data.ends)
        return (total + value, logs.at[i].set(own_logs), by_level + own_by_level), slopes

    pairs, pull = jax.vjp(lambda model: model._pairs(), model)
    sums, groups = (jnp.zeros(()), jnp.zeros_like(data.rows.weights), jnp.zeros_like(data.ends)), []
    for numbered in pairs.numbered():
        sums, slopes = lax.scan(add_pair, sums, numbered)
        groups.append(slopes)
    found = sums[0], (*pull(Stacks(tuple(groups), pairs.positions)), *sums[1:])
    return jax.tree.map(lambda x: x / (len(data.values) - 1), found)


_loglik = jax.custom_jvp(lambda model, data: data._sum(model))


@_loglik.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, (slopes, *_) = _with_slopes(*primals)
    return value, sum(jax.tree.leaves(jax.tree.map(jnp.vdot, slopes, tangents[0])), jnp.zeros(()))


def _parts(dimension: int, method: str) -> list[tuple[int, ...]]:
    return list(itertools.combinations(range(dimension), 2 if method == "pairs" else dimension))


def _pattern(flags: Pattern, values: np.ndarray) -> Pattern:
    return flags.changed(lambda flag: with_spare(flag[values], least=64))

"""The exact side of a portfolio whose entries keep their own lines.

A copula ties only the entries' totals. Given its total, an entry's lines have their own law, so to
first order line j of entry i may be replaced by E[X_ij | X_i].
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxrisk.distributions.capability import NeedsSimulation
from jaxrisk.distributions.importance_sampling import TailSampler
from jaxrisk.distributions.loss import ClaimChange, Loss, Sampler, WithClaims
from jaxrisk.distributions.printable import Recipe, with_fields
from jaxrisk.distributions.tables.discrete import stacked
from jaxrisk.lattice.discretization import on_grid
from jaxrisk.lattice.form import GridForm, Lattice, Reader, Rule, SameTotal
from jaxrisk.lattice.tabulate import tabulate
from jaxrisk.models.base import ExactModel, LineMoments, Model, as_exact_model, as_model
from jaxrisk.models.derived.exact_scaling import exactly_scaled
from jaxrisk.models.lines import Factors, Names, as_the_means, spans_of
from jaxrisk.models.multiscale_table import MultiscaleTable, line_shares
from jaxrisk.models.portfolio.independent import IndependentForm
from jaxrisk.models.portfolio.moments import JoinedMoments
from jaxrisk.models.restated import Restated
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.roots import searchsorted
from jaxrisk.numerics.tracing import refuse_gradient
from jaxrisk.programs import remembered, stage


@final
class ByLine(Restated, WithClaims):
    """`book` has a line for each entry."""

    book: Any
    names: Names = eqx.field(static=True)
    _inner: "_InnerMoments | None" = None

    @property
    def lines(self) -> Names:
        return self.names

    def _whole(self) -> Any:
        return with_fields(self.book, by_line=True)

    def __repr__(self) -> str:
        return repr(self._whole())

    def _recipe(self) -> Recipe:
        return self._whole()._recipe()

    def _model(self) -> LineMoments:
        return self.book

    def _entries(self) -> Stacks[ExactModel]:
        return stacked(list(map(as_model, self.book.components)))

    def _line_sampler(self) -> Sampler:
        return self._whole()._line_sampler()

    def _tail_line_sampler(self) -> TailSampler:
        return self._whole()._tail_line_sampler()

    def _part(self, lines: tuple[int, ...]) -> Loss | None:
        return self._whole()._part(lines)

    def _map_claims(self, change: ClaimChange, independent: bool) -> Model:
        return self.book._map_claims(change, independent)

    def _scaled_lines(self, factors: Factors) -> "ByLine | None":
        by_entry = [factors.of_lines(span) for span in spans_of(self.book.components)]
        if self.book.copula and any(len(set(x.chosen)) > 1 for x in by_entry):
            return None
        return ByLine(
            self.book._with_components(list(map(exactly_scaled, self.book.components, by_entry))),
            self.names,
        )

    def _prepared(self, for_mean: bool = False) -> "ByLine":
        book = self.book._prepared(for_mean)
        if for_mean or self._inner or not book.copula:
            return with_fields(self, book=book)
        return ByLine(book, self.names, _inner(self))

    def _means(self) -> Array:
        return self._entries().rows(lambda entry, _: entry._means())

    def _cov(self) -> Array:
        if self.book.copula:
            raise NeedsSimulation(
                "lines within a copula's entries have no exact covariance matrix; take that of "
                "grouped(0) or of model.sample(key, n), or allocate StdDev"
            )
        return block_diag(*(as_exact_model(entry)._cov() for entry in self.book.components))

    def _cov_with_total(self) -> Array:
        within = self._entries().rows(lambda entry, _: entry._cov_with_total())
        return within + (self._inner or _inner(self)).with_others if self.book.copula else within

    def _joint_cgf(self, t: Array) -> Figure:
        """Under a copula it holds where the entries of `t` are equal, and to first order there."""
        of_entry = lambda entry, i: entry._joint_cgf(_own(t, self._starts(), i, len(entry.lines)))
        of_entries = self._entries().collect(of_entry, in_turn=True)
        if not self.book.copula:
            return of_entries.map(jnp.sum)
        shares, owners = (self._inner or _inner(self)).shares, _owners(self.book.components)
        by_cell = jax.ops.segment_sum(t[:, None] * shares, owners, len(self.book.lines))
        return self.book._joined().cgf_from(of_entries, by_cell)

    def _even_cgf(self, t: Array) -> Figure:
        return self._joint_cgf(t)

    def _starts(self) -> tuple[int, ...]:
        return tuple(span.start for span in spans_of(self.book.components))

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        if not self.book.copula:
            return _SideBySide(
                self._entries().map(lambda x: on_grid(x, step, size, rule)), self._starts()
            )
        owners = tuple(_owners(self.book.components).tolist())
        form = self.book._on_grid(step, size, rule)
        return _WithinTotals(form, self._entries(), self._means(), owners, rule)


def _own(x: Array, starts: tuple[int, ...], entry: Array, lines: int) -> Array:
    return lax.dynamic_slice_in_dim(x, jnp.array(starts)[entry], lines)


def _owners(entries: Sequence[Loss]) -> np.ndarray:
    """Each line's entry."""
    return np.repeat(np.arange(len(entries)), list(map(len, spans_of(entries))))


class _InnerMoments(NamedTuple):
    """Each line's share of each cell of its entry, and its covariance with the other entries."""

    shares: Array
    with_others: Array


@remembered
def _inner(model: ByLine) -> _InnerMoments:
    joined = model.book._prepared()._joined()
    owners = _owners(model.book.components)
    return _inner_of(list(map(as_model, model.book.components)), joined, owners)


@stage(runs="once")
def _inner_of(entries: list[ExactModel], joined: JoinedMoments, owners: Array) -> _InnerMoments:
    amounts = joined.cells.means

    def of_entry(entry: ExactModel, i: Array) -> tuple[Array, Array]:
        if len(entry.lines) == 1:
            return jnp.ones((1, amounts.shape[1])), entry._means()
        rows = searchsorted(
            MultiscaleTable.of(entry).rows.values[:-1], amounts[i] * (1 + 1e-9), "right"
        )
        return line_shares(entry)[jnp.maximum(rows - 1, 0)].T, entry._means()

    shares, means = stacked(entries).rows(of_entry)
    with_others = lambda x: joined.cov_with_others(x[0], x[1] * amounts[x[0]] - x[2])
    return _InnerMoments(shares, lax.map(with_others, (owners, shares, means)))


@final
class _SideBySide(IndependentForm):
    """Independent entries, whose lines start at these places."""

    starts: tuple[int, ...] = eqx.field(static=True)

    def transform(self, read: Reader, marks: Array | None) -> Array:
        if marks is None:
            return super().transform(read, None)

        def times_entry(product: Array, entry: GridForm, i: Array) -> Array:
            lines = len(jax.eval_shape(entry.means))
            return product * entry.transform(read, _own(marks, self.starts, i, lines))

        return self.lines.fold(
            times_entry, jnp.ones_like(jax.eval_shape(lambda: self.transform(read, None)))
        )

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        return self.lines.rows(lambda entry, _: entry.line_sums(read))


@final
class _WithinTotals(SameTotal):
    """Entries under a copula. Each is split by line only when that is read."""

    form: Any
    entries: Stacks[ExactModel]
    line_means: Array
    owners: tuple[int, ...] = eqx.field(static=True)
    rule: Rule = eqx.field(static=True)

    def transform(self, read: Reader, marks: Array | None) -> Array:
        if marks is None:
            return self.form.transform(read, None)
        joined = self.form.form
        step, (count, size) = joined.laws.step[0], joined.laws.survival.shape

        def shares_of(entry: ExactModel, _: Array) -> Array:
            if len(entry.lines) == 1:
                return jnp.ones((1, size))
            parts = tabulate(entry, step, size, self.rule, "fft").parts()[:-1].T
            return ratio(parts, parts.sum(axis=0), 1 / len(parts))

        shares = self.entries.rows(shares_of)
        weights = jax.ops.segment_sum(marks[:, None] * shares, np.array(self.owners), count)
        reason = "the shares of lines within a copula's entries have no slope in an atom's amount"
        laws = with_fields(joined.laws, drift=refuse_gradient(joined.laws.drift, reason))
        joined = with_fields(joined, laws=laws)
        return joined.weighed(weights).transform(read, jnp.ones(count))

    def total_transform(self, read: Reader, mark: Array | None) -> Array:
        return self.form.total_transform(read, mark)

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        sums, owners = self.form.line_sums(read), np.array(self.owners)
        by_entry = (as_the_means(x, self.line_means[owners == i]) for i, x in enumerate(sums))
        return jnp.concatenate(list(by_entry))

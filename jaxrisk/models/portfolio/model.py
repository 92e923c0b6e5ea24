"""Several lines of business, and their total."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from operator import is_not
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.copulas.base import Copula, in_order_of
from jaxrisk.distributions.base import WithAtoms
from jaxrisk.distributions.capability import NeedsSimulation, restated
from jaxrisk.distributions.counts.base import Countable
from jaxrisk.distributions.loss import (
    ClaimChange,
    ExactLoss,
    Loss,
    WithClaims,
    as_loss,
    map_claims,
    planned,
    without_shifts,
)
from jaxrisk.distributions.printable import Recipe, with_fields
from jaxrisk.distributions.tables.base import with_lines
from jaxrisk.distributions.tables.discrete import stacked
from jaxrisk.lattice.discretization import comonotone_quantile, laid_out, on_grid
from jaxrisk.lattice.form import GridForm, Rule
from jaxrisk.lattice.many_claims import MANY_CLAIMS, count_claims
from jaxrisk.models.base import Model, regrouped
from jaxrisk.models.count_vector import CountVector, JointPgf
from jaxrisk.models.derived.exact_scaling import exactly_scaled
from jaxrisk.models.events.claim_table import ramped
from jaxrisk.models.lines import Factors, Grouping, inner_names, numbered_lines, spans_of
from jaxrisk.models.portfolio.by_line import ByLine
from jaxrisk.models.portfolio.grid_forms import JoinedCounts, joined_form
from jaxrisk.models.portfolio.independent import IndependentForm
from jaxrisk.models.portfolio.layout import Census, LaidOut
from jaxrisk.models.portfolio.moments import JoinedMoments
from jaxrisk.models.portfolio.sampling import Joined
from jaxrisk.models.years.claims import Relabel
from jaxrisk.models.years.plans import (
    Ask,
    Independent,
    Plan,
    Planned,
    as_asked,
    joined_plan,
    plan_of,
)
from jaxrisk.models.years.pools import Pool
from jaxrisk.numerics.accuracy import NO_DOUBT, Figure, worst
from jaxrisk.numerics.checks import not_a_model
from jaxrisk.numerics.labels import as_names
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.printing import lines_as_html
from jaxrisk.numerics.tracing import known, nan_where
from jaxrisk.programs import is_concrete, remembered, stage


@final
class Portfolio(Planned, CountVector, WithClaims):
    """Several lines, each the total of a distribution or a model.

    S = X_1 + ... + X_d. Under a copula C, the joint cdf is C(F_1(x_1), ..., F_d(x_d)).

    Args:
        lines: a dict from names to lines, or a list, whose lines are named "line 0", "line 1", ...
        copula: joins the lines, its column i to line i, or by name if its columns have the
            lines' names. With None they are independent.
        by_line: whether each entry keeps its own lines, named by flat tuples such as
            ("fire", "large"), or ("motor",) for an entry of one line. A copula still ties the
            entries' totals.

    Attributes:
        lines: the names, in the order given.
        components: the distributions and models, in the same order.

    >>> from jaxrisk import Exponential, Poisson, Portfolio
    >>> print(Portfolio({"fire": Exponential(0.5), "theft": Poisson(3)}).means())
    [2. 3.]
    """

    components: tuple[Any, ...]
    copula: Copula | None
    by_line: bool = eqx.field(static=True)
    _names: tuple[Hashable, ...] = eqx.field(static=True)
    _moments: JoinedMoments | None

    def __init__(
        self,
        lines: Mapping[Any, Loss] | Sequence[Loss],
        copula: Copula | None = None,
        *,
        by_line: bool = False,
    ) -> None:
        if isinstance(lines, Sequence):
            lines = dict(zip(numbered_lines(len(lines)), lines, strict=True))
        if not isinstance(lines, Mapping):
            raise TypeError(f"Portfolio's lines must be a dict or a list, got {lines!r:.80}")
        if not lines:
            raise ValueError("Portfolio's lines are empty; it needs at least one")
        whole = with_lines if by_line else lambda line: line
        self.components = tuple(as_loss(f"line {name!r}", whole(x)) for name, x in lines.items())
        if copula is not None and not isinstance(copula, Copula):
            raise TypeError(
                "Portfolio's copula must be a copula such as Archimedean(Clayton(2), "
                f"{len(lines)}), got {not_a_model(copula)}"
            )
        if copula is not None and copula.dimension != len(lines):
            raise ValueError(
                f"the copula's dimension is {copula.dimension}, but the portfolio has "
                f"{len(lines)} lines; it needs one column for each"
            )
        self._names, self._moments, self.by_line = as_names(lines), None, bool(by_line)
        self.copula = copula and in_order_of(self._names, copula)
        name, times = Counter(self.lines).most_common(1)[0]
        if times > 1:
            raise ValueError(f"{times} of the portfolio's lines would be named {name!r}")

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return inner_names(self._names, self.components) if self.by_line else self._names

    def __repr__(self) -> str:
        items = [
            f"{name!r}: {line!r}" for name, line in zip(self._names, self.components, strict=True)
        ]
        items = items if len(items) <= 8 else [*items[:3], f"... {len(items) - 4} more", items[-1]]
        joined = "" if self.copula is None else f", copula={self.copula!r}"
        joined += ", by_line=True" * self.by_line
        short = f"Portfolio({{{', '.join(items)}}}{joined})"
        lines = "".join(f"    {item},\n" for item in items)
        return short if len(short) <= 100 else f"Portfolio({{\n{lines}}}{joined})"

    def _recipe(self) -> Recipe:
        lines = dict(zip(self._names, self.components, strict=True))
        by_line = {"by_line": True} if self.by_line else {}
        return "Portfolio", {"lines": lines, "copula": self.copula, **by_line}

    def _repr_html_(self) -> str:
        caption = f"Portfolio, {'independent' if self.copula is None else f'under {self.copula!r}'}"
        return lines_as_html(self._names, "law", map(repr, self.components), caption)

    def _stacks(self) -> Stacks[ExactLoss]:
        return stacked(self.components)

    def _means(self) -> Array:
        return self._stacks().collect(lambda line, _: line._mean())

    def _prepared(self, for_mean: bool = False) -> "Portfolio":
        return self if self._moments else _with_tables(self, for_mean)

    def _joined(self) -> JoinedMoments:
        assert self.copula is not None
        return self._moments or JoinedMoments.of(self.components, self.copula)

    def _cov(self) -> Array:
        if self.copula:
            return self._joined().cov
        return jnp.diag(self._stacks().collect(lambda line, _: line._var()))

    def _joint_cgf(self, t: Array) -> Figure:
        if self.copula:
            return self._joined().cgf(t)
        return self._stacks().collect(lambda line, i: line._cgf(t[i])).map(jnp.sum)

    def _third_cumulant(self) -> Array:
        if self.copula:
            return super()._third_cumulant()
        return self._stacks().collect(lambda line, _: line._third_cumulant(), True).sum()

    def _doubt_of_cumulant(self, order: int) -> ArrayLike:
        of_lines = self._stacks().collect(lambda line, _: line._doubt_of_cumulant(min(order, 2)))
        joint = self._joined().doubt_of_cov if self.copula and order > 1 else NO_DOUBT
        return worst(super()._doubt_of_cumulant(order), of_lines, joint)

    def _is_costly(self) -> bool:
        return bool(self.copula) or any(line._is_costly() for line in self.components)

    def _over_claims(self, read: Callable[[ExactLoss], Array]) -> Array:
        return self._stacks().collect(lambda line, _: line._over_claims(read)).sum()

    def _tail_index(self) -> Array:
        return self._stacks().collect(lambda line, _: line._tail_index()).min()

    def _atom_amounts(self, least: float) -> np.ndarray:
        return np.concatenate([line._atom_amounts(least) for line in self.components])

    def _spans(self) -> list[range]:
        """The places of each entry's lines."""
        return spans_of(self.components) if self.by_line else spans_of([None] * len(self._names))

    def _part(self, lines: tuple[int, ...]) -> Loss | None:
        parts = []
        for entry, span in zip(self.components, self._spans(), strict=True):
            if inside := tuple(i - span.start for i in lines if i in span):
                parts.append(entry if len(inside) == len(span) else entry._part(inside))
        if len(parts) == 1:
            return parts[0]
        return super()._part(lines) if self.copula or None in parts else Portfolio(parts)

    def _tail_indices(self) -> Array:
        return self._stacks().rows(
            lambda x, _: (
                x._tail_indices()
                if self.by_line and isinstance(x, Model)
                else x._tail_index()[None]
            )
        )

    @property
    def _needs_restating(self) -> bool:
        return self.by_line

    def _restated(self, for_means: bool) -> Model:
        """A copula is blind to constants, so those of its entries move outside it."""
        pairs = [without_shifts(restated(line, for_means)) for line in self.components]
        untied = {"copula": None} if for_means else {}
        book = with_fields(self, components=tuple(x for x, _ in pairs), by_line=False, **untied)
        if self.by_line and len(self.lines) > len(pairs):
            book = ByLine(book, self.lines)
        elif self.by_line:
            book = with_fields(
                book, _names=self.lines, copula=book.copula and book.copula._named(None)
            )
        shifts = [x for _, x in pairs]
        if all(x is None for x in shifts):
            return book
        return regrouped(
            book, Grouping.into(self.lines), _shifts(shifts, [len(x) for x in self._spans()])
        )

    def _scaled_lines(self, factors: Factors) -> "Portfolio":
        scaled = (exactly_scaled(x, factors.of_lines([i])) for i, x in enumerate(self.components))
        return with_fields(self, components=tuple(scaled), _moments=None)

    def _as_component(self) -> "Portfolio":
        copula = self.copula and self.copula._examined()
        return self if copula is self.copula else with_fields(self, copula=copula)

    def _with_components(self, components: Sequence[Loss]) -> "Portfolio":
        return with_fields(self, components=tuple(components))

    def _map_claims(self, change: ClaimChange, independent: bool) -> "Portfolio":
        if self.copula is not None:
            raise NeedsSimulation(
                "a copula ties these lines' totals, so their claims have no exact law; use "
                "simulate(model, key, paths)"
            )
        as_one_line = lambda claim, _: change(claim, False)
        lines = [map_claims(line, as_one_line, independent) for line in self.components]
        return self._with_components(lines)

    def _as_count(self) -> "Portfolio":
        def as_count(name: Hashable, line: Loss) -> Loss:
            if not isinstance(line, Countable | CountVector):
                raise TypeError(
                    f"line {name!r} must be a count, such as Poisson(3), got {line!r:.80}"
                )
            return line._as_count()

        if self.by_line:
            raise TypeError("a portfolio of counts cannot have by_line=True")
        return self._with_components(list(map(as_count, self.lines, self.components)))

    def _for_pgf(self) -> tuple[JointPgf, Array | None]:
        if not self.copula:
            return self, None
        counts = JoinedCounts.of(self._stacks(), self.copula)
        return counts, counts.error

    def _joint_pgf1p(self, w: Array) -> Array:
        if self.copula:
            counts = JoinedCounts.of(self._stacks(), self.copula)
            return nan_where(counts.error > 1e-6, counts._joint_pgf1p(w))
        times_line = lambda product, line, i: product * line._pgf1p(w[i])
        return self._stacks().fold(times_line, jnp.ones_like(w[0]))

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        if self.copula:
            return joined_form(self._stacks(), self.copula, step, size, rule)
        return IndependentForm(self._stacks().map(lambda line: on_grid(line, step, size, rule)))

    def _plan(self, ask: Ask) -> Plan:
        inner = ask.by_line and self.by_line
        spans = self._spans() if inner else spans_of([None] * len(self._names))

        def by_line(ask: Ask) -> Plan:
            asks = (ask.through(Relabel(span), inner) for span in spans)
            plans = list(map(plan_of, self.components, asks))
            if (copula := self.copula) is None:
                return joined_plan(plans, Independent)
            # The years of a key must not depend on which lines the treaties cover.
            is_pooled = inner or ask.depth > 0 or any(plan.taps for plan in plans)
            lines = [
                Pool.of(plan, ask) if is_pooled and isinstance(line, Model) else line
                for line, plan in zip(self.components, plans, strict=True)
            ]
            return joined_plan(plans, lambda _: Joined(copula, tuple(lines)))

        return as_asked(by_line, spans[-1].stop, ask)

    def _draws_per_path(self) -> Array:
        if self.copula:
            return jnp.asarray(4.0 * len(self._names))
        return self._stacks().collect(lambda line, _: line._draws_per_path()).sum()


@stage
def _shifts(shifts: list[Array | None], widths: list[int]) -> Array:
    shifts_of = lambda x, width: (
        jnp.zeros(width) if x is None else x if width > 1 else x.sum(keepdims=True)
    )
    return jnp.concatenate(list(map(shifts_of, shifts, widths)))


@remembered
def _with_tables(book: Portfolio, for_mean: bool) -> Portfolio:
    # Under tracing the lines build their own tables once they are stacked.
    prepare = (lambda line: line._prepared(for_mean)) if is_concrete(book) else lambda line: line
    book = book._with_components(list(map(prepare, book.components)))
    if for_mean or not book.copula:
        return book
    return with_fields(book, _moments=book._joined())


@remembered
def _with_large_lines_tabled(book: Portfolio, by_line: bool = False) -> Portfolio | None:
    """A copula needs each line's law from zero up, on a grid too coarse for its many claims."""

    def tabled(line: Loss) -> Loss:
        if isinstance(line, Portfolio) and (inner := _with_large_lines_tabled(line)):
            return inner
        if book.copula is None or not isinstance(line, Model):
            return line
        claims = known(count_claims(line))
        if claims is not None and claims <= MANY_CLAIMS:
            return line
        return planned(ramped(line, by_line and len(line.lines) > 1))

    lines = list(map(tabled, book.components))
    return book._with_components(lines) if any(map(is_not, lines, book.components)) else None


@laid_out.register
def _(model: ByLine, step: Array, size: int, slides: bool = False) -> ByLine:
    book = _with_large_lines_tabled(model.book, True) if slides else None
    return model if book is None else with_fields(model, book=book)


@remembered
def _census(book: Portfolio) -> Census | None:
    """None if a grid costs too little to be worth planning for."""
    return book.copula and Census.of(book.components, book.copula)


@laid_out.register
def _(book: Portfolio, step: Array, size: int, slides: bool = False) -> Portfolio | LaidOut:
    book = (_with_large_lines_tabled(book) or book) if slides else book
    census = _census(book)
    return (book.copula and census and census.laid_out(book.copula, step, size)) or book


@comonotone_quantile.register
def _(book: Portfolio, upper: float, only_atoms: bool = False) -> float:
    if only_atoms and not all(isinstance(line, WithAtoms) for line in book.components):
        return np.inf
    quantiles = (census := _census(book)) and census.quantiles(upper)
    return np.inf if quantiles is None else float(quantiles.sum())

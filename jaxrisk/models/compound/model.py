"""A random number of independent claims."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.distributions.counts.base import Countable
from jaxrisk.distributions.loss import ClaimChange, ExactLoss, Loss, WithClaims, as_loss
from jaxrisk.distributions.moments import third_slope
from jaxrisk.distributions.printable import show, with_fields
from jaxrisk.distributions.tables.base import with_lines
from jaxrisk.distributions.tables.discrete import stacked
from jaxrisk.lattice.discretization import on_grid
from jaxrisk.lattice.form import Approximate, GridForm, Rule
from jaxrisk.models.base import ExactModel, Model, OneLine
from jaxrisk.models.compound.draws import CountByLine, OneCount, Sizes
from jaxrisk.models.compound.grid_forms import (
    ByLineForm,
    OneCountForm,
    OwnClaimsForm,
    SharedClaimForm,
)
from jaxrisk.models.count_vector import CountVector
from jaxrisk.models.derived.exact_scaling import exactly_scaled
from jaxrisk.models.lines import ONE_LINE, Factors
from jaxrisk.models.years.plans import Ask, Plan, Planned, as_asked, joined_plan
from jaxrisk.numerics.accuracy import Figure, worst
from jaxrisk.numerics.arithmetic import times
from jaxrisk.numerics.loops.stacking import Result


@final
class Compound(Planned, ExactModel, WithClaims):
    """The sum of `count` claims of law `severity`, independent of each other and of the count.

    S = X_1 + ... + X_N, so E[z**S] = P_N(E[z**X]).

    Args:
        count: a count, or a `Discrete` on whole numbers, which gives one line. A vector of counts,
            such as a `PoissonMA1` or a `Portfolio` of counts, gives a line for each.
        severity: a distribution, or a model whose total is one claim. With a vector of counts it
            may be a list with one for each line, or a dict from the lines' names.
        by_line: whether to keep the lines of a severity that has several, such as a `Portfolio`
            or `Losses.from_sample` of observed events. There must then be one count.

    >>> from jaxrisk import Compound, Gamma, Poisson
    >>> print(Compound(Poisson(3), Gamma(2, 0.5)).mean())
    12.0
    """

    count: Countable | CountVector
    severity: Any
    by_line: bool = eqx.field(static=True)

    def __init__(
        self,
        count: Countable | CountVector,
        severity: Loss | Sequence[Loss] | Mapping[Any, Loss],
        by_line: bool = False,
    ) -> None:
        self.count = _as_count(count, severity)
        if by_line and not (isinstance(self.count, Countable) and isinstance(severity, Loss)):
            raise ValueError(
                "by_line needs one count, and one severity that has the lines, such as a Portfolio "
                "or Losses.from_sample of events"
            )
        self.severity = _as_severity(
            with_lines(severity) if by_line else severity, self._count_lines
        )
        self.by_line = bool(by_line) and isinstance(self.severity, Model)

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return self.severity.lines if self.by_line else self._count_lines

    @property
    def _count_lines(self) -> tuple[Hashable, ...]:
        return self.count.lines if isinstance(self.count, Model) else ONE_LINE

    def __repr__(self) -> str:
        by_line = ", by_line=True" if self.by_line else ""
        return f"Compound(count={self.count!r}, severity={show(self.severity)}{by_line})"

    def _counts(self) -> ExactModel:
        return self.count if isinstance(self.count, Model) else OneLine(self.count)

    def _of_claims(self, read: Callable[[ExactLoss, Array], Result]) -> Result:
        """`read(severity, line)` for each line."""
        if isinstance(self.severity, tuple):
            return stacked(self.severity).collect(read)
        return jax.vmap(read, (None, 0))(self.severity, jnp.arange(len(self._count_lines)))

    def _means(self) -> Array:
        if self.by_line:
            return times(self.count._mean(), self.severity._means())
        return times(self._counts()._means(), self._of_claims(lambda claim, _: claim._mean()))

    def _cov(self) -> Array:
        if self.by_line:
            sizes = self.severity._means()
            from_count = times(self.count._var(), times(sizes[:, None], sizes))
            return times(self.count._mean(), self.severity._cov()) + from_count
        counts, sizes = self._counts(), self._of_claims(lambda claim, _: claim._mean())
        from_sizes = times(counts._means(), self._of_claims(lambda claim, _: claim._var()))
        return jnp.diag(from_sizes) + times(counts._cov(), times(sizes[:, None], sizes))

    def _cov_with_total(self) -> Array:
        if not self.by_line:
            return super()._cov_with_total()
        sizes = self.severity._means()
        from_count = times(self.count._var(), times(sizes, sizes.sum()))
        return times(self.count._mean(), self.severity._cov_with_total()) + from_count

    def _var(self) -> Array:
        return self._cov_with_total().sum()

    def _third_cumulant(self) -> Array:
        """The chain rule, for the counts' cgf at the claims' own."""
        cumulants = lambda claim: jnp.stack([claim._mean(), claim._var(), claim._third_cumulant()])
        if isinstance(self.severity, tuple):
            first, second, third = stacked(self.severity).collect(lambda x, _: cumulants(x), True).T
            counts = self._counts()
            of_counts = third_slope(lambda t: counts._joint_cgf(t * first))
            return (
                times(counts._means(), third).sum() + 3 * first @ counts._cov() @ second + of_counts
            )
        first, second, third = cumulants(self.severity)
        mean, var, count_third = cumulants(self.count)
        return times(mean, third) + 3 * var * first * second + count_third * first**3

    def _joint_cgf(self, t: Array) -> Figure:
        return self._through_claims(self._counts()._joint_cgf, t)

    def _even_cgf(self, t: Array) -> Figure:
        if isinstance(self.severity, tuple):
            return self._joint_cgf(t)
        return self._through_claims(self._counts()._even_cgf, t)

    def _through_claims(self, counts_cgf: Callable[[Array], Figure], t: Array) -> Figure:
        if self.by_line:
            inner, doubt = self.severity._even_cgf(t).map(lambda cgf: cgf[None])
        else:
            inner, doubt = self._of_claims(lambda claim, line: claim._cgf(t[line]))
        diverges = inner == jnp.inf
        unbounded = jnp.any(diverges & (self._counts()._means() > 0))
        outer = counts_cgf(jnp.where(diverges, 0.0, inner))
        return Figure(jnp.where(unbounded, jnp.inf, outer.value), worst(doubt, outer.doubt))

    def _prepared(self, for_mean: bool = False) -> "Compound":
        claims = (
            self.severity if isinstance(self.severity, tuple) else self.severity._prepared(for_mean)
        )
        return with_fields(self, count=self.count._prepared(for_mean), severity=claims)

    def _doubt_of_cumulant(self, order: int) -> ArrayLike:
        of_part = lambda part, _=None: part._doubt_of_cumulant(min(order, 2))
        return worst(
            super()._doubt_of_cumulant(order), of_part(self.count), self._of_claims(of_part)
        )

    def _tail_index(self) -> Array:
        counts, of_claims = self._counts(), self._of_claims(lambda claim, _: claim._tail_index())
        index = jnp.where(counts._means() > 0, of_claims, jnp.inf).min()
        return jnp.minimum(index, counts._tail_index())

    def _claim_laws(self) -> tuple[ExactLoss, ...]:
        return self.severity if isinstance(self.severity, tuple) else (self.severity,)

    def _atom_amounts(self, least: float) -> np.ndarray:
        return np.concatenate([claim._atom_amounts(least) for claim in self._claim_laws()])

    def _is_costly(self) -> bool:
        return any(part._is_costly() for part in (self.count, *self._claim_laws()))

    def _map_claims(self, change: ClaimChange, independent: bool) -> "Compound":
        if isinstance(self.severity, tuple):
            return with_fields(self, severity=tuple(change(x, False) for x in self.severity))
        claim = change(self.severity, self.by_line)
        return with_fields(self, severity=claim, by_line=self.by_line and len(claim.lines) > 1)

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        count, rounded = self.count, lambda claim: on_grid(claim, step, size, rule)
        if isinstance(count, Countable):
            return (ByLineForm if self.by_line else OneCountForm)(count, rounded(self.severity))
        counts, error = count._for_pgf()
        if isinstance(self.severity, tuple):
            form = OwnClaimsForm(counts, stacked(self.severity).map(rounded))
        else:
            form = SharedClaimForm(counts, rounded(self.severity))
        return form if error is None else Approximate(form, error)

    def _part(self, lines: tuple[int, ...]) -> Loss | None:
        claim = self.severity._part(lines) if self.by_line else None
        return super()._part(lines) if claim is None else Compound(self.count, claim)

    def _scaled_lines(self, factors: Factors) -> "Compound":
        if self.by_line or (factors.is_even and not isinstance(self.severity, tuple)):
            return with_fields(self, severity=exactly_scaled(self.severity, factors))
        laws = self._claim_laws() * (len(self.lines) // len(self._claim_laws()))
        scaled = (exactly_scaled(law, factors.of_lines([i])) for i, law in enumerate(laws))
        return with_fields(self, severity=tuple(scaled))

    def _tail_indices(self) -> Array:
        if not self.by_line:
            return super()._tail_indices()
        return jnp.minimum(self.severity._tail_indices(), self.count._tail_index())

    def _plan(self, ask: Ask) -> Plan:
        count, severity, lines = self.count, self.severity, len(self.lines)
        if not isinstance(severity, tuple) and not (ask.by_line and isinstance(count, Model)):
            is_split = ask.by_line and self.by_line
            draws = lambda route: OneCount(count, Sizes(severity, route, is_split))
            return ask.plan(range(lines if is_split else 1), draws)
        laws, shared = (
            (severity, None) if isinstance(severity, tuple) else ([None] * lines, severity)
        )

        def by_line(ask: Ask) -> Plan:
            line_plans = [
                ask.plan([i], partial(Sizes, law, by_line=False)) for i, law in enumerate(laws)
            ]
            return joined_plan(line_plans, lambda claims: CountByLine(count, claims, shared))

        return as_asked(by_line, lines, ask)

    def _draws_per_path(self) -> Array:
        claims = self._counts()._means() @ self._of_claims(lambda claim, _: claim._draws_per_path())
        return self.count._draws_per_path() + claims


def _as_count(count: object, severity: object) -> Countable | CountVector:
    count = count._as_component() if isinstance(count, Loss) else count
    if not isinstance(count, Countable | CountVector):
        swapped = isinstance(severity, Countable | CountVector)
        raise TypeError(
            "Compound's count must be a law on whole numbers, such as Poisson(3), "
            f"got {count!r:.80}{'; are count and severity swapped?' if swapped else ''}"
        )
    return count._as_count()


def _as_severity(severity: object, lines: tuple[Hashable, ...]) -> Loss | tuple[Loss, ...]:
    if isinstance(severity, Mapping):
        if set(severity) != set(lines):
            raise ValueError(
                f"Compound's severity has the names {list(severity)!r:.200}, "
                f"but its count has the lines {list(lines)!r:.200}"
            )
        severity = [severity[line] for line in lines]
    if not isinstance(severity, list | tuple):
        return as_loss("Compound's severity", severity)
    if len(severity) != len(lines):
        raise ValueError(
            f"Compound's severity is a list of length {len(severity)}, but its count has "
            f"{len(lines)} lines or periods; pass one severity for each, or one for all"
        )
    claims = [as_loss(f"Compound's severity {i}", claim) for i, claim in enumerate(severity)]
    return tuple(claims) if len(claims) > 1 else claims[0]

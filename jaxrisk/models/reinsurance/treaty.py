"""An excess-of-loss treaty, and the terms of several as arrays."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxrisk.distributions.derived.payoff import as_terms
from jaxrisk.distributions.derived.ramp import Ramp
from jaxrisk.distributions.printable import Printable, show
from jaxrisk.numerics.checks import NON_NEGATIVE, UP_TO_INFINITY, Numbers, as_floats, constant
from jaxrisk.numerics.tracing import known, nan_where, no_slope_where
from jaxrisk.programs import stage


@final
class Treaty(Printable):
    """A layer on each claim, with terms on its sum over the period.

    It takes Y = min(max(X - attachment, 0), limit) of each claim X. If T is the sum of those, it
    pays share * min(max(T - aggregate_deductible, 0), A). A is the lesser of `aggregate_limit`
    and, with K reinstatements, (K + 1) limit.

    Args:
        attachment: the amount of a claim above which the layer pays.
        limit: the layer's width.
        share: the part of the treaty that is placed. The other terms are for all of it.
        aggregate_deductible: what is kept of T before anything is paid.
        aggregate_limit: the most that is paid in the period.
        reinstatements: a rate for each, as a part of the first premium. `[0, 1]` is one free and
            one at 100%, and `[]` is none. With None they are free and have no end.

    >>> from jaxrisk import Treaty
    >>> Treaty(2e6, 3e6, reinstatements=[1])
    Treaty(attachment=2000000, limit=3000000, reinstatements=[1])
    """

    attachment: Array
    limit: Array
    share: Array
    reinstatements: Array | None
    # A term that was left out is no leaf, so a program knows which treaties have aggregate terms.
    _deductible: Array | None
    _aggregate_limit: Array | None

    def __init__(
        self,
        attachment: Numbers,
        limit: Numbers,
        *,
        share: Numbers = 1,
        aggregate_deductible: Numbers = 0,
        aggregate_limit: Numbers = np.inf,
        reinstatements: Numbers | None = None,
    ) -> None:
        self.attachment, self.limit, self.share = as_terms("Treaty", attachment, limit, share)
        deductible = NON_NEGATIVE.scalar("Treaty's aggregate_deductible")(aggregate_deductible)
        most = UP_TO_INFINITY.scalar("Treaty's aggregate_limit")(aggregate_limit)
        unless = lambda given, x, usual: (
            x if isinstance(given, Tracer) or known(given) != usual else None
        )
        self._deductible = unless(aggregate_deductible, deductible, 0)
        self._aggregate_limit = unless(aggregate_limit, most, np.inf)
        self.reinstatements = None if reinstatements is None else _as_rates(reinstatements, limit)
        if self._has_aggregate_terms and isinstance(limit, Tracer):
            # An empty layer's sum is always zero, and does not show how many claims would fill it.
            self.limit = no_slope_where(self.limit == 0, self.limit)

    @property
    def aggregate_deductible(self) -> Array:
        """What is kept of the period's sum before anything is paid."""
        return constant(0) if self._deductible is None else self._deductible

    @property
    def aggregate_limit(self) -> Array:
        """As it was given: the reinstatements may allow less."""
        return constant(np.inf) if self._aggregate_limit is None else self._aggregate_limit

    def __repr__(self) -> str:
        terms = {"attachment": self.attachment, "limit": self.limit}
        terms |= {} if np.all(known(self.share) == 1) else {"share": self.share}
        others = self._deductible, self._aggregate_limit, self.reinstatements
        names = "aggregate_deductible", "aggregate_limit", "reinstatements"
        terms |= {name: x for name, x in zip(names, others, strict=True) if x is not None}
        return f"Treaty({', '.join(f'{name}={show(x)}' for name, x in terms.items())})"

    @property
    def _has_aggregate_terms(self) -> bool:
        terms = self._deductible, self._aggregate_limit, self.reinstatements
        return any(x is not None for x in terms)

    def _cover(self) -> Array:
        """A, the most that can be paid."""
        if self.reinstatements is None:
            return self.aggregate_limit
        reinstated = (len(self.reinstatements) + 1) * self.limit
        return jnp.where(self.aggregate_limit < reinstated, self.aggregate_limit, reinstated)


def _as_rates(reinstatements: Numbers, limit: Numbers) -> Array:
    rates = as_floats("Treaty's reinstatements", reinstatements)
    if rates.ndim != 1:
        raise ValueError(
            "Treaty's reinstatements must be a list with a rate for each, such as [0, 1] for one "
            f"free and one at 100%, got {reinstatements!r:.80}"
        )
    if known(limit) == np.inf:
        raise ValueError(
            "a Treaty with an infinite limit is never used up, so it has no reinstatements"
        )
    return NON_NEGATIVE.check("the rates of Treaty's reinstatements", rates)


class Programme(NamedTuple):
    """The terms of some treaties, with an entry for each. `covers` are the most that each pays."""

    attachments: Array
    limits: Array
    shares: Array
    deductibles: Array
    covers: Array

    @staticmethod
    @stage
    def of(treaties: Sequence[Treaty]) -> "Programme":
        terms = [
            (x.attachment, x.limit, x.share, x.aggregate_deductible, x._cover()) for x in treaties
        ]
        own = Programme(*(jnp.stack(column) for column in zip(*terms, strict=True)))
        is_bad = (_ceded_past(own.attachments, own.limits, own.shares).sum(axis=1) > 1 + 1e-9).any()
        return jax.tree.map(lambda x: nan_where(is_bad, x), own)

    def entry(self, j: Any) -> "Programme":
        return jax.tree.map(lambda column: column[j], self)

    def ramp(self, base: Any, weights: Array) -> Ramp:
        """`base` times a claim, plus `weights` times its part in each layer."""
        return Ramp.of_layers(base, weights, self.attachments, self.limits)

    def lines(self, weights: Array) -> Array:
        """The slopes of each layer times its weight, as the `lines` of any of their ramps."""
        return jax.vmap(lambda own: self.ramp(0.0, own).slopes)(jnp.diag(weights))

    def kept(self) -> Ramp:
        """What is left of a claim that no aggregate terms touch."""
        return self.ramp(1.0, -self.shares)


def _ceded_past(attachments: Any, limits: Any, shares: Any) -> Any:
    """The share that each treaty, a column, takes of a claim just past each attachment."""
    past = attachments[:, None] * (1 + 1e-12)
    return ((attachments <= past) & (past < attachments + limits)) * shares


def check_together(names: Sequence[Hashable], treaties: Sequence[Treaty]) -> None:
    """Raise if any slice of a claim would be ceded more than once."""
    terms = [[known(x) for x in (one.attachment, one.limit, one.share)] for one in treaties]
    if any(x is None for own in terms for x in own):
        return
    attachments, limits, shares = np.array(terms).T
    ceded = _ceded_past(attachments, limits, shares)
    if (sums := ceded.sum(axis=1)).max() > 1 + 1e-9:
        worst = sums.argmax()
        among = np.flatnonzero(ceded[worst])
        listed = ", ".join(repr(names[j]) for j in among.tolist())
        raise ValueError(
            f"the treaties {listed} overlap, and together would "
            f"cede more than a claim has there: {sums[worst]:.4g} times its part from "
            f"{attachments[worst]:.10g} to {(attachments + limits)[among].min():.10g}. Each "
            "applies to the gross claim, so lower their shares or part their layers"
        )

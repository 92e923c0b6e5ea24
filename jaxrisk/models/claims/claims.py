"""Observed claims: for each policy, their number and their amounts."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import Literal, final

import equinox as eqx
import numpy as np
from jax import Array

from jaxrisk.distributions.printable import with_fields
from jaxrisk.models.claims.layout import Layout
from jaxrisk.models.claims.tables import join_tables
from jaxrisk.numerics.checks import POSITIVE, WHOLE, Numbers, Range, as_floats, as_rows
from jaxrisk.numerics.labels import DataFrame, Index, aligned, is_default, row_labels
from jaxrisk.numerics.tracing import known, value_of
from jaxrisk.programs import Module, on_device


@final
class Claims(Module):
    """The claims of some policies, with no padding.

    Args:
        counts: the number of claims of each policy.
        amounts: all the amounts, policy after policy.
        exposure: for each policy, the factor by which its mean count is scaled.

    >>> from jaxrisk import Claims
    >>> print(Claims.from_lists([[120, 80], [], [45]]))
    Claims(policies=3, claims=3, most=2)
    """

    counts: Array
    amounts: Array
    exposure: Array | None
    _layout: Layout
    _policies: Index = eqx.field(static=True)
    _claims: Index = eqx.field(static=True)

    def __init__(self, counts: Numbers, amounts: Numbers, exposure: Numbers | None = None) -> None:
        exposure = aligned(exposure, counts, "Claims' counts and exposure")
        self._policies, self._claims = Index(row_labels(counts)), Index(row_labels(amounts))
        counts, amounts = _seen("counts", counts, WHOLE), _seen("amounts", amounts, None)
        if not counts.size:
            raise ValueError("Claims' counts are empty; it needs at least one policy")
        ends = np.cumsum(counts)
        if ends[-1] != len(amounts):
            row = min(np.searchsorted(ends, len(amounts), side="right"), len(counts) - 1)
            raise ValueError(
                f"the counts add up to {ends[-1]:.0f} claims, but there are {len(amounts)} "
                f"amounts; they first disagree at policy row {row}"
            )
        if not np.all(good := POSITIVE.holds(amounts)):
            row = int(np.argmin(good))
            raise ValueError(
                f"amounts must be positive and finite, got {amounts[row]:.15g} at row {row}, "
                f"a claim of policy row {np.searchsorted(ends, row, side='right')}"
                + (
                    f" ({zeros:,} are zero; leave out nil claims)"
                    if (zeros := (amounts == 0).sum())
                    else ""
                )
            )
        if exposure is not None:
            exposure = np.asarray(as_rows("exposure", exposure, len(counts), POSITIVE))
        self.counts, self.amounts = on_device(counts.astype(int)), on_device(amounts)
        self.exposure = None if exposure is None else on_device(exposure)
        self._layout = Layout.of(counts.astype(int), amounts, exposure)

    @staticmethod
    def from_lists(rows: Iterable[Numbers], exposure: Numbers | None = None) -> "Claims":
        """From one list of amounts for each policy."""
        lists, exposure = list(rows), aligned(exposure, rows, "the rows and the exposure")
        for number, row in enumerate(lists):
            if isinstance(row, str) or not np.iterable(row):
                raise ValueError(f"row {number} must be a list of amounts, got {row!r:.80}")
        claims = Claims(list(map(len, lists)), list(itertools.chain.from_iterable(lists)), exposure)
        return with_fields(claims, _policies=Index(row_labels(rows)))

    @staticmethod
    def from_tables(
        policies: DataFrame,
        claims: DataFrame,
        *,
        on: Hashable | Sequence[Hashable],
        amount: Hashable,
        exposure: Hashable | None = None,
        orphans: Literal["raise", "drop"] = "raise",
    ) -> "Claims":
        """From two pandas or Polars frames, or dicts of columns. Policies keep their order.

        Args:
            policies: one row for each policy, with or without claims.
            claims: one row for each claim.
            on: the column or columns, in both tables, that identify a policy.
            amount: the claims' column of amounts.
            exposure: the policies' column of exposures.
            orphans: what to do with claims that match no policy.
        """
        *columns, order = join_tables(policies, claims, on, amount, exposure, orphans)
        of_policies, of_claims = row_labels(policies), row_labels(claims)
        if of_policies is not None and is_default(of_policies):
            of_policies = policies.set_index(list(on) if isinstance(on, tuple) else on).index
        is_regrouped = bool((np.diff(order) < 0).any())
        of_claims = Index(None if of_claims is None else of_claims[order], is_regrouped)
        return with_fields(Claims(*columns), _policies=Index(of_policies), _claims=of_claims)

    def totals(self) -> Array:
        """The sum of each policy's amounts."""
        policy = np.repeat(np.arange(len(self)), np.asarray(self.counts))
        return on_device(np.bincount(policy, self.amounts, len(self)).astype(float))

    def __len__(self) -> int:
        return len(self.counts)

    def __repr__(self) -> str:
        counts = known(self.counts)
        most = "" if counts is None else f", most={counts.max()}"
        return f"Claims(policies={len(self)}, claims={len(self.amounts)}{most})"


def _seen(name: str, x: Numbers, allowed: Range | None) -> np.ndarray:
    refusal = f"Claims' {name} cannot be traced; build the Claims outside jit and vmap"
    values = value_of(as_floats(name, x), refusal)
    if values.ndim != 1:
        raise ValueError(f"Claims' {name} must be one column of values, got shape {values.shape}")
    return np.asarray(as_rows(name, values, len(values), allowed)) if allowed else values

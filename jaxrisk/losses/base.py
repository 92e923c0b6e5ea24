"""The table that both engines produce, and that measures and allocations read."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import singledispatch
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array

from jaxrisk.distributions.base import Quantiles, at_numbers
from jaxrisk.distributions.derived.binned import Binned
from jaxrisk.distributions.derived.payoff import as_terms
from jaxrisk.distributions.loss import Loss
from jaxrisk.distributions.printable import show
from jaxrisk.distributions.tables.base import Outcomes, Table
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.models.base import Model, OneLine, regrouped
from jaxrisk.models.lines import ONE_LINE, Factors, GroupBy, Grouping, as_index, as_shifts, label_of
from jaxrisk.models.years.listing import above_least
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.checks import NON_NEGATIVE, Numbers, constant
from jaxrisk.numerics.printing import lines_as_html, show_amounts
from jaxrisk.numerics.tracing import known, refuse_gradient
from jaxrisk.programs import stage

if TYPE_CHECKING:
    import pandas as pd


class OwnLines(NamedTuple):
    """Where each line on its own can be had: from a model, or as a table. It is then times `unit`.

    Attributes:
        level: that which an exact law must serve.
        draw: it simulates another model as these losses were.
    """

    source: Model | Sequence["Losses"]
    unit: Array | float = 1
    level: Array | float = 0.999
    draw: Callable[[Model], "Losses"] | None = None


class Losses(Outcomes):
    """The law of a total S, and how it divides among the lines X_i. It is a distribution.

    `pmf` gives the atoms. On a grid, `pdf` gives the density of the rest.

    Attributes:
        lines: the names of the lines.
        values: the values of S, rising. Each stands for the cell around it.
        probs: their probabilities, some of which may be zero.
        parts: E[X_i; S = value], with a row for each value and a column for each line.
        diagnostics: what the engine knows of the table's accuracy.

    >>> from jaxrisk import Losses
    >>> losses = Losses.from_sample({"fire": [1, 5], "motor": [3, 3]})
    >>> print(losses.values, losses.means())
    [4. 8.] [3. 3.]
    """

    @staticmethod
    def from_sample(x: Numbers, weights: Numbers | None = None) -> "Losses":
        """The law of some scenarios. Negative entries are gains.

        Args:
            x: a matrix, data frame or dict of columns, with a row for each scenario and a column
                for each line; or one column of totals.
            weights: how likely each scenario is, in any unit. By default all are equally so.
        """
        return of_scenarios(x, weights)

    @property
    @abstractmethod
    def lines(self) -> tuple[Hashable, ...]: ...

    @property
    def values(self) -> Array:
        return self._rows().values

    @property
    def probs(self) -> Array:
        return self._rows().probs

    @property
    def parts(self) -> Array:
        return _parts(self._for_shares())

    @property
    @abstractmethod
    def diagnostics(self) -> Any: ...

    def means(self) -> Array:
        """The mean of each line."""
        return self._weigh_parts(constant(np.ones(self.probs.shape)))

    def moment(self, k: Numbers) -> Array:
        return _moment(self, NON_NEGATIVE.scalar("k")(k))

    def layer(
        self, attachment: Numbers = 0, limit: Numbers = np.inf, share: Numbers = 1
    ) -> "Losses":
        """What a layer on the total pays: g(S) = share * min(max(S - attachment, 0), limit).

        Line i has X_i g(S) / S. A firm with limited assets pays `layer(0, assets)`.

        >>> from jaxrisk import Losses
        >>> print(Losses.from_sample([[1, 1], [2, 6]]).layer(0, 4).means())
        [1. 2.]
        """
        return with_terms(self, as_terms("the layer", attachment, limit, share), False)

    def retained(
        self, attachment: Numbers = 0, limit: Numbers = np.inf, share: Numbers = 1
    ) -> "Losses":
        """What is left after that `layer` has paid. The lines share it in the same way."""
        return with_terms(self, as_terms("the layer", attachment, limit, share), True)

    def grouped(self, by: GroupBy) -> "Losses":
        """The same total, with its lines added into groups. See `Model.grouped`.

        >>> from jaxrisk import Losses
        >>> years = Losses.from_sample({("fire", "a"): [1], ("fire", "b"): [2], "motor": [4]})
        >>> print(years.grouped(0).lines, years.grouped(0).means())
        ('fire', 'motor') [3. 4.]
        """
        return self._in_groups(Grouping.of(self.lines, by))

    def scaled(self, c: Numbers) -> "Losses":
        """The total times a positive number, or each line times its entry of a dict.

        Unequal factors give another total, so the engine that gave these losses runs again.
        """
        factors = Factors.of(self.lines, c)
        if factors.is_even:
            return self._scaled(factors.values[factors.chosen[0] or 0])
        return self._scaled_lines(factors)

    def shifted(self, c: Numbers) -> "Losses":
        """The total plus a number, or each line plus its entry of a dict. A gain is negative."""
        grouping, shifts = as_shifts(self.lines, c)
        return with_shifts(self._in_groups(grouping), shifts)

    def merge(self, other: "Losses") -> "Losses":
        """The paths of two runs of `simulate`, with one model and key and different `start`."""
        raise TypeError("only the results of simulate can be merged")

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame of the rows that have any mass: `value`, `prob`, and each line's `parts`."""
        import pandas as pd

        of_total = [f"{name} (total)" if name in self.lines else name for name in ("value", "prob")]
        columns = as_index([*of_total, *self.lines])
        table = np.column_stack([self.values, self.probs, self.parts])
        return pd.DataFrame(table[table[:, 1] > 0], columns=columns)

    def __repr__(self) -> str:
        mean = f", mean={float(_mean(self._reduced('mean'))):.6g}" if self._is_plain() else ""
        return f"Losses(lines={show(self.lines)}{mean}, rows={self.values.shape[-1]})"

    def _repr_html_(self) -> str | None:
        if not self._is_plain():
            return None
        return lines_as_html(
            list(map(label_of, self.lines)),
            "mean",
            show_amounts(np.asarray(self.means())),
            repr(self),
        )

    def _is_plain(self) -> bool:
        """Whether this is one table of known numbers, and not a batch or a tracer."""
        return self.values.ndim == 1 and known(self.values) is not None

    @abstractmethod
    def _parts(self) -> Array: ...

    @abstractmethod
    def _weigh_parts(self, weights: Array) -> Array:
        """`weights @ parts`."""

    @abstractmethod
    def _reweighted(self, values: Array, weights: Array) -> "Losses":
        """To first order, the law of the lines times `weights`, given its rows' new `values`."""

    @abstractmethod
    def _scaled(self, c: Array) -> "Losses": ...

    @abstractmethod
    def _regrouped(self, grouping: Grouping) -> "Losses": ...

    def _in_groups(self, grouping: Grouping) -> "Losses":
        return self if grouping == Grouping.into(self.lines) else self._regrouped(grouping)

    def _scaled_lines(self, factors: Factors) -> "Losses":
        raise ValueError(
            "losses under terms on their total cannot have unequal factors; scale the lines first"
        )

    def _for_shares(self) -> "Losses":
        """These losses, holding whatever is built once for all their shares."""
        return self

    def _simulated_model(self) -> Loss | None:
        """If there is one, the figures are to be shown with their standard errors."""
        return None

    def _each_line(self) -> OwnLines:
        raise ValueError(
            "losses under terms on their total have no stand-alone figures; report "
            "Reinsured(model, [Treaty(..., basis='period')]).net"
        )

    def _is_simulated(self) -> bool:
        return self._simulated_model() is not None

    def _moment_figure(self, k: Array) -> Figure:
        """A moment as it is reported. A table may end before the tail that this rests on does."""
        return Figure(self._moment(k))

    def _for_quantiles(self) -> Quantiles:
        return refuse_gradient(self, "draws from a table jump as it moves; use its measures")

    def _with_lines(self) -> Loss:
        if len(self.lines) == 1:
            return self
        raise TypeError(
            "by_line needs each path's own lines, which only Losses.from_sample keeps; "
            "pass the model itself"
        )

    def _as_component(self) -> Loss:
        if not self._has_gains():
            return Discrete(self.values, self.probs)
        above, least = above_least(self.values[:, None])
        return regrouped(OneLine(Discrete(above, self.probs)), Grouping.into(ONE_LINE), least)

    def _as_part(self) -> Loss:
        """Quantiles between the rows' values stay where they are."""
        if self._has_gains():
            raise ValueError(
                "these losses have gains, and a law that is built on is never negative; use them "
                "as a line of a Portfolio, or use their layer or retained"
            )
        atoms, widths = self._as_component(), known(self._rows().widths)
        return atoms if widths is not None and not widths.any() else Binned(self._rows())


@singledispatch
def of_scenarios(x: Numbers, weights: Numbers | None) -> Losses:
    """The kind that holds scenarios registers itself here, since it is a subclass."""
    raise NotImplementedError


@singledispatch
def with_terms(losses: Losses, terms: tuple[Array, ...], is_retained: bool) -> Losses:
    """So do the kinds under terms."""
    raise NotImplementedError


@singledispatch
def with_shifts(losses: Losses, shifts: Array) -> Losses:
    """And the shifted ones."""
    raise NotImplementedError


_moment = at_numbers(lambda losses, k: losses._moment_figure(k))
_parts = stage(lambda losses: losses._parts())
_mean = stage(Table._mean)  # a repr should not warn, as the public method may

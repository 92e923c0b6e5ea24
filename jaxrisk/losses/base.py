"""The table that both engines produce, and that measures and allocations read."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from functools import singledispatch
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.base import Quantiles
from jaxrisk.distributions.derived.binned import Binned
from jaxrisk.distributions.derived.payoff import as_terms
from jaxrisk.distributions.loss import Loss
from jaxrisk.distributions.printable import show
from jaxrisk.distributions.tables.base import Table
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.numerics.accuracy import Figure, compiled
from jaxrisk.numerics.checks import NON_NEGATIVE, Numbers, constant
from jaxrisk.numerics.printing import lines_as_html, show_amounts
from jaxrisk.numerics.tracing import known, nan_where, refuse_gradient
from jaxrisk.programs import stage


class OwnLines(NamedTuple):
    """Each line as a loss of its own, in the given `unit`, and the `level` that they must serve."""

    lines: Sequence[Loss] | None
    unit: Any = 1
    level: Any = 0.999


class Losses(Table):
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

    def merge(self, other: "Losses") -> "Losses":
        """The paths of two runs of `simulate`, with one model and key and different `start`."""
        raise TypeError("only the results of simulate can be merged")

    def to_pandas(self) -> Any:
        """A data frame of the rows that have any mass: `value`, `prob`, and each line's `parts`."""
        import pandas as pd

        own = [f"{name} (total)" if name in self.lines else name for name in ("value", "prob")]
        columns = pd.Index([*own, *self.lines], tupleize_cols=False)
        table = np.column_stack([self.values, self.probs, self.parts])
        return pd.DataFrame(table[table[:, 1] > 0], columns=columns)

    def __repr__(self) -> str:
        mean = f", mean={float(_mean(self._reduced('mean'))):.6g}" if self._is_plain() else ""
        return f"Losses(lines={show(self.lines)}{mean}, rows={self.values.shape[-1]})"

    def _repr_html_(self) -> str | None:
        if not self._is_plain():
            return None
        return lines_as_html(self.lines, "mean", show_amounts(np.asarray(self.means())), repr(self))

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

    def _for_shares(self) -> "Losses":
        """These losses, holding whatever is built once for all their shares."""
        return self

    def _simulated_model(self) -> Loss | None:
        """If there is one, the figures are to be shown with their standard errors."""
        return None

    def _each_line(self) -> OwnLines:
        """The lines are None unless this table or its model has them apart."""
        return OwnLines(None)

    def _is_simulated(self) -> bool:
        return self._simulated_model() is not None

    def _moment_figure(self, k: Array) -> Figure:
        """A moment as it is reported. A table may end before the tail that this rests on does."""
        return Figure(self._moment(k))

    def _for_quantiles(self) -> Quantiles:
        return refuse_gradient(self, "draws from a table jump as it moves; use its measures")

    def _with_lines(self) -> Any:
        raise TypeError(
            "by_line needs each claim's own lines, which only Losses.from_sample keeps; "
            "pass the model itself as the severity"
        )

    def _as_component(self) -> Loss:
        return Discrete(self.values, self.probs)

    def _as_part(self) -> Loss:
        """Quantiles between the rows' values stay where they are."""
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


@compiled
def _moment(losses: Losses, k: Array) -> Figure:
    moment, doubt = losses._moment_figure(k)
    return Figure(nan_where(jnp.isnan(k), moment), doubt)


_parts = stage(lambda losses: losses._parts())
_mean = stage(Table._mean)  # a repr should not warn, as the public method may

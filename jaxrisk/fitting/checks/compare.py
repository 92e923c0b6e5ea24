"""Fits to the same data, side by side."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrisk.fitting.result import Fit, model_name
from jaxrisk.numerics.accuracy import warn
from jaxrisk.numerics.printing import Tabular

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Tabular):
    """What `compare` gives.

    Attributes:
        fits: each fit by its name, from the least AIC up.
    """

    fits: dict[Hashable, Fit]

    @property
    def best(self) -> Fit:
        """The fit with the least AIC."""
        name, fit = next(iter(self.fits.items()))
        if not fit.converged:
            warn(f"the best fit, {name!r}, did not converge: its likelihood has no maximum")
        return fit

    def _columns(self) -> dict[str, Any]:
        fits = self.fits.values()
        gaps = np.array([fit.aic for fit in fits]) - min(fit.aic for fit in fits)
        return {
            "parameters": [fit._freedom for fit in fits],
            "loglik": [fit.loglik for fit in fits],
            "aic": [fit.aic for fit in fits],
            "delta_aic": gaps,
            "weight": np.exp(-gaps / 2) / np.exp(-gaps / 2).sum(),
            "bic": [fit.bic for fit in fits],
            "converged": [fit.converged for fit in fits],
        }

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame with a row for each fit. Its `weight` is Akaike's."""
        import pandas as pd

        index = pd.Index(list(self.fits), name="fit", tupleize_cols=False)
        return pd.DataFrame(self._columns(), index)

    def _table(self) -> tuple[list[str], list[list[str]], str]:
        columns, shown = self._columns(), lambda x: f"{x:.2f}" if isinstance(x, float) else str(x)
        rows = zip(map(str, self.fits), *columns.values(), strict=True)
        return ["", *columns], [list(map(shown, row)) for row in rows], ""


def compare(fits: Mapping[Any, Fit] | Iterable[Fit]) -> Comparison:
    """A table of fits to the same data, by AIC = 2 k - 2 loglik. A list is named by its models.

    >>> from jaxrisk import Exponential, Lognormal, compare, fit
    >>> claims = [90, 100, 110, 125]
    >>> print(list(compare([fit(Exponential(1), claims), fit(Lognormal(0, 1), claims)]).fits))
    ['Lognormal', 'Exponential']
    """
    listed: Any = fits.values() if isinstance(fits, Mapping) else fits
    listed = list(listed) if np.iterable(listed) else [listed]
    if not listed:
        raise ValueError("compare needs at least one fit")
    if strays := [x for x in listed if not isinstance(x, Fit)]:
        raise TypeError(f"compare needs a dict or a list of results of fit, got {strays[0]!r:.80}")
    names: list[Any] = list(fits) if isinstance(fits, Mapping) else _names(listed)
    for name, fit in zip(names[1:], listed[1:], strict=True):
        _check_alike(f"{names[0]!r} and {name!r}", listed[0], fit)
    ranked = dict(sorted(zip(names, listed, strict=True), key=lambda pair: pair[1].aic))
    if stuck := [name for name, fit in ranked.items() if not fit.converged]:
        is_first = stuck[0] == next(iter(ranked))
        warn(
            f"the fit {stuck[0]!r} did not converge, so its AIC is only that of where it stopped"
            + is_first * "; it comes first, and yet has no maximum, so try the family that it nears"
        )
    return Comparison(ranked)


def _names(fits: list[Fit]) -> list[str]:
    names = [model_name(fit.model) for fit in fits]
    return [f"{name} ({i})" if names.count(name) > 1 else name for i, name in enumerate(names)]


def _check_alike(both: str, first: Fit, second: Fit) -> None:
    marks = first._fingerprint or [], second._fingerprint or []
    is_same = lambda i: abs(marks[0][i] - marks[1][i]) <= 1e-11 * first.observations
    if abs(first.observations / second.observations - 1) > 1e-11 or (all(marks) and not is_same(0)):
        raise ValueError(
            f"{both} were not fitted to the same data, with the same weights, truncation and "
            "censoring, so their likelihoods cannot be compared"
        )
    if all(marks) and not is_same(1):
        raise ValueError(
            f"{both} do not give the same data the same kind of likelihood: one has a probability "
            "where the other has a density; pass both the amounts as intervals, with upper="
        )
    if (first.method == "pairs") != (second.method == "pairs"):
        raise ValueError(
            f"of {both}, one was fitted by pairs and the other by whole rows; fit both to the same "
            "data with ranks='pairs'"
        )

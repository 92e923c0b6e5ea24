"""What a fit found, and how sure that is."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxrisk.distributions.printable import Recipe
from jaxrisk.fitting.covariates.rating import predict
from jaxrisk.fitting.parameters import shifted
from jaxrisk.fitting.uncertainty import drawn_models, even_normals
from jaxrisk.numerics.checks import Numbers, as_whole
from jaxrisk.numerics.labels import DataFrame
from jaxrisk.numerics.printing import Tabular
from jaxrisk.numerics.random.streams import as_key
from jaxrisk.numerics.tracing import tracing_users

if TYPE_CHECKING:
    import pandas as pd

_HOW = {"full": "", "ranks": " by their ranks", "pairs": " by their ranks, in pairs of columns"}


def model_name(model: object) -> str:
    return next(
        kind.__name__
        for kind in type(model).__mro__
        if kind.__name__[0] != "_" and kind.__name__ != "OneFactor"
    )


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Tabular):
    """The result of `fit`.

    `cov` is the inverse of minus the Hessian of the log-likelihood, and for k free parameters
    AIC = 2 k - 2 loglik.

    Attributes:
        model: the model at the estimates.
        params: the estimates by name, such as "severity.rate".
        stderr: their standard errors. It is NaN on a boundary, and if the fit did not converge.
        cov: their covariance matrix, in the order of `params`.
        fixed: the parameters that were held, and those that are never fitted, by name.
        on_boundary: the names of the estimates that lie at an end of their range.
        loglik: the log-likelihood.
        observations: their number, counting weights: values, rows, periods or policies.
        converged: whether the estimates are a checked maximum.
        method: "full" for the model's own likelihood; for a copula of raw columns, "ranks", or
            "pairs" if the likelihoods of all the pairs stood in for that of whole rows.

    >>> from jaxrisk import Fit, Poisson, fit
    >>> result = fit(Poisson(1), [1, 2, 3, 2])
    >>> print(isinstance(result, Fit), f"{result.stderr['rate']:.4f}")
    True 0.7071
    """

    model: Any
    params: dict[str, float]
    stderr: dict[str, float]
    cov: np.ndarray
    fixed: dict[str, float]
    on_boundary: tuple[str, ...]
    loglik: float
    observations: float
    converged: bool
    method: str = "full"
    _loadings: np.ndarray = field(kw_only=True)
    """How independent standard normals, one for each free number, make the estimates' errors."""
    _ranges: dict[str, list[float]] = field(default_factory=dict, kw_only=True)
    """The ends that were found for the parameters of a user's own that declare none."""
    _fingerprint: list[float] | None = field(default=None, kw_only=True)
    _rating: Any = field(default=None, kw_only=True)
    """With covariates, the model at the centres of the columns, and each part's `Effects`."""
    _found: Any = field(default=None, kw_only=True)
    """For a law or a copula, the search with its data, and where it ended. It is not saved."""

    @property
    def _freedom(self) -> int:
        return self._loadings.shape[1]

    @property
    def aic(self) -> float:
        return 2 * self._freedom - 2 * self.loglik

    @property
    def bic(self) -> float:
        return math.log(self.observations) * self._freedom - 2 * self.loglik

    def standard_error(self, figure: Callable[[Any], Any]) -> Array:
        """The standard error of `figure(model)`, a number or an array, by the delta method.

        Estimates on a boundary are taken as known.
        """
        if not self.converged:
            raise ValueError("the fit did not converge, so nothing has a standard error")
        moved = lambda noise: figure(shifted(self.model, tuple(self.params), self._loadings, noise))
        with tracing_users("the figure"):
            slopes = jax.jacrev(moved)(np.zeros(self._freedom))
        errors = jax.tree.map(lambda x: jax.numpy.linalg.norm(x, axis=-1), slopes)
        return jax.numpy.array(errors) if isinstance(errors, list | tuple) else errors

    def sample(self, key: Array, n: int) -> list[Any]:
        """`n` fitted models, drawn from the estimates' uncertainty inside the parameters' ranges.

        The errors are normal in the log or the logit of a bounded parameter. The draws are spread
        evenly, so together they match `cov` better than independent ones would. Estimates on a
        boundary are taken as known.
        """
        return self._drawn(even_normals(as_key(key), as_whole("n", n, 0, 2**24), self._freedom))

    def _drawn(self, normals: np.ndarray) -> list[Any]:
        if not self.converged:
            raise ValueError("the fit did not converge, so its uncertainty is not known")
        return drawn_models(self.model, list(self.params), self._loadings, self._ranges, normals)

    def predict(self, covariates: DataFrame = None, exposure: Numbers | None = None) -> Array:
        """The mean of each row of a table: of a count, a claim, or a policy's total.

        A `Compound` or a `Collective` takes a table for each part, as in `fit`, or one for both.
        """
        model, effects = self._rating or (self.model, {})
        return predict(model, effects, covariates, exposure)

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame with a row for each parameter: its `estimate`, `stderr` and `status`."""
        import pandas as pd

        status = lambda name: "on boundary" if name in self.on_boundary else "estimated"
        rows = {name: (x, self.stderr[name], status(name)) for name, x in self.params.items()}
        rows |= {name: (x, math.nan, "fixed") for name, x in self.fixed.items()}
        index = pd.Index(rows, name="parameter")
        return pd.DataFrame(list(rows.values()), index, ["estimate", "stderr", "status"])

    def _recipe(self) -> Recipe:
        return "fit", {name.lstrip("_"): x for name, x in vars(self).items() if name != "_found"}

    def _table(self) -> tuple[list[str], list[list[str]], str]:
        error = lambda name: (
            "on boundary" if name in self.on_boundary else f"{self.stderr[name]:.3g}"
        )
        rows = [[name, f"{value:.6g}", error(name)] for name, value in self.params.items()]
        rows += [[name, f"{value:.6g}", "fixed"] for name, value in self.fixed.items()]
        summary = (
            f"{model_name(self.model)} fitted to {self.observations:,.0f} observations"
            f"{_HOW[self.method]}: {'converged' if self.converged else 'NOT converged'}\n"
            f"loglik {self.loglik:.3f}, AIC {self.aic:.3f}, BIC {self.bic:.3f}"
        )
        return ["parameter", "estimate", "stderr"], rows, summary

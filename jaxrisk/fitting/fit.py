"""One `loglik` and one `fit`, for every model."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.fitting.covariates.search import RatedSearch, reported

# Each of these registers the likelihood of its own kind of model.
from jaxrisk.fitting.likelihoods import collective, compound, copula, portfolio, sample, series  # noqa: F401
from jaxrisk.fitting.likelihoods.base import Likelihood, Options, evaluate, likelihood_of
from jaxrisk.fitting.parameters import Parameters, constants_in, named_values
from jaxrisk.fitting.result import Fit
from jaxrisk.fitting.search import Point, Search
from jaxrisk.models.base import Model
from jaxrisk.models.claims.claims import Claims
from jaxrisk.numerics.accuracy import warn
from jaxrisk.numerics.checks import Numbers, constant
from jaxrisk.numerics.labels import DataFrame
from jaxrisk.programs import stage, users_code_held

_STEP = 1e-3  # in standard errors, for a slope by differences


def loglik(
    model: object,
    data: DataFrame,
    *,
    weights: Numbers | None = None,
    exposure: Numbers | None = None,
    truncation: Numbers | None = None,
    censored: Numbers | None = None,
    upper: Numbers | None = None,
    ranks: bool | Literal["pairs"] = False,
) -> Array:
    """The log-likelihood, which can be differentiated in the model. See `fit` for the arguments.

    For a sample it is the sum of weight * (log f(x) - log sf(truncation)), with sf(x) in place of
    f(x) where x is censored.

    >>> from jaxrisk import Exponential, loglik
    >>> print(f"{loglik(Exponential(1), [1, 2]):.4f}")
    -3.0000
    """
    options = Options(weights, exposure, truncation, censored, upper, None, ranks or None)
    return evaluate(model, _checked(model, data, options))


def _checked(model: object, data: DataFrame, options: Options) -> Likelihood:
    return likelihood_of(model, data, options.aligned_with(data))


@users_code_held()
def fit(
    model: object,
    data: DataFrame,
    *,
    fixed: str | Iterable[str] = (),
    weights: Numbers | None = None,
    exposure: Numbers | None = None,
    truncation: Numbers | None = None,
    censored: Numbers | None = None,
    upper: Numbers | None = None,
    covariates: DataFrame = None,
    ranks: bool | Literal["pairs"] = False,
) -> Fit:
    """Maximum likelihood. It starts from the data, so `model` need only be of the right kind.

    Args:
        model: a distribution, a series of counts, a copula, a `Portfolio`, a `Compound` or a
            `Collective`; or your own pytree with a `logpdf` or a `logpmf`.
        data: a column of values for the first two, a table for the next two, and then `Claims`.
        fixed: the names of parameters that keep their values in `model`. "count" holds all of
            "count.r" and "count.p".
        weights: how many times each row or policy counts.
        exposure: for counts, the factor by which each row's mean is scaled.
        truncation: for each value, or for all, the point below which it would not have been seen.
        censored: for each value, whether it is only known to be exceeded. For a `Portfolio`, a
            dict from some of its lines to their flags.
        upper: each true value lies between the data and this, ends included.
        covariates: a table whose row x multiplies the mean by exp(x . beta). For a `Compound` or a
            `Collective`, {"count": table, "severity": table}.
        ranks: for a copula, that the columns are raw amounts with unknown margins. Ties are then
            intervals, and the errors allow for the ranks. "pairs" fits by pairs of columns.

    >>> from jaxrisk import Exponential, fit
    >>> print(fit(Exponential(1), [100, 200, 300, 400]))
    Exponential fitted to 4 observations: converged
    loglik -26.086, AIC 54.172, BIC 53.558
    parameter  estimate  stderr
    rate          0.004   0.002
    """
    options = Options(weights, exposure, truncation, censored, upper, covariates, ranks or None)
    likelihood = _checked(model, data, options)
    if not likelihood.observations() > 0:
        raise ValueError("the weights are all zero, so there is nothing to fit")
    model = portfolio.named_after(data, model)
    likelihood.check_fits(model)
    model = jax.tree.map(lambda x: constant(x) if isinstance(x, int | float) else x, model)
    is_valid = lambda model: not np.isnan(evaluate(model, likelihood))
    names = [fixed] if isinstance(fixed, str) else list(fixed)
    if isinstance(fixed, Mapping):
        raise TypeError("fixed must be a list of names; put their values in the model")
    plain = Search(Parameters.of(model, names, is_valid), model, likelihood)
    search = plain if covariates is None else RatedSearch.of(plain, covariates, _rows(data))

    best = None
    for form in likelihood.in_turn(model):
        search = replace(search, likelihood=form)
        if (best := search.best()) and best.is_optimum():
            break
    if best is None or not best.is_optimum():
        # A density may be finite at zero only at the parameters given, as a gamma's of shape 1.
        nearby = plain.parameters.free_numbers(model, model) + 0.1
        likelihood.check_zeros(plain.fitted(nearby)[0])
    if best is None:
        raise ValueError(
            f"the data is impossible, or has no finite likelihood, under {model!r:.300} and under "
            "the starting values; check the fixed parameters and the support"
        )
    if not best.is_optimum():
        warn(_trouble(search.parameters, best))
    return _result(search, best, likelihood.fingerprint(model))


def _rows(data: DataFrame) -> dict[str, tuple[int, Any]]:
    """The number of each kind of row, and something with their labels."""
    if isinstance(data, Claims):
        return {
            "policies": (len(data), data._policies),
            "claims": (len(data.amounts), data._claims),
        }
    return {"rows": (len(data), data)}


def _trouble(parameters: Parameters, point: Point) -> str:
    flat = point.flat_direction()
    pull = np.abs(point.newton_step() if flat is None else flat)
    names = [
        name
        for name, size in zip(parameters.coordinate_names(), pull, strict=True)
        if size > pull.max() / 3
    ]
    return (
        f"the fit did not converge: the likelihood runs away, or is flat, in {', '.join(names)}; "
        "try another family, or hold a parameter with fixed="
    )


def _result(search: Search, point: Point, fingerprint: list[float]) -> Fit:
    parameters, converged, count = search.parameters, point.is_optimum(), len(point.free)
    folds = parameters.nearest_folds(point.free)
    at_bound = converged & point.is_near(folds)
    free, inside = np.where(at_bound, folds, point.free), np.ix_(~at_bound, ~at_bound)
    # `spread` turns independent standard normals into the errors of the free numbers.
    spread = np.zeros((count, count))
    if converged:
        spread[inside] = np.linalg.inv(np.linalg.cholesky(point.hessian[inside])).T
        spread = _sandwich(search, point.free, spread)
    model, slopes = _estimates(parameters, search.model, free)
    on_host = jax.device_get(model)
    values, held = (
        {name: float(x) for name, x in named_values(some, on_host).items()}
        for some in (parameters.free, parameters.held)
    )
    errors = np.asarray(slopes).reshape(len(values), count) @ spread
    bounded = {name for name, at in zip(parameters.coordinate_names(), at_bound, strict=True) if at}
    bounded |= {
        name
        for name, row in zip(values, errors, strict=True)
        if at_bound.any() and values[name] < 1e-30 and not row @ row > 1e-50
    }
    is_unknown = np.array([name in bounded or not converged for name in values], bool)[:, None]
    loadings = np.where(is_unknown, np.nan_to_num(errors), errors)  # one may follow its bound
    errors = np.where(is_unknown, np.nan, errors)
    shown, rating = search.rating(free, model)
    return Fit(
        model=shown,
        params=values,
        stderr=dict(zip(values, np.linalg.norm(errors, axis=1).tolist(), strict=True)),
        cov=errors @ errors.T,
        fixed=held | constants_in(shown),
        on_boundary=tuple(name for name in values if name in bounded),
        loglik=-point.cost,
        observations=search.likelihood.observations(),
        converged=converged,
        method=getattr(search.likelihood, "method", "full"),
        _loadings=loadings,
        _ranges=parameters.undeclared_ranges(model),
        _fingerprint=fingerprint,
        _rating=rating,
        _found=None if isinstance(shown, Model) else (search, point),
    )


def _sandwich(search: Search, free: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The Hessian's `spread`, corrected by the variance of the rows' scores where that differs."""
    steps = _STEP * spread.T[spread.any(axis=0)]
    nearby = (search.fitted(free + sign * step)[0] for step in steps for sign in (1, -1))
    if not len(steps) or (found := search.likelihood.row_influences(nearby)) is None:
        return spread
    influences, weights = found
    scores = (influences[::2] - influences[1::2]) / (2 * _STEP)
    scores -= np.average(scores, 1, weights, keepdims=True)
    values, vectors = np.linalg.eigh(scores * weights @ scores.T)
    corrected = np.zeros_like(spread)
    corrected[:, spread.any(axis=0)] = steps.T / _STEP @ (vectors * np.sqrt(np.abs(values)))
    return corrected


@stage
def _estimates(parameters: Parameters, model: object, free: Array) -> tuple[Any, Array]:
    """The model exactly on any bounds, and the slopes of its named values in the free numbers."""
    at = lambda free: reported(parameters.model_at(model, free, margin=0.0))
    values = lambda free: jnp.array(list(named_values(parameters.free, at(free)).values()), float)
    return at(free), jax.jacfwd(values)(free)

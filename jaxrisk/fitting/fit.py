"""One `loglik` and one `fit`, for every model."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Each of these registers the likelihood of its own kind of model.
from jaxrisk.fitting.likelihoods import claims, copula, portfolio, sample, series  # noqa: F401
from jaxrisk.fitting.likelihoods.base import Likelihood, Options, evaluate, likelihood_of
from jaxrisk.fitting.parameters import Parameters, named_values
from jaxrisk.fitting.result import Fit
from jaxrisk.fitting.search import Point, Search
from jaxrisk.numerics.accuracy import warn
from jaxrisk.numerics.checks import Numbers, constant
from jaxrisk.programs.stage import stage

_FOLD_REACH = 3e-3  # in standard errors: an estimate this near a bound is on it


def loglik(
    model: Any,
    data: Any,
    *,
    weights: Numbers | None = None,
    exposure: Numbers | None = None,
    truncation: Numbers | None = None,
    censored: Numbers | None = None,
) -> Array:
    """The log-likelihood, which can be differentiated in the model. See `fit` for the arguments.

    For a sample it is the sum of weight * (log f(x) - log sf(truncation)), with sf(x) in place of
    f(x) where x is censored.

    >>> from jaxrisk import Exponential, loglik
    >>> print(f"{loglik(Exponential(1), [1, 2]):.4f}")
    -3.0000
    """
    options = Options(weights, exposure, truncation, censored)
    return evaluate(model, _checked(model, data, options))


def _checked(model: Any, data: Any, options: Options) -> Likelihood:
    return likelihood_of(model, data, options.aligned_with(data))


def fit(
    model: Any,
    data: Any,
    *,
    fixed: str | Iterable[str] = (),
    weights: Numbers | None = None,
    exposure: Numbers | None = None,
    truncation: Numbers | None = None,
    censored: Numbers | None = None,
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
        censored: for each value, whether it is only known to be exceeded.

    >>> from jaxrisk import Exponential, fit
    >>> print(fit(Exponential(1), [100, 200, 300, 400]))
    Exponential fitted to 4 observations: converged
    loglik -26.086, AIC 54.172, BIC 53.558
    parameter  estimate  stderr
    rate          0.004   0.002
    """
    likelihood = _checked(model, data, Options(weights, exposure, truncation, censored))
    if not likelihood.observations() > 0:
        raise ValueError("the weights are all zero, so there is nothing to fit")
    likelihood.check_fits(model)
    model = portfolio.named_after(data, model)
    model = jax.tree.map(lambda x: constant(x) if isinstance(x, int | float) else x, model)
    is_valid = lambda model: not np.isnan(evaluate(model, likelihood))
    names = [fixed] if isinstance(fixed, str) else list(fixed)
    if isinstance(fixed, Mapping):
        raise TypeError("fixed must be a list of names; put their values in the model")
    search = Search(Parameters.of(model, names, is_valid), model, likelihood)

    best = None
    for start in _starts(search):
        point = search.maximum_from(*start)
        if best is None or point.cost < best.cost + 1e-6 * point.is_optimum():
            best = point
        if best.is_optimum():
            break
    if best is None or not best.is_optimum():
        # A density may be finite at zero only at the parameters given, as a gamma's of shape 1.
        nearby = search.parameters.free_numbers(model, model) + 0.1
        likelihood.check_zeros(_estimates(search.parameters, model, nearby)[0])
    if best is None:
        raise ValueError(
            f"the data is impossible, or has no finite likelihood, under {model!r:.300} and under "
            "the starting values; check the fixed parameters and the support"
        )
    if not best.is_optimum():
        warn(_trouble(search.parameters, best))
    return _result(search, best)


def _starts(search: Search) -> Iterator[tuple[np.ndarray, float, np.ndarray]]:
    """The data's rough estimates and the model as passed, the better first; then a wide scan."""
    models = search.likelihood.start(search.model), search.model
    points = [search.parameters.free_numbers(start, search.model) for start in models]
    for candidates in points, map(search.scanned, points[:1]):
        probed = [(free, *search.probe(free)) for free in candidates]
        usable = [x for x in probed if np.isfinite(x[1]) and np.isfinite(x[2]).all()]
        yield from sorted(usable, key=lambda start: start[1])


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


def _result(search: Search, point: Point) -> Fit:
    parameters, converged, count = search.parameters, point.is_optimum(), len(point.free)
    folds = parameters.nearest_folds(point.free)
    at_bound = converged & (
        np.abs(point.free - folds) * np.sqrt(np.abs(np.diag(point.hessian))) < _FOLD_REACH
    )
    free, inside = np.where(at_bound, folds, point.free), np.ix_(~at_bound, ~at_bound)
    # `spread` turns independent standard normals into the errors of the free numbers.
    spread = np.zeros((count, count))
    if converged:
        spread[inside] = np.linalg.inv(np.linalg.cholesky(point.hessian[inside])).T
    model, slopes = _estimates(parameters, search.model, free)
    values = {
        name: float(x) for name, x in named_values(parameters.free, jax.device_get(model)).items()
    }
    errors = np.asarray(slopes).reshape(len(values), count) @ spread
    bounded = {name for name, at in zip(parameters.coordinate_names(), at_bound, strict=True) if at}
    bounded |= {
        name
        for name, row in zip(values, errors, strict=True)
        if converged and values[name] < 1e-30 and not row @ row > 1e-50
    }
    is_unknown = np.array([name in bounded or not converged for name in values], bool)[:, None]
    loadings = np.where(is_unknown, np.nan_to_num(errors), errors)  # one may follow its bound
    errors = np.where(is_unknown, np.nan, errors)
    return Fit(
        model=model,
        params=values,
        stderr=dict(zip(values, np.linalg.norm(errors, axis=1).tolist(), strict=True)),
        cov=errors @ errors.T,
        fixed={
            name: float(x)
            for name, x in named_values(parameters.held, jax.device_get(model)).items()
        },
        on_boundary=tuple(name for name in values if name in bounded),
        loglik=-point.cost,
        observations=search.likelihood.observations(),
        converged=converged,
        _loadings=loadings,
    )


@stage
def _estimates(parameters: Parameters, model: Any, free: Array) -> tuple[Any, Array]:
    """The model exactly on any bounds, and the slopes of its named values in the free numbers."""
    at = lambda free: parameters.model_at(model, free, margin=0.0)
    values = lambda free: jnp.array(list(named_values(parameters.free, at(free)).values()), float)
    return at(free), jax.jacfwd(values)(free)

"""A test of fit by the parametric bootstrap (Genest, Rémillard and Beaudoin 2009).

Estimates bring a model nearer to its own data, so the statistic has no fixed law. Each replicate is
drawn from the fitted model, observed as the data was, and fitted again.
"""

from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jax import Array

from jaxrisk.engines.devices import progress_bar
from jaxrisk.fitting.checks.replicates import replicator_of
from jaxrisk.fitting.result import Fit
from jaxrisk.models.base import Model
from jaxrisk.numerics.accuracy import warn
from jaxrisk.numerics.checks import as_whole
from jaxrisk.numerics.loops.cores import core_count, on_cores
from jaxrisk.numerics.random.streams import as_key
from jaxrisk.programs import users_code_held

_BATCH, _BATCH_ROWS = 50, 2**18


@dataclass(frozen=True, repr=False, eq=False)
class GoodnessOfFit:
    """What `goodness_of_fit` gives.

    Attributes:
        statistic: the Cramér-von Mises distance between the data and the fitted model.
        p_value: the share of the replicates, and the data itself, that are at least as far.
        replicates: the statistic of each.
    """

    statistic: float
    p_value: float
    replicates: np.ndarray = field(repr=False)

    def __repr__(self) -> str:
        return (
            f"Cramer-von Mises statistic {self.statistic:.4g}, p-value {self.p_value:.3g} "
            f"from {len(self.replicates):,} replicates"
        )


@users_code_held()
def goodness_of_fit(
    fit: Fit, key: Array, replicates: int = 1000, *, progress: bool | None = None
) -> GoodnessOfFit:
    """Test the fit of a severity, a count or a copula. A small `p_value` rejects the family.

    The statistic is n times the integral of (F_n - F)**2 dF; for a copula, the sum over the rows of
    (C_n - C)**2. Replicates repeat the data's truncation, censoring, bands, ties and exposure.
    `progress` is as for `simulate`.

    >>> import jax
    >>> from jaxrisk import Exponential, fit, goodness_of_fit
    >>> result = fit(Exponential(1), [90, 95, 100, 105, 110, 115, 120, 125])
    >>> print(goodness_of_fit(result, jax.random.key(0), 99).p_value)
    0.01
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"goodness_of_fit needs the result of fit, got {fit!r:.80}")
    key, replicates = as_key(key), as_whole("replicates", replicates, 1, 10**7)
    if isinstance(fit.model, Model):
        raise TypeError(
            f"goodness_of_fit tests a distribution or a copula, got a {type(fit.model).__name__}; "
            "fit and test each of its parts"
        )
    if fit._found is None:
        raise ValueError("a saved fit does not hold its data; fit it again to test it")
    search, point = fit._found
    model, data = search.fitted(point.free)
    replicator = replicator_of(search.likelihood, data, model)
    if not fit.converged:
        raise ValueError("the fit did not converge, so there is no model to test")
    observed, start = replicator.statistic(model, data, key), search.restart(point)

    size = int(np.clip(_BATCH_ROWS // fit.observations, 1, min(_BATCH, replicates)))

    def of_batch(first: int) -> list[float]:
        for_draws, *keys = jax.random.split(jax.random.fold_in(key, first), size + 1)
        drawn = replicator.draw(for_draws, size)
        found, refits = [], zip(drawn, search.refitted(drawn, start), keys, strict=True)
        for likelihood, free, refit_key in list(refits)[: replicates - first]:
            refit, seen = replace(search, likelihood=likelihood).fitted(free)
            found.append(replicator.statistic(refit, seen, refit_key))
        return found

    statistics: list[float] = []
    with progress_bar(replicates, "replicates", progress) as bar:
        while rest := range(len(statistics), replicates, size):
            for batch in on_cores(of_batch, rest[: core_count()]):
                statistics += batch
                bar.update(len(batch))
    found = np.array(statistics)
    if lost := np.count_nonzero(np.isnan(found)):
        warn(f"{lost:,} replicates had no fit, and count as further from the model than the data")
    farther = np.count_nonzero(~(found < observed * (1 - 1e-6)))
    return GoodnessOfFit(observed, (1 + farther) / (1 + replicates), found)

"""The law of a period's largest claim, from whichever engine can give it."""

from contextlib import suppress

import jax
from jax import Array

from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.capability import NeedsSimulation
from jaxrisk.distributions.loss import Loss
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.engines.simulate import simulate
from jaxrisk.models.base import as_model, has_tail_mode
from jaxrisk.models.events.largest_claim import LargestOfYear, exact_largest_claim
from jaxrisk.models.years.listing import list_years, year_chances
from jaxrisk.models.years.plans import Ask


def largest_claim(model: Loss, key: Array | None = None, paths: int = 10**6) -> Distribution:
    """The law of the period's largest claim, which is zero if there is none: the occurrence curve.

    It is exact for a `YearTable` under any treaties, and for independent claims, where its cdf is
    P_N(F(x)) for the count's pgf P_N and the claims' cdf F. Otherwise, as under a copula or
    aggregate terms, it is simulated, and is `Losses` that `standard_error` takes.

    Args:
        model: any model whose lines all have single claims.
        key: that of a simulation. With None it is `jax.random.key(0)`.
        paths: the number that a simulation draws.

    >>> from jaxrisk import Compound, Exponential, Poisson, largest_claim
    >>> print(f"{largest_claim(Compound(Poisson(2), Exponential(1))).sf(3):.4f}")
    0.0948
    """
    largest = LargestOfYear(as_model(model))
    largest._plan(Ask())  # it raises if there are no claims
    if (probs := year_chances(largest.model)) is not None:
        return Discrete(list_years(largest, probs), probs)
    with suppress(NeedsSimulation, TypeError):
        return exact_largest_claim(largest.model)
    return simulate(
        largest, jax.random.key(0) if key is None else key, paths, tail=has_tail_mode(largest)
    )

"""The law of next year's losses when the parameters are themselves uncertain."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxrisk.distributions.derived.mixture import Mixture
from jaxrisk.distributions.loss import Loss, as_loss
from jaxrisk.fitting.result import Fit
from jaxrisk.fitting.uncertainty import even_normals
from jaxrisk.numerics.checks import as_whole
from jaxrisk.numerics.random.streams import as_key


def predictive(
    build: Callable[..., Loss], fits: Fit | Sequence[Fit], key: Array, draws: int = 256
) -> Any:
    """The mixture of `build` of fitted models, drawn as by `Fit.sample`.

    A path has one draw of the parameters for all its claims, so build the whole period.

    Args:
        build: takes a fitted model for each of the `fits`, in their order, and gives a model.
        fits: one `Fit`, or a list of fits whose errors are independent.
        key: a JAX key.
        draws: the number of components.

    >>> import jax
    >>> from jaxrisk import Compound, Discrete, Poisson, fit, predictive
    >>> count = fit(Poisson(1), [96, 104, 110, 90])
    >>> year = predictive(lambda n: Compound(n, Discrete([1], [1])), count, jax.random.key(0))
    >>> print(f"{year.var():.0f}")
    125
    """
    fits = [fits] if isinstance(fits, Fit) else fits
    if not (isinstance(fits, Sequence) and fits and all(isinstance(x, Fit) for x in fits)):
        raise TypeError(f"fits must be what fit returns, or a list of those, got {fits!r:.80}")
    if not callable(build):
        raise TypeError(
            f"build must be a function from fitted models to a model, got {build!r:.80}"
        )
    draws, ends = as_whole("draws", draws, 1, 2**20), np.cumsum([x._freedom for x in fits])
    normals = np.split(even_normals(as_key(key), draws, ends[-1]), ends[:-1], axis=1)
    drawn = zip(*map(Fit._drawn, fits, normals), strict=True)
    models = [as_loss("what build returns", build(*fitted)) for fitted in drawn]
    return Mixture(models, np.full(draws, 1 / draws))

"""The most by which claims ever pass premiums, on simulated paths."""

from collections.abc import Iterator
from functools import partial
from itertools import count
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrisk.decisions.adjustment import series_of
from jaxrisk.distributions.loss import Loss
from jaxrisk.distributions.severities.classical import Exponential
from jaxrisk.models.base import as_model

_CELLS = 2**22  # the most numbers that are drawn at once


def largest_deficits(
    claims: Loss, premium: float, time: float, continuous: bool, key: Array, paths: int
) -> Iterator[np.ndarray]:
    """Those of all the paths, a chunk at a time."""
    model = as_model(claims)
    size = -(-paths // -(-paths * len(model.lines) // _CELLS))
    for chunk, first in enumerate(range(0, paths, size)):
        keys = map(partial(jax.random.fold_in, jax.random.fold_in(key, chunk)), count())
        if continuous:
            worst = _at_each_claim(claims, premium, time, keys, size)
        elif series_of(claims):
            worst = (
                (np.asarray(model.sample(next(keys), size)) - premium).cumsum(axis=1).max(axis=1)
            )
        else:
            deficit, worst = np.zeros(size), np.zeros(size)
            for _ in range(int(time)):
                deficit += np.asarray(model.sample(next(keys), size)).sum(axis=1) - premium
                worst = np.maximum(worst, deficit)
        yield worst[: paths - first]


def _at_each_claim(
    claims: Any, premium: float, time: float, keys: Iterator[Array], size: int
) -> np.ndarray:
    now, paid, worst = np.zeros((3, size))
    while claims.count.rate and now.min() <= time:
        now += np.asarray(Exponential(claims.count.rate).sample(next(keys), size))
        paid += np.asarray(claims.severity.sample(next(keys), size))
        worst = np.where(now <= time, np.maximum(worst, paid - premium * now), worst)
    return worst

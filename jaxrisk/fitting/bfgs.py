"""The BFGS method, with a search along each line for the weak Wolfe conditions.

It replaces SciPy's, whose line search gives up where a likelihood is infinite or NaN, as it is
past the edge of a law's support. Here such a point is only a step too far.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MOST_STEPS, _MOST_TRIALS = 400, 30
_SMALL_GAIN = 1e-9  # in the log-likelihood
_LONGEST_STEP, _FARTHEST = 5.0, 60.0  # in the free numbers


class Trial(NamedTuple):
    free: np.ndarray
    cost: float
    gradient: np.ndarray


Probe = Callable[[np.ndarray], tuple[float, np.ndarray]]


@np.errstate(all="ignore")
def descend(
    probe: Probe, free: np.ndarray, cost: float, gradient: np.ndarray, size: float
) -> Trial:
    """A local minimum of the cost of `size` observations, or where the search stuck."""
    here, inverse = Trial(free, cost, gradient), np.eye(len(free)) / size
    for steps in range(_MOST_STEPS):
        direction = -inverse @ here.gradient
        if not -direction @ here.gradient > (_SMALL_GAIN if steps else 0):
            break
        direction /= max(np.abs(direction).max() / (_LONGEST_STEP if steps else 1), 1)
        before, here = here, _along(probe, here, direction)
        if before.cost - here.cost <= _SMALL_GAIN or np.abs(here.free - free).max() > _FARTHEST:
            break
        move, change = here.free - before.free, here.gradient - before.gradient
        if (bend := move @ change) > 0:
            turn = np.eye(len(free)) - np.outer(move, change) / bend
            inverse = turn @ inverse @ turn.T + np.outer(move, move) / bend
    return here


def _along(probe: Probe, start: Trial, direction: np.ndarray) -> Trial:
    """A point that is lower, and where the slope has eased; or else the best that was seen."""
    slope, best = start.gradient @ direction, start
    short, long, length = 0.0, np.inf, 1.0
    for _ in range(_MOST_TRIALS):
        free = start.free + length * direction
        trial = Trial(free, *probe(free))
        rise = trial.cost - start.cost
        if not (np.isfinite(rise + trial.gradient.sum()) and rise <= 1e-4 * length * slope):
            # The least of the parabola through both ends, held well inside the bracket.
            share = np.clip(np.nan_to_num(length * slope / (2 * (length * slope - rise))), 0.1, 0.5)
            long, length = length, short + share * (length - short)
            if -length * slope < 1e-3 * _SMALL_GAIN:
                break
            continue
        best = trial
        if (
            trial.gradient @ direction >= 0.9 * slope
            or length * np.abs(direction).max() > _LONGEST_STEP
        ):
            break
        short, length = length, min(4 * length, (length + long) / 2)
    return best

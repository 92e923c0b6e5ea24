"""The BFGS method, with a search along each line for the weak Wolfe conditions.

It replaces SciPy's, whose line search gives up where a likelihood is infinite or NaN, as it is
past the edge of a law's support. Here such a point is only a step too far.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MOST_STEPS, _MOST_TRIALS = 400, 30
_SMALL_GAIN = 1e-9  # in the log-likelihood
_STEPS_TOGETHER, _SETTLED_GAIN = 40, 1e-5  # a three-hundredth of a standard error is left
_LONGEST_STEP, _FARTHEST = 5.0, 60.0  # in the free numbers


class Trial(NamedTuple):
    free: np.ndarray
    cost: float
    gradient: np.ndarray

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.cost) and np.isfinite(self.gradient).all())


Probe = Callable[[np.ndarray], Trial]


@np.errstate(all="ignore")
def descend(probe: Probe, start: Trial, inverse: np.ndarray) -> Trial:
    """A local minimum of the cost, or where the search stuck. `inverse` guesses the Hessian's."""
    here = start
    for steps in range(_MOST_STEPS):
        direction = -inverse @ here.gradient
        if not -direction @ here.gradient > (_SMALL_GAIN if steps else 0):
            break
        direction /= max(np.abs(direction).max() / (_LONGEST_STEP if steps else 1), 1)
        before, here = here, _along(probe, here, direction)
        if (
            before.cost - here.cost <= _SMALL_GAIN
            or np.abs(here.free - start.free).max() > _FARTHEST
        ):
            break
        inverse = _updated(inverse, here.free - before.free, here.gradient - before.gradient)
    return here


def _updated(inverse: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """For one search, or for a stack of them."""
    outer = lambda x, y: x[..., :, None] * y[..., None, :]
    bend = (move * change).sum(axis=-1)[..., None, None]
    turn = np.eye(move.shape[-1]) - outer(move, change) / bend
    return np.where(bend > 0, turn @ inverse @ turn.mT + outer(move, move) / bend, inverse)


@np.errstate(all="ignore")
def descend_together(
    probe: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
    free: np.ndarray,
    inverse: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Many searches in step, one for each row of `free`; and which of them have settled.

    They start near their minima, so a step is only shortened, if it fails. `probe` is told which
    searches are still going.
    """
    is_settled = np.zeros(len(free), bool)
    cost, gradient = probe(free, ~is_settled)
    inverse, lengths = np.tile(inverse, (len(free), 1, 1)), np.ones(len(free))
    for _ in range(_STEPS_TOGETHER):
        moves = -(inverse @ gradient[..., None])[..., 0]
        gains = -(moves * gradient).sum(axis=1) + 0 * cost
        is_settled, is_going = gains <= _SETTLED_GAIN, gains > _SETTLED_GAIN
        if not is_going.any():
            break
        moves *= (lengths / np.maximum(np.abs(moves).max(axis=1), 1))[:, None]
        moves = np.where(is_going[:, None], moves, 0.0)
        new_cost, new_gradient = probe(free + moves, is_going)
        is_better = is_going & (new_cost < cost) & np.isfinite(new_gradient).all(axis=1)
        moves, changes = (
            np.where(is_better[:, None], x, 0.0) for x in (moves, new_gradient - gradient)
        )
        free = free + moves
        gradient = gradient + changes
        inverse = _updated(inverse, moves, changes)
        cost, lengths = np.where(is_better, new_cost, cost), np.where(is_better, 1.0, lengths / 4)
    return free, is_settled


def _along(probe: Probe, start: Trial, direction: np.ndarray) -> Trial:
    """A point that is lower, and where the slope has eased; or else the best that was seen."""
    slope, best = start.gradient @ direction, start
    short, long, length = 0.0, np.inf, 1.0
    for _ in range(_MOST_TRIALS):
        trial = probe(start.free + length * direction)
        rise = trial.cost - start.cost
        if not (trial.is_finite() and rise <= 1e-4 * length * slope):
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

"""Find a maximum by BFGS, and check it with the Hessian."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrisk.fitting.bfgs import Trial, descend, descend_together
from jaxrisk.fitting.likelihoods.base import Likelihood
from jaxrisk.fitting.parameters import Parameters
from jaxrisk.fitting.starts import reorderings
from jaxrisk.numerics.loops.cores import map_on_cores
from jaxrisk.numerics.loops.padding import padded_alike
from jaxrisk.programs import is_plain, on_a_cpu, scalar_stage, stage

_WIDE_MOVES = (0, *(sign * size for size in (2, 4, 7, 10, 14, 19, 25) for sign in (-1, 1)))
_NEAR_MOVES = (0, -1, -0.4, 0.4, 1)
_MOST_SCANNED = 12
_NEWTON_ROUNDS = 6
_SETTLED_STEP = 1e-3  # in the free numbers. A likelihood that runs away keeps asking for about 1.
_FOLD_REACH = 3e-3  # in standard errors: an estimate this near a bound is on it
_OFF_A_FOLD = 0.1
_NUDGE = 1e-5  # in the free numbers, or less if that is over a fiftieth of a standard error
_WORTH_A_THREAD, _HELD_VALUES = 2**14, 2**22  # numbers of data: in a probe, and in all at once


_loglik = scalar_stage(lambda model, likelihood: likelihood(model))


@stage
def _probe(
    parameters: Parameters, model: object, likelihood: Likelihood, free: Array
) -> tuple[Array, Array]:
    cost = lambda free: -_loglik(parameters.model_at(model, free), likelihood)
    return jax.value_and_grad(cost)(free)


_model_at = stage(Parameters.model_at)


class Point(NamedTuple):
    """Free numbers, with minus the log-likelihood there and its derivatives.

    Attributes:
        asymmetry: what was taken out of the Hessian to make it symmetric, which shows its error.
        faint: a curvature that rounding in the gradient could have made.
    """

    free: np.ndarray
    cost: float
    gradient: np.ndarray
    hessian: np.ndarray
    asymmetry: np.ndarray
    faint: float

    @np.errstate(all="ignore")
    def flat_direction(self) -> np.ndarray | None:
        """A direction in which the cost does not curve upward, if there is one."""
        if not np.isfinite(self.hessian).all():
            return np.where(np.isfinite(self.hessian).all(axis=0), 0.0, 1.0)
        scale = np.sqrt(np.maximum(np.abs(np.diag(self.hessian)), 1e-9))
        values, vectors = np.linalg.eigh(self.hessian / scale / scale[:, None])
        least = 1e-9 + 10 * np.linalg.norm(self.asymmetry / scale / scale[:, None])
        is_flat = len(values) and (values[0] < least or np.diag(self.hessian).min() < self.faint)
        return vectors[:, 0] if is_flat else None

    def inverse(self) -> np.ndarray | None:
        """That of the Hessian, if the cost curves upward."""
        return np.linalg.inv(self.hessian) if self.flat_direction() is None else None

    def newton_step(self) -> np.ndarray:
        return -np.linalg.solve(self.hessian, self.gradient)

    def polished(self) -> "Point":
        """After a last step, which is too short for the Hessian to change."""
        step = self.newton_step()
        cost = float(self.cost + self.gradient @ step / 2)
        return self._replace(free=self.free + step, cost=cost, gradient=0 * step)

    def is_near(self, folds: np.ndarray) -> np.ndarray:
        return np.abs(self.free - folds) * np.sqrt(np.abs(np.diag(self.hessian))) < _FOLD_REACH

    def is_optimum(self) -> bool:
        if not np.isfinite(self.cost) or self.flat_direction() is not None:
            return False
        step = self.newton_step()
        return bool(-self.gradient @ step < 1e-7 and np.abs(step).max(initial=0) < _SETTLED_STEP)


@dataclass(frozen=True)
class Search:
    parameters: Parameters
    model: Any
    likelihood: Likelihood

    def probe(self, free: np.ndarray) -> Trial:
        cost, gradient = _probe(self.parameters, self.model, self.likelihood, free)
        return Trial(free, float(cost), np.asarray(gradient))

    @np.errstate(all="ignore")
    def at(self, free: np.ndarray, known: Trial | None = None) -> Point:
        """The Hessian is a central difference of the exact gradient, good to about nine digits.

        Automatic second derivatives would be a second program, and twice as large as the first.
        """
        _, cost, gradient = known or self.probe(free)
        bends, lost = self._bends(free), self.parameters.have_run_away(free)
        bends[lost, lost] = np.nan
        faint = 1e-9 * (1 + self.likelihood.observations())
        return Point(free, cost, gradient, (bends + bends.T) / 2, (bends - bends.T) / 2, faint)

    def _bends(self, free: np.ndarray) -> np.ndarray:
        bends = self._abreast(partial(self._bend, free), range(len(free)))
        return np.reshape(bends, (len(free),) * 2)

    def _abreast(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """`function` of each item. XLA leaves cores idle in a probe of middling data."""
        size = sum(np.size(x) for x in jax.tree.leaves(self.likelihood))
        is_shared = size > _WORTH_A_THREAD and on_a_cpu() and is_plain([])
        return map_on_cores(function, items, _HELD_VALUES // size if is_shared else 1)

    def _bend(self, free: np.ndarray, i: int, nudge: float = _NUDGE) -> np.ndarray:
        step = nudge * (np.arange(len(free)) == i)
        with np.errstate(all="ignore"):
            above, below = self.probe(free + step), self.probe(free - step)
            bend = (above.gradient - below.gradient) / (above.free - below.free)[i]
            bend += 0 * (above.cost + below.cost)
        is_short = abs(bend[i]) * nudge**2 < 4e-4
        return bend if is_short or nudge < 1e-12 else self._bend(free, i, nudge / 30)

    def scanned(self, free: np.ndarray) -> np.ndarray:
        """A better point, from moving one number at a time over many orders of magnitude."""
        cost = lambda free: np.nan_to_num(self.probe(free).cost, nan=np.inf, posinf=np.inf)
        for _, direction in itertools.product(range(2), np.eye(len(free))[:_MOST_SCANNED]):
            for moves in _WIDE_MOVES, _NEAR_MOVES:
                free = min((free + move * direction for move in moves), key=cost)
        return free

    def maximum_from(self, start: Trial) -> Point:
        """BFGS, and then Newton's method for as long as it still gains."""
        end = descend(self.probe, start, self._or_plain(self.first_inverse(start.free)))
        point = self.at(end.free, end)
        for _ in range(_NEWTON_ROUNDS):
            if point.is_optimum() or point.flat_direction() is not None:
                break
            better = self.at(point.free + point.newton_step())
            if not better.cost <= point.cost + 1e-13 * abs(point.cost):
                break
            point = better
        return point.polished() if point.is_optimum() else point

    def first_inverse(self, free: np.ndarray) -> np.ndarray | None:
        return None

    def _or_plain(self, inverse: np.ndarray | None) -> np.ndarray:
        plain = np.eye(len(self.parameters.coordinate_names())) / self.likelihood.observations()
        return plain if inverse is None else inverse

    def rough_model(self) -> Any:
        return self.likelihood.start(self.model)

    def best(self) -> Point | None:
        """The first maximum from any start, or else the best point. None if none is possible."""
        best = None
        for start in self._starts():
            point = self.maximum_from(start)
            if best is None or point.cost < best.cost + 1e-6 * point.is_optimum():
                best = point
            if best.is_optimum():
                break
        return best

    def _starts(self) -> Iterator[Trial]:
        """The rough estimates and the model as passed, the better first; then a wide scan."""
        rough = self.rough_model()
        points = [self.parameters.free_numbers(x, self.model) for x in (rough, self.model)]
        # What is held tells a mixture's components apart, so their order matters.
        if others := list(reorderings(rough) if self.parameters.held else ()):
            starts = points + [self.parameters.free_numbers(x, self.model) for x in others]
            points = [end.free if (end := self.descended(x)) else x for x in starts]
        for candidates in points, map(self.scanned, points[:1]):
            usable = filter(Trial.is_finite, map(self.probe, candidates))
            yield from sorted(usable, key=lambda start: start.cost)

    def descended(self, free: np.ndarray, inverse: np.ndarray | None = None) -> Trial | None:
        """Where BFGS ends, unchecked; or None if the data is impossible at the start."""
        start = self.probe(free)
        return descend(self.probe, start, self._or_plain(inverse)) if start.is_finite() else None

    def fitted(self, free: np.ndarray) -> tuple[Any, Likelihood]:
        """The model there, and the data as that model sees it."""
        return _model_at(self.parameters, self.model, free), self.likelihood

    def rating(self, free: np.ndarray, at_zero: Any) -> tuple[Any, Any]:
        """The model for users, and what `Fit.predict` needs if there are covariates."""
        return at_zero, None

    def restart(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Free numbers and an inverse Hessian for like data. A fold would hold the search."""
        folds = self.parameters.nearest_folds(point.free)
        free = np.where(point.is_near(folds), folds + _OFF_A_FOLD, point.free)
        return free, self._or_plain(self.at(free).inverse())

    def from_near(self, start: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The free numbers of a maximum, unchecked; or NaN if the data is impossible."""
        end = self.descended(*start) or self.best()
        return start[0] * np.nan if end is None else end.free

    def refitted(
        self, likelihoods: list[Likelihood], start: tuple[np.ndarray, np.ndarray]
    ) -> list[np.ndarray]:
        """`from_near` for each of a batch, in step, and padded to share one program."""
        free = np.tile(start[0], (len(likelihoods), 1))
        if not free.size:
            return list(free)
        searches = [replace(self, likelihood=x) for x in padded_alike(likelihoods)]

        def probe(free: np.ndarray, needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            costs, gradients = np.zeros(len(free)), np.zeros_like(free)
            going = np.flatnonzero(needed).tolist()
            found = self._abreast(lambda i: searches[i].probe(free[i]), going)
            _, costs[going], gradients[going] = zip(*found, strict=True)
            return costs, gradients

        free, is_settled = descend_together(probe, free, start[1])
        rest = zip(free, is_settled, searches, strict=True)
        return [x if done else search.from_near(start) for x, done, search in rest]

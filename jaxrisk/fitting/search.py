"""Find a maximum by L-BFGS, and check it with the Hessian."""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxrisk.fitting.likelihood import Likelihood
from jaxrisk.fitting.parameters import Parameters

_MOST_STEPS = 400
_SMALL_GAIN = 1e-9  # in the log-likelihood
_WIDE_MOVES = (0, *(sign * size for size in (2, 4, 7, 10, 14, 19, 25) for sign in (-1, 1)))
_NEAR_MOVES = (0, -1, -0.4, 0.4, 1)
_MOST_SCANNED = 12
_NEWTON_ROUNDS = 6
_SETTLED_STEP = 1e-3  # in the free numbers. A likelihood that runs away keeps asking for about 1.


def _cost(parameters: Parameters, model: Any, likelihood: Likelihood, free: Array) -> Array:
    return -likelihood(parameters.model_at(model, free))


@partial(jax.jit, static_argnums=0)
def _probe(
    parameters: Parameters, model: Any, likelihood: Likelihood, free: Array, direction: Array
) -> tuple[Array, Array, Array]:
    """The cost, its gradient, and its Hessian times `direction`."""
    with_gradient = jax.value_and_grad(partial(_cost, parameters, model, likelihood))
    (cost, gradient), (_, bend) = jax.jvp(with_gradient, (free,), (direction,))
    return cost, gradient, bend


@partial(jax.jit, static_argnums=0)
def _descend(
    parameters: Parameters,
    model: Any,
    likelihood: Likelihood,
    start: tuple[Array, Array, Array],
    size: Array,
) -> Array:
    """From a point with its cost and gradient, so that the likelihood compiles once here."""
    mean_cost = lambda free: _cost(parameters, model, likelihood, free) / size
    solver = optax.lbfgs(memory_size=16)

    def step(state: tuple) -> tuple:
        free, cost, gradient, memory, _, steps = state
        move, memory = solver.update(
            gradient, memory, free, value=cost, grad=gradient, value_fn=mean_cost
        )
        new_cost, new_gradient = (optax.tree.get(memory, name) for name in ("value", "grad"))
        gains = (new_cost < cost) & jnp.isfinite(new_gradient).all()
        going = (
            gains & ((cost - new_cost) * size > _SMALL_GAIN) & (jnp.abs(free - start[0]).max() < 60)
        )
        return jnp.where(gains, free + move, free), new_cost, new_gradient, memory, going, steps + 1

    first = start[0], start[1] / size, start[2] / size, solver.init(start[0]), jnp.asarray(True), 0
    return lax.while_loop(lambda state: state[4] & (state[5] < _MOST_STEPS), step, first)[0]


class Point(NamedTuple):
    """Free numbers, with minus the log-likelihood there and its derivatives."""

    free: np.ndarray
    cost: float
    gradient: np.ndarray
    hessian: np.ndarray

    def flat_direction(self) -> np.ndarray | None:
        """A direction in which the cost does not curve upward, if there is one."""
        if not np.isfinite(self.hessian).all():
            return np.where(np.isfinite(self.hessian).all(axis=0), 0.0, 1.0)
        scale = np.sqrt(np.maximum(np.abs(np.diag(self.hessian)), 1e-9))
        values, vectors = np.linalg.eigh(self.hessian / scale / scale[:, None])
        is_flat = len(values) and (values[0] < 1e-9 or np.diag(self.hessian).min() < 1e-9)
        return vectors[:, 0] if is_flat else None

    def newton_step(self) -> np.ndarray:
        return -np.linalg.solve(self.hessian, self.gradient)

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

    def probe(self, free: np.ndarray, direction: np.ndarray | None = None) -> list[np.ndarray]:
        direction = np.zeros_like(free) if direction is None else direction
        return list(
            map(np.asarray, _probe(self.parameters, self.model, self.likelihood, free, direction))
        )

    def at(self, free: np.ndarray) -> Point:
        probes = [self.probe(free, direction) for direction in np.eye(len(free))] or [
            self.probe(free)
        ]
        hessian = np.reshape([probe[2] for probe in probes], (len(free), len(free)))
        return Point(free, float(probes[0][0]), probes[0][1], (hessian + hessian.T) / 2)

    def scanned(self, free: np.ndarray) -> np.ndarray:
        """A better point, from moving one number at a time over many orders of magnitude."""
        cost = lambda free: np.nan_to_num(self.probe(free)[0], nan=np.inf, posinf=np.inf)
        for _, direction in itertools.product(range(2), np.eye(len(free))[:_MOST_SCANNED]):
            for moves in _WIDE_MOVES, _NEAR_MOVES:
                free = min((free + move * direction for move in moves), key=cost)
        return free

    def maximum_from(self, free: np.ndarray, cost: np.ndarray, gradient: np.ndarray) -> Point:
        """L-BFGS, and then Newton's method for as long as it still gains."""
        if len(free):
            size = np.float64(self.likelihood.observations())
            start = free, cost, gradient
            free = np.asarray(_descend(self.parameters, self.model, self.likelihood, start, size))
        point = self.at(free)
        for _ in range(_NEWTON_ROUNDS):
            if point.is_optimum() or point.flat_direction() is not None:
                break
            better = self.at(point.free + point.newton_step())
            if not better.cost <= point.cost + 1e-13 * abs(point.cost):
                break
            point = better
        return point

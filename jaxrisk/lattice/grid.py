"""The grid on which exact totals are computed."""

from typing import Any, final, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.capability import require
from jaxrisk.distributions.loss import ExactLoss, Loss, as_loss, planned, without_shifts
from jaxrisk.distributions.printable import Printable, unchecked
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.lattice.choose_grid import choose
from jaxrisk.lattice.discretization import laid_out, on_grid
from jaxrisk.lattice.form import Rule
from jaxrisk.lattice.tabulate import ANYWHERE
from jaxrisk.numerics.arithmetic import ratio, times
from jaxrisk.numerics.checks import LEVEL, POSITIVE, Numbers, as_whole
from jaxrisk.numerics.tracing import holds_nan, nan_where
from jaxrisk.programs import stage

MAX_SIZE = 2**26

check_level = LEVEL.scalar("level")
check_rtol = POSITIVE.scalar("rtol")


@final
class Grid(Printable):
    """The points 0, step, ..., (size - 1) step, and the rule that moves amounts onto them.

    Args:
        step: the distance between points, in the unit of the losses.
        size: the number of points, at most 2**26. Powers of two are fastest.
        rule: "mean" shares each amount between its two neighbours and keeps the mean; "round"
            takes the nearer one. "upper" rounds down, for an upper bound on the cdf, and "lower"
            rounds up.
        slides: whether the grid suits a total of many claims. It then starts where the law does,
            whatever the parameters, and under "mean" small claims keep their variance too.

    >>> from jaxrisk import Grid, Poisson, aggregate
    >>> print(aggregate(Poisson(2), Grid(step=1, size=64)).values[:3])
    [0. 1. 2.]
    """

    step: Array
    size: int = eqx.field(static=True)
    rule: Rule = eqx.field(static=True)
    slides: bool = eqx.field(static=True)

    def __init__(self, step: Numbers, size: int, rule: Rule = "mean", slides: bool = False) -> None:
        self.step = POSITIVE.scalar("Grid's step")(step)
        self.size = as_whole("Grid's size", size, 2, MAX_SIZE)
        if rule not in (rules := get_args(Rule)[:-1]):
            raise ValueError(f"Grid's rule must be one of {rules}, got {rule!r}")
        self.rule, self.slides = rule, bool(slides)

    def __repr__(self) -> str:
        return super().__repr__().replace(", slides=False", "")

    def _laid_out(self, loss: ExactLoss, factor: int = 1) -> tuple[ExactLoss, Array, int, Rule]:
        """The first arguments of `tabulate`, at this `factor` times the step."""
        step = self.step if factor == 1 else factor * self.step
        laid = laid_out(loss, step, self.size, self.slides and self.rule == "mean")
        return laid, step, self.size, self.rule

    @property
    def _highest(self) -> np.ndarray | None:
        return ANYWHERE if self.slides else None

    @staticmethod
    def choose(model: Loss, level: Numbers = 0.999, rtol: Numbers = 1e-4) -> "Grid":
        """The grid that `aggregate` would pick, for use under `jit` and `vmap`."""
        choice = choose(
            planned(without_shifts(require(as_loss("model", model), ExactLoss))[0]),
            check_level(level),
            check_rtol(rtol),
        )
        return Grid(choice.step, choice.size, slides=choice.slides)


def as_grid(grid: object) -> Grid:
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid(step, size), got {grid!r}")
    return grid


def discretize(distribution: Distribution, grid: Grid) -> Discrete:
    """The law of `distribution` on the grid, with one more value for the mass beyond it.

    That value is the mean of what lies beyond, so the mean rule keeps the mean exactly.

    >>> from jaxrisk import Discrete, Grid, discretize
    >>> print(discretize(Discrete([0.25], [1]), Grid(1, 4)).pmf([0, 1]))
    [0.75 0.25]
    """
    if not isinstance(distribution, Distribution):
        kind = type(distribution).__name__
        raise TypeError(f"distribution must be a distribution, got a {kind}; models need aggregate")
    values, probs = _discretize(as_loss("distribution", distribution), as_grid(grid))
    return unchecked(Discrete, values=values, probs=probs)


@stage
def _discretize(law: Loss, grid: Grid) -> tuple[Array, Array]:
    lattice: Any = on_grid(law, grid.step, grid.size, grid.rule)
    probs = jnp.append(lattice.masses(), lattice.survival[-1])
    drift = jnp.zeros(grid.size) if lattice.drift is None else lattice.drift
    shifts = times(ratio(1.0, probs), jnp.append(drift, lattice.excess))
    values = grid.step * jnp.arange(grid.size + 1) + shifts
    return values, nan_where(holds_nan((law, grid)), probs)

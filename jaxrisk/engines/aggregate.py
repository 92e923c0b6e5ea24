"""The exact engine."""

from dataclasses import replace
from typing import get_args

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.loss import Loss, planned, with_fields
from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.lattice.choose_grid import Choice, choose
from jaxrisk.lattice.discretization import Rule
from jaxrisk.lattice.grid import Grid, as_grid, check_level, check_rtol
from jaxrisk.lattice.many_claims import variance_of_rounding
from jaxrisk.lattice.recursions import MAX_RECURSION_SIZE
from jaxrisk.lattice.tabulate import GridTable, Method, tabulate
from jaxrisk.losses.base import Losses
from jaxrisk.losses.on_grid import GridLosses
from jaxrisk.models.base import Model, WeightedTotal, as_model
from jaxrisk.numerics.accuracy import warn
from jaxrisk.numerics.checks import Numbers, constant
from jaxrisk.numerics.tracing import as_known, known, nan_where
from jaxrisk.programs.memo import is_concrete
from jaxrisk.programs.stage import repeated_stage, stage
from jaxrisk.programs.users_code import users_code_held

_QUADRATURE_TOLERANCE = 1e-6
_DISTORTION = 0.01  # of the mean or the standard deviation, by a grid that a user passes


@users_code_held()
def aggregate(
    model: Loss,
    grid: Grid | None = None,
    *,
    level: Numbers = 0.999,
    rtol: Numbers = 1e-4,
    method: Method = "fft",
) -> Losses:
    """The law of a model's total, computed on a grid.

    Each claim is rounded onto the grid. The transform of the total, such as P_N(E[z**X]) for a
    `Compound`, is then inverted by a tilted FFT.

    Args:
        model: a model, or a distribution.
        grid: with None, a grid is found on which VaR and TVaR from the median up to `level` hold
            to `rtol`, or else there is an `AccuracyWarning`. Under `jit` and `vmap`, pass one.
        level: the highest level that the chosen grid must serve.
        rtol: the relative error that it may leave.
        method: "fft", or "recursion" for Panjer's and De Pril's recursions. They keep the digits
            of the smallest probabilities, but take time in the square of the grid's size.

    >>> from jaxrisk import Compound, Lognormal, Poisson, VaR, aggregate
    >>> losses = aggregate(Compound(Poisson(100), Lognormal(0, 2)))
    >>> print(f"{VaR(0.999)(losses):.0f}")
    5853
    """
    model, level, rtol = planned(as_model(model)), check_level(level), check_rtol(rtol)
    if method not in get_args(Method):
        raise ValueError(f"method must be one of {get_args(Method)}, got {method!r}")
    if grid is not None:
        losses = on_given_grid(model, as_grid(grid), level, method)
        return _checked_for_coarseness(losses)
    choice = choose(model, level, rtol, method)
    grid = Grid(choice.step, choice.size, slides=choice.slides)
    return on_given_grid(model, grid, level, method, choice)


def on_given_grid(
    model: Model, grid: Grid, level: Numbers, method: Method, choice: Choice | None = None
) -> GridLosses:
    if method == "recursion" and grid.size > MAX_RECURSION_SIZE:
        raise ValueError(
            f"method='recursion' takes a grid size of at most {MAX_RECURSION_SIZE:,}, "
            f"got {grid.size:,}; use method='fft'"
        )
    if method == "recursion" and grid.slides:
        raise ValueError("method='recursion' starts from zero, so its grid cannot have slides=True")
    # The search takes no derivatives.
    if choice and choice.table and method == "fft" and is_concrete(model):
        table = choice.table
    else:
        arguments = *grid._laid_out(model), method, grid._highest
        table = (
            tabulate(*arguments, is_whole=choice.is_whole)
            if choice
            else _on_a_users_grid(*arguments)
        )
    error = None if table.quadrature_error is None else known(table.quadrature_error)
    if error is not None and error > _QUADRATURE_TOLERANCE:
        warn(
            f"an integral within this model did not settle, and probabilities may be off by "
            f"{error:.1g}; check the result against simulate"
        )
    if error is None and table.quadrature_error is not None:  # nothing can warn under tracing
        table = _nan_where(table.quadrature_error > 100 * _QUADRATURE_TOLERANCE, table)
    table = with_fields(table, form=table.form.with_parts_trimmed(), drift=None)
    least = None if choice is None else constant(choice.coarse_below)
    return GridLosses(table, WeightedTotal.of(model), grid, level, least, constant(1))


_on_a_users_grid = repeated_stage(lambda *arguments: tabulate(*arguments))


def _nan_where(is_bad: Array, table: GridTable) -> GridTable:
    values, probs = (nan_where(is_bad, x) for x in table.rows[:2])
    return replace(table, rows=table.rows._replace(values=values, probs=probs))


def _checked_for_coarseness(losses: GridLosses) -> GridLosses:
    """Check a user's grid against the model's moments. The bounding rules are meant to be off."""
    if losses.grid.rule in ("upper", "lower"):
        return losses
    # The check takes no derivative, so a bare `grad` need not trace it.
    if (held := as_known((losses.values, losses.probs, losses.total.model))) is not None:
        _warn_if_coarse(losses, held)
        return losses
    is_coarse = _seems_coarse(losses.table.rows, losses.total.model, losses.grid)
    return with_fields(losses, table=_nan_where(is_coarse & ~losses.table.exact, losses.table))


@stage
def _seems_coarse(rows: Rows, model: Model, grid: Grid) -> Array:
    """Without the model's covariances, which could take longer to compile than its table."""
    rows, model, grid = lax.stop_gradient((rows, model, grid))
    mean = rows.probs @ rows.values
    variance = rows.probs @ (rows.values - mean) ** 2
    # On a grid that slides, all that is left of the added variance is a part of the skewness.
    share = jnp.minimum(grid.step / jnp.sqrt(variance), 1) if grid.slides else 1.0
    added = share * variance_of_rounding(model, grid.step)
    is_wider = (added > 2 * _DISTORTION * variance) & (variance > (1e-3 * mean) ** 2)
    return is_wider if grid.rule == "mean" else is_wider | _has_moved(mean, model)


def _has_moved(mean: Array, model: Model) -> Array:
    return jnp.abs(mean / model._mean() - 1) > _DISTORTION


def _warn_if_coarse(losses: GridLosses, held: tuple[Array, Array, Model]) -> None:
    if losses.table.form.is_costly() and known(losses.table.exact):
        return
    # A costly model's covariances take longer than its table, and show nothing if one is infinite.
    if losses.table.form.is_costly() and losses.grid.rule == "mean" and _tail_index(held[2]) <= 2:
        return
    # Queueing this before waiting for the table hides the time that it takes to call.
    pending = _distortion(*held[:2], held[2]._reduced("variance"), losses.grid.rule)
    if not known(losses.table.exact) and (distortion := float(pending)) > _DISTORTION:
        warn(
            f"the grid's step of {known(losses.grid.step):g} is too coarse: it changes the total's "
            f"mean or standard deviation by {distortion:.1%}; use a smaller step, or pass no grid"
        )


_tail_index = stage(lambda model: model._tail_index())


@repeated_stage
def _distortion(values: Array, probs: Array, model: Model, rule: Rule) -> Array:
    """How far rounding has moved the mean or raised the standard deviation, relative to each."""
    mean, var = model._mean(), model._var()
    spread = jnp.sqrt(probs @ (values - mean) ** 2)
    # A nearly constant total may gain any amount of spread, so long as it is small beside it.
    raised = jnp.where(spread > 1e-3 * mean, spread / jnp.sqrt(var) - 1, 0.0)
    return raised if rule == "mean" else jnp.fmax(raised, jnp.abs(probs @ values / mean - 1))

"""The exact engine."""

from dataclasses import replace
from typing import get_args

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.loss import Loss, planned, without_shifts
from jaxrisk.distributions.printable import with_fields
from jaxrisk.engines.devices import progress_bar
from jaxrisk.lattice.choose_grid import Choice, choose
from jaxrisk.lattice.form import Rule
from jaxrisk.lattice.grid import Grid, as_grid, check_level, check_rtol
from jaxrisk.lattice.many_claims import variance_of_rounding
from jaxrisk.lattice.recursions import MAX_RECURSION_SIZE
from jaxrisk.lattice.tabulate import GridTable, Method, tabulate
from jaxrisk.losses.base import Losses, with_shifts
from jaxrisk.losses.on_grid import GridLosses
from jaxrisk.losses.scenarios import ScenarioLosses
from jaxrisk.models.base import ExactModel, WeightedTotal, any_part, as_exact_model, as_model
from jaxrisk.models.years.listing import list_years, year_chances
from jaxrisk.numerics.accuracy import warn
from jaxrisk.numerics.checks import Numbers, constant
from jaxrisk.numerics.tracing import as_known, known, nan_where, value_of
from jaxrisk.programs import is_concrete, on_device, stage, users_code_held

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
    `Compound`, is then inverted by a tilted FFT. A model with gains has its grid start at its least
    value. The years of a `YearTable` need no grid, and are listed.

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
    model, level, rtol = as_model(model), check_level.on_host(level), check_rtol.on_host(rtol)
    if method not in get_args(Method):
        raise ValueError(f"method must be one of {get_args(Method)}, got {method!r}")
    grid = None if grid is None else as_grid(grid)
    if (probs := year_chances(model)) is not None:
        return ScenarioLosses.of_law(model.lines, list_years(model, probs), probs)
    exact, shifts = without_shifts(as_exact_model(model))
    exact = planned(exact)
    if grid is not None:
        losses = _checked_for_coarseness(on_given_grid(exact, grid, level, method))
    else:
        choice = _chosen(exact, on_device(level), on_device(rtol), method)
        grid = Grid(choice.step, choice.size, slides=choice.slides)
        losses = on_given_grid(exact, grid, level, method, choice)
    return losses if shifts is None else with_shifts(losses, shifts)


def _chosen(model: ExactModel, level: Array, rtol: Array, method: Method) -> Choice:
    if not any_part(model, "_takes_long"):
        return choose(model, level, rtol, method)
    with progress_bar(None, "grids tried", None, delay=0) as bar:
        return choose(model, level, rtol, method, bar.update)


def on_given_grid(
    model: ExactModel, grid: Grid, level: Numbers, method: Method, choice: Choice | None = None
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
    return GridLosses(table, WeightedTotal.of(model), grid, on_device(level), least, constant(1))


_on_a_users_grid = stage(lambda *arguments: tabulate(*arguments), runs="often")


def _nan_where(is_bad: Array, table: GridTable) -> GridTable:
    values, probs = (nan_where(is_bad, x) for x in table.rows[:2])
    return replace(table, rows=table.rows._replace(values=values, probs=probs))


def _checked_for_coarseness(losses: GridLosses) -> GridLosses:
    """Check a user's grid against the model's moments. The bounding rules are meant to be off."""
    table, model, grid = losses.table, losses.total.model, losses.grid
    if grid.rule in ("upper", "lower"):
        return losses
    # The check takes no derivative, so a bare `grad` need not trace it.
    if (held := as_known((table.rows.values, table.rows.probs, model, grid))) is None:
        is_coarse = _likely_distortion(*table.rows[:2], model, grid) > _DISTORTION
        return with_fields(losses, table=_nan_where(is_coarse & ~table.exact, table))
    # Queueing this before waiting for the table hides the time that it takes to call.
    if table.form.is_costly():
        pending = _likely_distortion(*held)
    else:
        pending = _distortion(*held[:2], held[2]._reduced("variance"), grid.rule)
    if not known(table.exact) and (distortion := float(pending)) > _DISTORTION:
        warn(
            f"the grid's step of {value_of(grid.step):g} is too coarse: it changes the total's "
            f"mean or standard deviation by {distortion:.1%}; use a smaller step, or pass no grid"
        )
    return losses


@stage
def _likely_distortion(values: Array, probs: Array, model: ExactModel, grid: Grid) -> Array:
    """`_distortion` without the model's covariances, which could take longer than its table."""
    values, probs, model, grid = lax.stop_gradient((values, probs, model, grid))
    mean = probs @ values
    variance = probs @ (values - mean) ** 2
    # On a grid that slides, all that is left of the added variance is a part of the skewness.
    left = jnp.minimum(grid.step / jnp.sqrt(variance), 1) if grid.slides else 1.0
    share = jnp.minimum(left * variance_of_rounding(model, grid.step) / variance, 0.99)
    raised = jnp.where(variance > (1e-3 * mean) ** 2, (1 - share) ** -0.5 - 1, 0.0)
    return raised if grid.rule == "mean" else jnp.fmax(raised, jnp.abs(mean / model._mean() - 1))


@stage(runs="often")
def _distortion(values: Array, probs: Array, model: ExactModel, rule: Rule) -> Array:
    """How far rounding has moved the mean or raised the standard deviation, relative to each."""
    mean, var = model._mean(), model._var()
    spread = jnp.sqrt(probs @ (values - mean) ** 2)
    # A nearly constant total may gain any amount of spread, so long as it is small beside it.
    raised = jnp.where(spread > 1e-3 * mean, spread / jnp.sqrt(var) - 1, 0.0)
    return raised if rule == "mean" else jnp.fmax(raised, jnp.abs(probs @ values / mean - 1))

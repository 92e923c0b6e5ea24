"""The exact engine."""

from dataclasses import replace
from typing import get_args

import jax.numpy as jnp

from jaxrisk.distributions.loss import Loss
from jaxrisk.engines.grid_losses import GridLosses, distortion_by_rounding
from jaxrisk.engines.losses import Losses
from jaxrisk.lattice.grid import Grid, as_grid, check_level, check_rtol
from jaxrisk.lattice.recursions import MAX_RECURSION_SIZE
from jaxrisk.lattice.search import MAX_CHOSEN_SIZE, choose
from jaxrisk.lattice.tabulate import Method, tabulate
from jaxrisk.models.base import Model, WeightedTotal, as_model
from jaxrisk.numerics.accuracy import warn
from jaxrisk.numerics.checks import Numbers, constant
from jaxrisk.numerics.tracing import known, nan_where

_QUADRATURE_TOLERANCE = 1e-6


def aggregate(
    model: Loss,
    grid: Grid | None = None,
    *,
    level: Numbers = 0.999,
    rtol: Numbers = 1e-4,
    method: Method = "fft",
) -> Losses:
    """The law of a model's total, computed on a grid.

    Args:
        model: a model, or a distribution.
        grid: with None, a grid is found on which VaR and TVaR from the median up to `level` hold
            to `rtol`, or else there is an `AccuracyWarning`. Under `jit` and `vmap`, pass one.
        level: the highest level that the chosen grid must serve.
        rtol: the relative error that it may leave.
        method: "fft", or "recursion" for Panjer's and De Pril's recursions. They keep the digits
            of the smallest probabilities, but take time in the square of the grid's size.

    >>> from jaxrisk import Compound, Lognormal, Poisson, VaR
    >>> losses = aggregate(Compound(Poisson(100), Lognormal(0, 2)))
    >>> print(f"{VaR(0.999)(losses):.0f}")
    5853
    """
    model, level, rtol = as_model(model), check_level(level), check_rtol(rtol)
    if method not in get_args(Method):
        raise ValueError(f"method must be one of {get_args(Method)}, got {method!r}")
    if grid is not None:
        losses = on_given_grid(model, as_grid(grid), level, method)
        _warn_if_coarse(losses)
        return losses
    largest = MAX_CHOSEN_SIZE if method == "fft" else MAX_RECURSION_SIZE // 2
    choice = choose(model, level, rtol, largest)
    return on_given_grid(model, Grid(choice.step, choice.size), level, method, choice.coarse_below)


def on_given_grid(
    model: Model, grid: Grid, level: Numbers, method: Method, coarse_below: float | None = None
) -> GridLosses:
    if method == "recursion" and grid.size > MAX_RECURSION_SIZE:
        raise ValueError(
            f"method='recursion' takes a grid size of at most {MAX_RECURSION_SIZE:,}, "
            f"got {grid.size:,}; use method='fft'"
        )
    table = tabulate(model, grid.step, grid.size, grid.rule, method)
    error = None if table.quadrature_error is None else known(table.quadrature_error)
    if error is not None and error > _QUADRATURE_TOLERANCE:
        warn(
            f"an integral within this model did not settle, and probabilities may be off by "
            f"{error:.1g}; check the result against simulate"
        )
    if error is None and table.quadrature_error is not None:  # nothing can warn under tracing
        probs = nan_where(table.quadrature_error > 100 * _QUADRATURE_TOLERANCE, table.rows.probs)
        values = nan_where(jnp.isnan(probs[0]), table.rows.values)
        table = replace(table, rows=table.rows._replace(values=values, probs=probs))
    least = None if coarse_below is None else constant(coarse_below)
    return GridLosses(table, WeightedTotal.of(model), grid, level, least, constant(1))


def _warn_if_coarse(losses: GridLosses) -> None:
    """Check a user's grid against the exact moments. The bounding rules are meant to be off."""
    if losses.grid.rule in ("upper", "lower") or known(losses.table.noise) is None:
        return
    if known(losses.table.exact):
        return
    if (distortion := known(distortion_by_rounding(losses))) is not None and distortion > 0.01:
        warn(
            f"the grid's step of {known(losses.grid.step):g} is too coarse: it changes the total's "
            f"mean or standard deviation by {distortion:.1%}; use a smaller step, or pass no grid"
        )

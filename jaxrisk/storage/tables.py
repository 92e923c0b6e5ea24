"""The recipes of the kinds of `Losses`. Their numbers are stored, not worked out again."""

from dataclasses import replace
from functools import singledispatch
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.distributions.loss import Loss, planned
from jaxrisk.distributions.printable import Recipe
from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.lattice.form import GridForm
from jaxrisk.lattice.grid import Grid
from jaxrisk.lattice.tabulate import GridTable, laid_on_grid
from jaxrisk.lattice.tilted_fft import TiltedFFT
from jaxrisk.losses.base import Losses
from jaxrisk.losses.derived.layered import Layered
from jaxrisk.losses.derived.shifted import ShiftedLosses
from jaxrisk.losses.derived.stressed import Stressed, stressed
from jaxrisk.losses.on_grid import GridLosses
from jaxrisk.losses.scenarios import ScenarioLosses
from jaxrisk.losses.simulated import Run, SimulatedLosses
from jaxrisk.losses.tally import Tally
from jaxrisk.models.base import ExactModel, Model, OneLine, WeightedTotal, as_exact_model, as_model
from jaxrisk.models.lines import subtotals
from jaxrisk.numerics.checks import Floats, constant
from jaxrisk.programs import on_device, stage

_MOST_BINS = 2**16
_EMPTY = {"least": np.inf, "most": -np.inf}


def recipe_of(losses: Losses) -> Recipe:
    if not losses._is_plain():
        raise TypeError("cannot save a batch of Losses, or one under jit, vmap or grad")
    return _recipe_of(losses)


@singledispatch
def _recipe_of(losses: Losses) -> Recipe:
    raise TypeError(f"cannot save a {type(losses).__name__}")


@_recipe_of.register
def _(losses: ScenarioLosses) -> Recipe:
    table = {"values": losses.values, "probs": losses.probs, "parts": losses.line_parts}
    sample = {"lines": losses.lines, "paths": losses.paths, "line_squares": losses.line_squares}
    weighted = {"squares": losses.squares, "crosses": losses.crosses, "tied": losses.tied}
    weighted |= {"is_law": True} if losses.is_law else {}
    return "from_sample", table | sample | weighted


def _from_sample(
    values: np.ndarray,
    probs: np.ndarray,
    parts: Any,
    lines: tuple,
    paths: float,
    line_squares: Any,
    squares: Any = None,
    crosses: Any = None,
    tied: Any = None,
    is_law: bool = False,
) -> Losses:
    _check_shapes((len(values),), values, probs, squares)
    _check_shapes((len(values), len(lines)), parts, line_squares, crosses)
    if tied is not None:
        _check_shapes((len(tied[1]), len(lines)), tied[0])
        tied = on_device(tied[0]), on_device(tied[1])
    rows = Rows.of_atoms(*_arrays(values, probs))
    squares, parts, line_squares, crosses = _arrays(squares, parts, line_squares, crosses)
    return ScenarioLosses(
        rows, constant(paths), squares, parts, line_squares, lines, crosses, tied, is_law
    )


@_recipe_of.register
def _(losses: Layered) -> Recipe:
    terms = dict(zip(("attachment", "limit", "share"), losses.terms, strict=True))
    return "retained" if losses.is_retained else "layer", {"losses": losses.base, **terms}


@_recipe_of.register
def _(losses: ShiftedLosses) -> Recipe:
    shifts = dict(zip(losses.lines, np.asarray(losses.shifts), strict=True))
    return "shifted", {"law": losses.base, "shift": shifts}


@_recipe_of.register
def _(losses: Stressed) -> Recipe:
    return "stress", {"losses": losses.base, "ratios": losses.ratios, "tilt": losses.tilt}


@_recipe_of.register
def _(losses: SimulatedLosses) -> Recipe:
    """Only the bins that hold any paths are stored."""
    model, run, unit = losses.model, losses.run, losses.unit
    tally = jax.device_get(run.tally)
    bins = np.flatnonzero(tally.weights)
    sums = {name: None if x is None else x[bins] for name, x in tally._asdict().items()}
    paths = {"seed": run.seed, "ranges": run.ranges, "sampler_version": run.version}
    table = {"knots": run.knots, "bin_count": len(tally.weights), "bins": bins, "unit": unit}
    return "simulate", {"model": _unwrapped(model), **paths, **table, **sums}


def _simulate(
    model: Loss,
    seed: int,
    ranges: np.ndarray,
    sampler_version: int,
    knots: np.ndarray,
    bin_count: int,
    bins: np.ndarray,
    unit: float,
    **sums: Any,
) -> Losses:
    model, stored = as_model(model), Tally(**sums)
    of_lines = stored.lines, stored.crosses, stored.line_squares
    _check_shapes((len(bins), len(model.lines)), *of_lines)
    _check_shapes((len(bins), len(subtotals(model.lines))), stored.group_squares)
    _check_shapes(
        (len(bins),), stored.weights, stored.squares, stored.totals, stored.least, stored.most
    )
    _check_shapes((len(ranges), 2), ranges)
    if not 0 < len(bins) <= bin_count <= _MOST_BINS:
        raise ValueError(f"it is damaged or oversized: it claims {bin_count:,} bins")

    def in_all_bins(name: str, x: Floats | None) -> np.ndarray | None:
        if x is None:
            return None
        # Zeros take no memory until they are written, so a small file of many lines stays small.
        shape = bin_count, *x.shape[1:]
        full = np.full(shape, _EMPTY[name]) if name in _EMPTY else np.zeros(shape)
        full[bins] = x
        return full

    tally = Tally._make(map(in_all_bins, Tally._fields, stored))
    run = Run(tally, *_arrays(knots, np.uint64(seed), ranges, sampler_version))
    losses = SimulatedLosses.of(model, run)
    return losses if unit == 1 else losses._scaled(constant(unit))


@_recipe_of.register
def _(losses: GridLosses) -> Recipe:
    table = losses.table
    call = {"model": _unwrapped(losses.total.model), "grid": losses.grid, "level": losses.level}
    accuracy = {name: getattr(table, name) for name in _ACCURACY}
    rest = {"coarse_below": losses.coarse_below, "unit": losses.unit, "tilt": table.fft.tilt}
    return "aggregate", call | table.rows._asdict() | accuracy | rest


_ACCURACY = "noise", "exact", "last_row", "quadrature_error"


def _aggregate(
    model: Loss,
    grid: Grid,
    level: float,
    coarse_below: float | None,
    unit: float,
    tilt: float,
    **table: Any,
) -> Losses:
    model = planned(as_exact_model(model))
    rows = Rows(*_arrays(*(table[name] for name in Rows._fields)))
    _check_shapes((grid.size + 1,), rows.values, rows.probs)
    form, fft = _for_shares(grid._laid_out(model)[0], grid, tilt)
    accuracy = _arrays(*(table[name] for name in _ACCURACY))
    total = WeightedTotal(model, constant(np.full(len(model.lines), unit)))
    stored = GridTable(rows, form.with_parts_trimmed(), fft, *accuracy)
    return GridLosses(stored, total, grid, *_arrays(level, coarse_below, unit))


@stage
def _for_shares(model: ExactModel, grid: Grid, tilt: Array) -> tuple[GridForm, TiltedFFT]:
    """Shares come from the model's transform, which needs its claims on the grid again."""
    form, fft, *_ = laid_on_grid(model, grid.step, grid.size, grid.rule, grid._highest)
    return form, replace(fft, tilt=tilt)


def _unwrapped(model: Model) -> Loss:
    return model.law if isinstance(model, OneLine) else model


def _arrays(*values: ArrayLike | None) -> list[Any]:
    return [None if x is None else on_device(x) for x in values]


def _check_shapes(shape: tuple[int, ...], *arrays: Floats | None) -> None:
    if any(x is not None and x.shape != shape for x in arrays):
        raise ValueError(f"it is damaged: a table's arrays do not have the shape {shape}")


BUILDERS = {
    "from_sample": _from_sample,
    "simulate": _simulate,
    "aggregate": _aggregate,
    "stress": lambda losses, ratios, tilt: stressed(losses, on_device(ratios), tilt),
    "layer": lambda losses, **terms: Losses.layer(losses, **terms),
    "retained": lambda losses, **terms: Losses.retained(losses, **terms),
}

"""How far a measure may be from the truth: sampling error, and bounds from a grid.

To first order an estimate is the mean of its influence function over the paths, so its variance is
that function's over their number. The bounds hold because a measure of the law rises with every
amount.
"""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.distributions.loss import Loss, planned, without_shifts
from jaxrisk.distributions.scores import amounts_of
from jaxrisk.engines.aggregate import on_given_grid
from jaxrisk.lattice.grid import Grid, as_grid
from jaxrisk.losses.on_grid import GridLosses
from jaxrisk.losses.sampled import LineSums, SampledLosses
from jaxrisk.models.base import Model, as_exact_model, has_tail_mode
from jaxrisk.numerics.accuracy import NO_DOUBT, AccuracyWarning, Doubt, warn, warn_if_doubtful
from jaxrisk.numerics.arithmetic import ratio, root
from jaxrisk.numerics.tracing import holds_nan, known, nan_where, refuse
from jaxrisk.programs import is_concrete, stage
from jaxrisk.risk.allocation import allocate
from jaxrisk.risk.base import (
    AnyMeasure,
    Measure,
    check_measure,
    evaluate,
    needed_by,
    solved_for,
    subject_of,
)
from jaxrisk.risk.entropic import EVaR, ExponentialMeasure
from jaxrisk.risk.measures import TVaR, VaR
from jaxrisk.risk.share_errors import share_errors
from jaxrisk.risk.unseen_tail import error_of_total, errors_of_shares

_FEWEST_TAIL_PATHS = 10
_FEWEST_CARRIERS = 2.5
_CARRIERS = 200  # where the tail looks just too heavy for a variance. It was set by trial
_ROUNDING = 1e-12
_LEAST_SPREAD = 2e-7


def standard_error(measure: AnyMeasure, simulated: object, by_line: bool = False) -> Array:
    """The standard deviation that `measure(simulated)` has from one run to the next.

    It is the delta method: the spread over the paths of each one's influence on the measure, which
    is the measure's derivative in that path's probability. For `Entropic` and `EVaR` it also counts
    the spread and the bias that come from paths too rare to have been drawn.

    Args:
        measure: a risk measure, or your own function of `Losses`.
        simulated: what `simulate` or `Losses.from_sample` gave, or a sample of independent totals.
        by_line: whether to give the error of each share that `allocate` gives, and not the total's.

    >>> from jaxrisk import Mean, standard_error
    >>> print(f"{standard_error(Mean(), [1, 2, 3, 6]):.4f}")
    1.0801
    """
    law = subject_of(measure, simulated)
    if not isinstance(law, SampledLosses) or law._is_a_law():
        raise TypeError(
            "standard_error needs simulated losses or a sample; "
            "for the error of aggregate, see its diagnostics, or bounds"
        )
    if law._is_simulated() and law.squares is not None and not is_concrete(law):
        reason = "tail mode's error depends on how its proposal moves; use tail=False"
        amounts_of(law._simulated_model(), reason)
    solved = solved_for(measure, law)
    error, doubt, reads_lines, *troubles = _delta_method(solved, needed_by(measure, law))
    too_heavy, too_few, rests_on_few = map(known, troubles)
    refuse(
        reads_lines,
        "standard_error needs a measure of the total alone; for the error of each share, "
        "pass that measure with by_line=True",
    )
    error = (_by_line if by_line else _of_total)(measure, law, error)
    if too_heavy:
        warn(
            "the tail is too heavy for this estimate to have a variance, so the standard error "
            "understates its error; use VaR, or aggregate"
        )
    elif too_few:
        warn(
            f"fewer than {_FEWEST_TAIL_PATHS} paths lie beyond this level, too few for a "
            "standard error to be trusted; simulate more paths"
        )
    elif rests_on_few:
        model = law._simulated_model()
        can_help = law.squares is None and isinstance(model, Model) and has_tail_mode(model)
        warn(
            "a few large paths carry this estimate, so the standard error is likely to understate "
            f"its error; {'pass simulate tail=True, or ' * can_help}draw many more paths"
        )
    return warn_if_doubtful(error, doubt)


def _of_total(measure: AnyMeasure, law: SampledLosses, error: Array) -> Array:
    if not isinstance(measure, ExponentialMeasure):
        return error
    return _larger(error, error_of_total(measure, law._reduced("law")))


def _by_line(measure: AnyMeasure, law: SampledLosses, error: Array) -> Array:
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        shares = allocate(measure, law)  # it raises if there are none
    if len(law.lines) == 1:
        return _like(shares, _of_total(measure, law, error))
    *lines, is_lost = _of_lines(law._with_line_sums())
    if known(is_lost):
        warn(
            "some lines vary by too little beside their amounts for their errors to survive "
            "rounding; take a constant off each line"
        )
    errors = share_errors(solved_for(measure, law), needed_by(measure, law), *lines)
    if isinstance(measure, ExponentialMeasure):
        errors = _larger(errors, errors_of_shares(measure, law._reduced("law"), *lines))
    return _like(shares, errors)


@stage
def _of_lines(law: SampledLosses) -> tuple[Array, LineSums, Array]:
    """The last tells if a line's squares round off both its own spread and the total's."""
    parts, sums, whole = law._parts(), law._line_sums(), law._squares().sum()
    variances = sums.squares.sum(axis=0) / whole - (sums.crosses.sum(axis=0) / whole) ** 2
    spreads = root(jnp.maximum(law._var(), variances))  # lines may hedge each other
    is_lost = (spreads < _LEAST_SPREAD * jnp.abs(parts.sum(axis=0))).any() & (law.probs.max() < 1)
    return parts, sums, is_lost


_larger = stage(lambda seen, fitted: jnp.maximum(seen, fitted))  # a huge path may defy the fit
_like = stage(lambda shares, error: nan_where(jnp.isnan(shares), error))


@stage
def _delta_method(measure: AnyMeasure, law: SampledLosses) -> tuple[Array, ...]:
    def value(probs: Array, parts: Array | None) -> tuple[Array, ArrayLike]:
        moved = replace(law, rows=law.rows._replace(probs=probs), for_errors=True)
        return evaluate(measure, moved if parts is None else moved._with_parts(parts))

    parts = None if isinstance(measure, Measure) else lax.stop_gradient(law)._parts()
    (influence, by_line), doubt = jax.grad(value, (0, 1), has_aux=True)(law.probs, parts)
    reads_lines = jnp.any(by_line is not None and by_line != 0)
    influence = jnp.where(law.probs > 0, influence, 0.0)
    variance = law._sampling_variance(influence)
    error = nan_where(holds_nan((measure, law)) | reads_lines, root(variance))
    order = measure._tail_order() if isinstance(measure, Measure) else 1.0
    tail = 1 - measure.level if isinstance(measure, VaR | TVaR | EVaR) else 1.0
    too_few = jnp.asarray(tail < 1) & (
        tail * law._paths_at(jnp.asarray(tail)) < _FEWEST_TAIL_PATHS - 1e-6
    )
    rests_on_few = _rests_on_few(law, influence, order)
    if isinstance(measure, ExponentialMeasure):
        held, held_law = lax.stop_gradient((measure, law))
        # The variance of exp(z S) is a moment at 2 z, which needs rarer paths than its mean does.
        rests_on_few |= held_law._cgf(2 * held._tilt(held_law)).doubt != NO_DOUBT
    troubles = 2 * order >= law._tail_index(), too_few, rests_on_few
    return error, jnp.asarray(doubt), reads_lines, *troubles


def _rests_on_few(law: SampledLosses, influence: Array, order: Array | float) -> Array:
    """Whether the paths that carry an estimate are too few for how heavy its tail looks.

    The runs whose intervals miss are those that lack a huge path, so no test of the largest paths
    can find them. The shape of the tail below those does.
    """
    sizes = influence - law.probs @ influence
    sizes = ratio(sizes, law.probs @ jnp.abs(sizes))
    # If only a few paths have any influence, and all of them the same, this is their number.
    carriers = ratio(0.25, law._sampling_variance(sizes), jnp.inf)
    needed = _CARRIERS * (2 * order * _tail_shape(law)) ** 5
    # A heavy tail does not matter to an influence that is bounded, as a quantile's is.
    is_bounded = law.probs @ sizes**4 < 4.4 * (law.probs @ sizes**2) ** 3
    needed = jnp.maximum(jnp.where(is_bounded, 0.0, needed), _FEWEST_CARRIERS)
    return (order > 0) & (carriers < needed) & (law.paths >= 100)


def _tail_shape(law: SampledLosses) -> Array:
    """The xi of a generalised Pareto law fitted to the top 3 sqrt(n) paths, if it is positive."""
    threshold = law.rows.quantile(jnp.minimum(3 / jnp.sqrt(law.paths), 0.2))
    tails = law.rows.split(threshold).sf * (np.arange(256) + 0.5) / 256
    excesses = law.rows.quantile(tails) - threshold
    # The likelihood is profiled over xi / scale, for each of which xi has a formula.
    rates = np.geomspace(0.01, 10, 64)[:, None]
    shapes = jnp.log1p(rates * ratio(excesses, excesses[128])).mean(axis=1)
    return shapes[jnp.argmax(jnp.log(ratio(rates[:, 0], shapes, 1.0)) - shapes)]


def bounds(measure: Measure, model: Loss, grid: Grid | None = None) -> tuple[Array, Array]:
    """A (low, high) that is sure to hold the measure of the model's total.

    The two come from rounding every amount down and up, so they are about one step for each claim
    apart. A measure that takes a model needs no grid, and both are its exact value. If the answer
    depends on the tail beyond the grid, there is a warning and `high` is infinite.

    Args:
        measure: a built-in measure, or any `Distortion`.
        model: a model, or a distribution.
        grid: its rule is ignored. With None, one is chosen for the measure's level.

    >>> from jaxrisk import Exponential, Grid, VaR, bounds
    >>> low, high = bounds(VaR(0.5), Exponential(1), Grid(0.125, 256))
    >>> print(low, high)
    0.625 0.75
    """
    check_measure(measure)
    model = planned(as_exact_model(model))
    if not isinstance(measure, Measure):
        raise TypeError("bounds needs a built-in measure: your own may fall as the losses rise")
    if measure._reading != "law":
        return _around(measure(model))
    exact, shifts = without_shifts(model)
    level = measure.level if isinstance(measure, VaR | TVaR) else 0.999
    grid = Grid.choose(exact, jnp.maximum(level, 0.999)) if grid is None else as_grid(grid)
    down, up = (
        on_given_grid(
            exact, Grid(grid.step, grid.size, rule, grid.slides), jnp.asarray(level), "fft"
        )
        for rule in ("upper", "lower")
    )
    low, high, doubt = _bracket(measure, needed_by(measure, down), needed_by(measure, up))
    if known(doubt) is not None:  # under tracing an infinite bound speaks for itself
        warn_if_doubtful(high, doubt)
    return (low, high) if shifts is None else (low + shifts.sum(), high + shifts.sum())


_around = stage(lambda x: (x * (1 - jnp.sign(x) * _ROUNDING), x * (1 + jnp.sign(x) * _ROUNDING)))


@stage
def _bracket(measure: Measure, down: GridLosses, up: GridLosses) -> tuple[Array, Array, Array]:
    low, low_doubt = measure._nudged(-down.table.noise)._evaluate(down)
    high, high_doubt = measure._nudged(up.table.noise)._evaluate(up)
    # All that is sure of the tail beyond the grid is that it starts at the grid's end.
    cut = down._reweighted(down.values.at[-1].set(down._end()), jnp.ones(()))
    low = jnp.where(low_doubt == int(Doubt.BEYOND_GRID), measure._evaluate(cut).value, low)
    high = jnp.where(high_doubt == int(Doubt.BEYOND_GRID), jnp.inf, high)
    invalid = holds_nan((measure, down))
    return nan_where(invalid, low), nan_where(invalid, high), jnp.maximum(low_doubt, high_doubt)

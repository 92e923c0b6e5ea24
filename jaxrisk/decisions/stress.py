"""What if a measure of the total were some other amount?

The weights of least relative entropy are those of Pesenti, Millossovich and Tsanakas (2019). They
depend on the total alone, so they apply to the rows of any table.
"""

import jax.numpy as jnp
import numpy as np

from jaxrisk.distributions.tables.rows import TIE
from jaxrisk.losses.base import Losses
from jaxrisk.losses.derived.stressed import stressed
from jaxrisk.losses.sampled import SampledLosses
from jaxrisk.numerics.accuracy import Doubt, warn
from jaxrisk.numerics.checks import FINITE, Numbers, constant
from jaxrisk.numerics.tracing import require_concrete
from jaxrisk.programs import on_device, stage
from jaxrisk.risk.base import Measure
from jaxrisk.risk.measures import Mean, TVaR, VaR

_FAINT = 1e-13  # the tail of an exact table that rounding noise may fill
_SLIGHT, _GROSS = 1e-4, 1e-2  # the share of the stressed tail that may lie there
_FEWEST_PATHS = 100
_WIDEST_GAP = 0.01


def stress(losses: Losses, measure: Measure, target: Numbers) -> Losses:
    """The same rows and lines, with the least change of weights that takes `measure` to `target`.

    A stress of `TVaR` keeps the VaR at its level. `diagnostics` tells how far the weights moved.

    Args:
        losses: what `aggregate`, `simulate` or `Losses.from_sample` gave.
        measure: `Mean`, `VaR` or `TVaR`.
        target: the measure's value after the stress.

    >>> from jaxrisk import Losses, Mean, stress
    >>> years = Losses.from_sample({"fire": [0, 8], "motor": [2, 2]})
    >>> print(stress(years, Mean(), 8).means().round(6))
    [6. 2.]
    """
    if not isinstance(losses, Losses):
        raise TypeError(
            f"stress needs the Losses of aggregate or simulate first, got {losses!r:.80}"
        )
    if not isinstance(measure, Mean | VaR | TVaR):
        raise TypeError(f"stress moves Mean(), VaR(level) or TVaR(level), got {measure!r:.80}")
    require_concrete(
        (losses, measure, target),
        "stress searches for its weights, so it cannot run under jit, vmap or grad",
    )
    wanted = float(FINITE.scalar("target", "call stress for each")(target))
    if isinstance(measure, VaR):
        ratios, tilt = _for_a_quantile(losses, float(measure.level), wanted), 0.0
    else:
        ratios, tilt = _for_a_mean(losses, measure, wanted)
    result = stressed(losses, on_device(ratios), tilt)
    if losses._is_simulated() and (paths := result.diagnostics.effective_paths) < _FEWEST_PATHS:
        warn(
            f"this stress rests on about {paths:.0f} paths; simulate more, or move the target less"
        )
    return result


def _for_a_quantile(losses: Losses, level: float, target: float) -> np.ndarray:
    """One weight below the target and one above. A row that it cuts has its part of each."""
    values, probs = np.asarray(losses.values), np.asarray(losses.probs)
    below = np.clip(float(losses.cdf(target)) - (probs.cumsum() - probs), 0, probs)
    shares = np.divide(below, probs, out=1.0 * (values <= target), where=probs > 0).round(6)
    if isinstance(losses, SampledLosses) and not np.any(losses._rows().widths):
        shares = 1.0 * (values <= target + TIE * abs(target))
    sides = np.stack([shares, 1 - shares])
    if (sides @ probs).min() <= 1e3 * _FAINT:
        raise ValueError(
            f"the target {target:.10g} needs some chance on each side of it; {_reach(losses)}"
        )
    ratios = np.linalg.solve((sides * probs) @ sides.T, [level, 1 - level]) @ sides
    reached = float(VaR(level)(stressed(losses, on_device(np.maximum(ratios, 0)), 0.0)))
    if ratios.min() < 0 or abs(reached - target) > _WIDEST_GAP * max(abs(target), _spread(losses)):
        raise ValueError(
            f"VaR is always a value of the total, and the target {target:.10g} is none; the "
            f"nearest below it is {reached:.10g}"
        )
    return ratios


def _for_a_mean(losses: Losses, measure: Mean | TVaR, target: float) -> tuple[np.ndarray, float]:
    """The rows past VaR, or all the rows, are tilted by exp(t S) and keep their chance in all."""
    values, probs = np.asarray(losses.values), np.asarray(losses.probs)
    tail, moves = 1.0, probs > 0
    if isinstance(measure, TVaR):
        tail = 1 - float(measure.level)
        moves &= np.arange(len(probs)) > int(losses._rows().place(on_device(tail)).row)
    now, mass, amounts = float(measure(losses)), probs[moves].sum(), values[moves]
    ratios = np.ones(len(probs))
    if now == target:
        return ratios, 0.0
    if now == np.inf or not mass:
        raise ValueError(f"{measure!r} is {now:.10g} under any such weights, so it has no target")
    mean = probs[moves] @ amounts / mass
    if not amounts.min() < (wanted := mean + (target - now) * tail / mass) < amounts.max():
        low, high = now + (np.array([amounts.min(), amounts.max()]) - mean) * mass / tail
        raise ValueError(
            f"the target {target:.10g} is out of reach: weights on these rows keep {measure!r} "
            f"between {low:.6g} and {high:.6g}"
        )
    ratios[moves], tilt = _tilted(amounts, probs[moves] / mass, wanted)
    _check_tail(losses, ratios, tilt, tail)
    return ratios, tilt


def _tilted(values: np.ndarray, probs: np.ndarray, mean: float) -> tuple[np.ndarray, float]:
    """The weights that are proportional to exp(t x) and give this mean, and their t."""
    from scipy.optimize import brentq
    from scipy.special import logsumexp

    gaps = values - mean
    weights = lambda t: np.exp(t * gaps - logsumexp(t * gaps, b=probs))
    excess = lambda t: (probs * weights(t)) @ gaps
    end = -np.sign(excess(0)) / np.ptp(values)
    while excess(end) * end < 0:
        end *= 2
    tilt = brentq(excess, 0, end, xtol=1e-15 * abs(end)) if end else 0.0
    return weights(tilt), float(tilt)  # pyright: ignore[reportArgumentType]


def _check_tail(losses: Losses, ratios: np.ndarray, tilt: float, tail: float) -> None:
    """A table ends where its model does not, so it can be tilted where the model cannot."""
    is_exact, model = not isinstance(losses, SampledLosses), losses._simulated_model()
    if tilt > 0 and (is_exact or model is not None) and _is_heavy(losses, tilt):
        raise ValueError(
            "this tail is too heavy for an exponential tilt to reach the target; stress VaR, or "
            "put a limit on the claims"
        )
    if is_exact:
        probs = np.asarray(losses.probs)
        is_faint = (probs[::-1].cumsum()[::-1] if tilt > 0 else probs.cumsum()) < _FAINT
        is_faint[-1] |= tilt > 0
        doubtful = (probs * ratios) * is_faint / tail
        is_short = probs[-1] > _FAINT and 2 * doubtful[-1] > doubtful.sum()
        message = f"{doubtful.sum():.2%} of the stressed tail rests on totals that are " + (
            "beyond the grid; pass aggregate a Grid that reaches further"
            if is_short
            else "too rare for any grid; move the target less"
        )
        if doubtful.sum() > _GROSS:
            raise ValueError(message)
        if doubtful.sum() > _SLIGHT:
            warn(message)


def _is_heavy(losses: Losses, tilt: float) -> bool:
    cgf, doubt = _cgf(losses._reduced("cgf"), constant(tilt))
    return float(cgf) == np.inf or int(doubt) in (Doubt.INFINITE_MOMENT, Doubt.LOST_CGF)


_cgf = stage(lambda losses, t: losses._cgf(t).map(jnp.asarray))


def _spread(losses: Losses) -> float:
    return float(
        np.ptp(np.asarray(losses.values)[np.searchsorted(np.cumsum(losses.probs), [0.25, 0.75])])
    )


def _reach(losses: Losses) -> str:
    values = np.asarray(losses.values)[np.asarray(losses.probs) > _FAINT]
    return f"these totals go from {values[0]:.6g} to {values[-1]:.6g}"

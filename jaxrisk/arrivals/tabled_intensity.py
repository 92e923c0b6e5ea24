"""A user's intensity, as a polynomial in each of many panels, which are halved until it fits.

No program then holds the user's function, and a derivative reaches whatever that closes over.
"""

from collections.abc import Callable
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.arrivals.intensity import Intensity, inverse_of
from jaxrisk.distributions.printable import Recipe, show
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.roots import searchsorted, zero_of_rising
from jaxrisk.numerics.sums import sums_before
from jaxrisk.numerics.tracing import (
    checked,
    known,
    nan_where,
    refuse_gradient,
    tracing_users,
    value_of,
)
from jaxrisk.programs import on_device, stage

Rate = Callable[[Array], Array]

_PANELS, _MOST_PANELS, _MOST_HALVINGS = 2**11, 2**18, 900
_RTOL = 1e-10
_NODES = (np.polynomial.legendre.leggauss(8)[0] + 1) / 2
# The two ends check the polynomial, and find a jump that lies outside the nodes.
_POINTS = np.append(_NODES, [1e-6, 1 - 1e-6])
_TO_POWERS = np.linalg.inv(np.vander(_NODES - 0.5, increasing=True)).T
_AT_THE_ENDS = _TO_POWERS @ np.vander(_POINTS[-2:] - 0.5, 8, increasing=True).T
# Unequal steps keep the edges off round times, where a jump would go unnoticed.
_SHARES = np.expm1(np.linspace(0, 1e-3, _PANELS + 1)) / np.expm1(1e-3)
_JUMPS = "the intensity jumps, and the time of a jump may move; write it with smooth steps"


@final
class TabledIntensity(Intensity):
    """It is zero before its first edge.

    Attributes:
        powers: for each panel, the coefficients in the distance from its middle over its width.
    """

    edges: Array
    powers: Array

    def __repr__(self) -> str:
        return f"<a function, up to {show(self.edges[-1])}>"

    def _recipe(self) -> Recipe:
        return "tabled_intensity", {"edges": self.edges, "powers": self.powers}

    def _check_until(self, name: str, t: Array) -> Array:
        return checked(
            t,
            t > self.edges[-1],
            lambda _: f"{name} is past the end of {self}; build a process from the function",
        )

    def _panel_of(self, t: Array) -> Array:
        return jnp.clip(searchsorted(self.edges, t) - 1, 0, len(self.powers) - 1)

    def _within(self, panel: Array, t: Array) -> tuple[Array, Array]:
        """The integral from the panel's start, and the intensity."""
        width = jnp.diff(self.edges)[panel]
        x = (t - self.edges[panel]) * ratio(1.0, width) - 0.5
        rows = self.powers.T[::-1, panel]
        raised = rows / np.arange(8.0, 0, -1).reshape(-1, *[1] * t.ndim)
        from_middle = lambda x: x * jnp.polyval(raised, x)
        return width * (from_middle(x) - from_middle(jnp.full_like(x, -0.5))), jnp.polyval(rows, x)

    def _before_each(self) -> Array:
        return sums_before(self._within(jnp.arange(len(self.powers)), self.edges[1:])[0])

    def _at(self, t: Array) -> Array:
        return jnp.maximum(self._within(self._panel_of(t), t)[1], -1e-300)

    def _cumulative(self, t: Array) -> Array:
        panel = self._panel_of(t)
        return self._before_each()[panel] + self._within(panel, t)[0]

    def _masses(self, times: Array, weights: Array) -> Array:
        cuts = jnp.concatenate([times[:1], (times[:-1] + times[1:]) / 2, times[-1:]])
        return jnp.maximum(jnp.diff(self._cumulative(cuts)), 1e-150)

    def _time_of(self, cumulative: Array) -> Array:
        return inverse_of(TabledIntensity._searched, self, cumulative)

    def _searched(self, cumulative: Array) -> Array:
        before = self._before_each()
        panel = jnp.clip(searchsorted(before, cumulative) - 1, 0, len(self.powers) - 1)
        start, width = self.edges[panel], jnp.diff(self.edges)[panel]

        def gap(share: Array) -> tuple[Array, Array]:
            integral, rate = self._within(panel, start + share * width)
            return integral - (cumulative - before[panel]), rate * width

        near = ratio(cumulative - before[panel], jnp.diff(before)[panel]).clip(0, 1)
        return start + width * zero_of_rising(gap, near, jnp.zeros(()), jnp.ones(()))


def tabled(function: Rate, start: Array, end: Array) -> TabledIntensity:
    """Under `jit` no panel can be halved, so the table is NaN if the first ones do not serve."""
    if (first := known(start)) is None or (last := known(end)) is None:
        edges = jax.lax.stop_gradient(start + (end - start) * _SHARES)
    else:
        edges = np.append(first + (max(last, 1e-150) - first) * _SHARES[:-1], max(last, 1e-150))
    values = _values(function, edges[:-1], edges[1:])
    if not isinstance(edges, np.ndarray) or (seen := known(values)) is None:
        misses = _misses(values, edges[1:] - edges[:-1])
        is_bad = ~(misses.sum() <= 10 * _RTOL * values[:, 4] @ jnp.diff(edges)) | (values < 0).any()
        return TabledIntensity(on_device(edges), nan_where(is_bad, _powers(values)))
    fine = _halved(function, edges, seen)
    if len(fine) > len(edges):
        fine = np.pad(fine, (0, (1 - len(fine)) % _PANELS), "edge")
        is_used = np.diff(fine) > 0
        lows = np.where(is_used, fine[:-1], edges[-2])
        highs = np.where(is_used, fine[1:], edges[-1])
        values = _values(function, lows, highs)
        is_narrow = is_used & (np.diff(fine) < 2.0**-16 * np.diff(edges)[0])
        if (is_narrow & (lows - edges[0] > 2.0**-10 * np.diff(edges)[0])).any():
            refuse_gradient(jax.make_jaxpr(function)(0.0).consts, _JUMPS)
    return TabledIntensity(on_device(fine), _powers(values))


_powers = stage(lambda values: values[:, :-2] @ _TO_POWERS)


def _values(function: Rate, lows: np.ndarray | Array, highs: np.ndarray | Array) -> Array:
    """A row for each panel. Calls of one size share whatever the function compiles."""
    times = jnp.asarray(lows[:, None] + (highs - lows)[:, None] * _POINTS)
    with tracing_users("PoissonProcess's rate"):
        rows = [jax.vmap(function)(x) for x in times.reshape(-1, _PANELS * len(_POINTS))]
    if np.shape(rows[0])[1:]:
        raise ValueError(
            "PoissonProcess's rate must give one number for a time, got shape "
            f"{np.shape(rows[0])[1:]}"
        )
    return _in_rows(rows)


_in_rows = stage(lambda rows: jnp.concatenate(rows).astype(float).reshape(-1, len(_POINTS)))


def _misses(values: np.ndarray | Array, widths: np.ndarray | Array) -> np.ndarray | Array:
    return abs(values[:, :-2] @ _AT_THE_ENDS - values[:, -2:]).max(axis=1) * widths


def _halved(function: Rate, edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    lows, highs, settled = edges[:-1], edges[1:], 0.0
    for _ in range(_MOST_HALVINGS):
        if len(bad := np.argwhere(~((values >= 0) & (values < np.inf)))):
            (panel, point), *_ = bad
            raise ValueError(
                "PoissonProcess's rate must be finite and not negative, got "
                f"{values[panel, point]:g} "
                f"at time {lows[panel] + (highs - lows)[panel] * _POINTS[point]:g}"
            )
        masses = np.median(values, axis=1) * (highs - lows)
        is_unfit = _misses(values, highs - lows) > _RTOL * (settled + masses.sum()) / _PANELS
        is_unfit &= highs - lows > 1e-14 * highs
        if not is_unfit.any():
            return edges
        if len(edges) > _MOST_PANELS:
            break
        settled, lows, highs = settled + masses[~is_unfit].sum(), lows[is_unfit], highs[is_unfit]
        edges = np.union1d(edges, middles := (lows + highs) / 2)
        lows, highs = np.append(lows, middles), np.append(middles, highs)
        padded = (np.pad(x, (0, -len(x) % _PANELS), "edge") for x in (lows, highs))
        values = value_of(_values(function, *padded))[: len(lows)]
    raise ValueError(
        f"the integral of PoissonProcess's rate did not settle near time {lows[0]:g}: it is "
        "infinite, or changes too often for so long a time"
    )

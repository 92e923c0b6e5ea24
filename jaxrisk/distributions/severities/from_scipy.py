"""A SciPy distribution as a table, so that compiled code need not call back to Python."""

import warnings
from types import SimpleNamespace
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import sigmoid
from scipy import stats
from scipy.interpolate import CubicHermiteSpline
from scipy.special import expit

from jaxrisk.distributions.base import Distribution, Split
from jaxrisk.distributions.derived.segments import Segment
from jaxrisk.distributions.printable import Recipe
from jaxrisk.distributions.severities.base import Severity
from jaxrisk.distributions.severities.panels import cell_of, integrals_of_sf
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.numerics.accuracy import warn
from jaxrisk.numerics.arithmetic import held_within, ratio, times
from jaxrisk.numerics.special.elementary import log
from jaxrisk.numerics.special.logspace import LogTails, softplus
from jaxrisk.programs import require_working_jax

_KNOTS = 4096
_MOST_VALUES = 2**20
_GAUSS = np.polynomial.legendre.leggauss(6)


def from_scipy(frozen: Any) -> Distribution:
    """The law of a frozen SciPy distribution that is never negative, such as `stats.fisk(3)`.

    A continuous law is interpolated, and checked against SciPy to 1e-7 between the knots. A
    discrete one becomes a `Discrete`. Neither has SciPy's parameters to differentiate or fit.

    >>> from jaxrisk import from_scipy
    >>> from scipy import stats
    >>> print(f"{from_scipy(stats.rayleigh()).mean():.4f}")
    1.2533
    """
    require_working_jax()
    if isinstance(frozen, stats.rv_histogram) or hasattr(frozen, "xk"):
        frozen = frozen()  # a table has no parameters to be frozen at
    if hasattr(frozen, "iccdf") and not isinstance(frozen, type):
        frozen = _as_frozen(frozen)
    if not all(hasattr(frozen, name) for name in ("dist", "support", "isf")):
        raise TypeError(
            f"from_scipy needs a frozen distribution, such as stats.fisk(3), got {frozen!r:.80}"
        )
    name, (low, high) = frozen.dist.name, frozen.support()
    if np.ndim(low) or not low >= 0:
        raise ValueError(
            f"from_scipy needs one law with valid parameters and no negative values, but the "
            f"support of this {name} is {low} to {high}"
        )
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy's, about tails that are then left out
        if hasattr(frozen.dist, "pmf"):
            return _discrete(frozen, low, high)
        knots, error = _knots(frozen, float(low), float(high))
    if error > 1e-7:
        warn(f"this {name}'s tails could be tabulated only to a relative error of {error:.1g}")
    return Tabulated(name, *map(jnp.asarray, (float(low), float(high), *knots)))


def _as_frozen(law: Any) -> Any:
    """A law of SciPy's newer interface, as from `make_distribution`, under the older names."""
    is_discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__)
    methods = {name: getattr(law, name) for name in ("support", "logcdf", "logpdf")}
    methods |= {"sf": law.ccdf, "logsf": law.logccdf, "ppf": law.icdf, "isf": law.iccdf}
    mass = {"pmf": law.pmf} if is_discrete else {}
    return SimpleNamespace(dist=SimpleNamespace(name=str(law), **mass), **methods, **mass)


def _discrete(frozen: Any, low: float, high: float) -> Discrete:
    if hasattr(table := frozen.dist, "xk"):
        return Discrete(table.xk + (low - table.xk.min()), table.pk)
    reach = 64
    # A tail that SciPy takes as 1 less the cdf stalls at its rounding, where the pmf goes on.
    is_long = lambda k: frozen.sf(k) > (1e-18 if reach * frozen.pmf(k) > 1e-18 else 1e-12)
    while reach <= _MOST_VALUES and is_long(low + reach):
        reach *= 2
    if reach > _MOST_VALUES:
        raise ValueError(
            f"this {frozen.dist.name} has too long a tail to list within {_MOST_VALUES:,} values"
        )
    values = np.arange(low, min(low + reach, high) + 1)
    return Discrete(values, frozen.pmf(values))


def _knots(frozen: Any, low: float, high: float) -> tuple[np.ndarray, float]:
    """Rows of z, logit(cdf) and its slope; and the worst error in that logit between them."""
    span = high - low

    def sampled(z: np.ndarray) -> np.ndarray:
        x = low + (np.exp(z) if high == np.inf else span * expit(z))
        logs = (frozen.logcdf(x), frozen.logsf(x))
        log_rate = z if high == np.inf else np.log(span * expit(z) * expit(-z))
        table = np.array([z, logs[0] - logs[1], np.exp(frozen.logpdf(x) + log_rate - sum(logs))])
        # Nearer to an end than this, x itself has lost its digits.
        apart = (x - low > 1e-7 * low) & (high - x > 1e-7 * np.minimum(high, x))
        return table[:, apart & np.isfinite(table).all(axis=0) & (np.abs(table[1]) < 650)]

    def refined(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        middles = sampled((table[0, 1:] + table[0, :-1]) / 2)
        return middles, np.abs(CubicHermiteSpline(*table)(middles[0]) - middles[1])

    def merged(table: np.ndarray, more: np.ndarray) -> np.ndarray:
        table = np.hstack([table, more])
        return table[:, np.argsort(table[0])]

    def noise_in(table: np.ndarray, halvings: int = 3) -> np.ndarray:
        """The z in the tails at which halving a cell does not mend it."""
        middles, errors = refined(table)
        off = middles[:, (errors > 1e-7 * (1 + np.abs(middles[1]))) & (np.abs(middles[1]) > 16)]
        return noise_in(merged(table, off), halvings - 1) if halvings and off.size else off[0]

    tails = np.array([0.1, 0.5, 0.9])
    body = np.log(frozen.ppf(tails) - low) - (
        0 if high == np.inf else np.log(high - frozen.ppf(tails))
    )
    centre, width = body[1], body[2] - body[0]
    table = sampled(
        centre + width * np.sinh(np.linspace(-1, 1, _KNOTS // 2) * np.arcsinh(650 / width))
    )
    # A tail that SciPy takes as 1 less the other one ends in noise, which is cut off.
    noisy = noise_in(table)
    table = table[
        :,
        (table[0] > noisy[noisy < centre].max(initial=-np.inf))
        & (table[0] < noisy[noisy > centre].min(initial=np.inf)),
    ]
    while (room := _KNOTS - table.shape[1]) > 0:
        middles, errors = refined(table)
        table = merged(table, middles[:, np.argsort(-errors)[: min(room, 256)]])
    middles, errors = refined(table)
    table[1] = np.maximum.accumulate(table[1])
    return table, float(errors[np.abs(middles[1]) < 16].max())


@final
class Tabulated(Severity):
    """A cubic spline of logit(cdf) in z, which is log(x - low), less any finite log(high - x).

    Past its ends the spline goes on straight, so that tails fall as power laws. Newton's method on
    one cubic draws as quickly as a `PolynomialInverse` would, and has no table to compile.
    """

    name: str = eqx.field(static=True)
    _low: Array
    _high: Array
    _z: Array
    _logits: Array
    _slopes: Array

    def _recipe(self) -> Recipe:
        knots = np.stack([self._z, self._logits, self._slopes])
        return "from_scipy", {
            "name": self.name,
            "low": self._low,
            "high": self._high,
            "knots": knots,
        }

    def _amount(self, z: Array) -> tuple[Array, Array]:
        """x, and the log of its slope in z."""
        bounded = self._high < jnp.inf
        log_span = jnp.log(jnp.where(bounded, self._high - self._low, 1.0))
        log_rise = jnp.where(bounded, log_span - softplus(-z), z)
        return self._low + jnp.exp(log_rise), log_rise - jnp.where(bounded, softplus(z), 0.0)

    def _position(self, x: Array) -> Array:
        room = jnp.where(self._high < jnp.inf, self._high - x, 1.0)
        return log(jnp.maximum(x - self._low, 1e-307)) - log(jnp.maximum(room, 1e-307))

    def _logit(self, z: Array, cell: Array) -> Array:
        start, width = self._z[cell], self._z[cell + 1] - self._z[cell]
        first, last = self._slopes[cell] * width, self._slopes[cell + 1] * width
        rise, place = self._logits[cell + 1] - self._logits[cell], (z - start) / width
        s = held_within(place, 0.0, 1.0)
        cubic = s * (first + s * (3 * rise - 2 * first - last + s * (first + last - 2 * rise)))
        return self._logits[cell] + cubic + (place - s) * jnp.where(place < 0, first, last)

    def _logit_and_slope(self, z: Array, cell: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda z: self._logit(z, cell), (z,), (jnp.ones_like(z),))

    def _area(self, start: Array, end: Array, cell: Array) -> Array:
        """The integral of sf between two z within one cell."""
        half = (end - start) / 2

        def term(node: float) -> Array:
            z = start + half * (1 + node)
            return jnp.exp(self._amount(z)[1] - softplus(self._logit(z, cell)))

        return half * sum(weight * term(node) for node, weight in zip(*_GAUSS, strict=True))

    def _far(self, z: Array) -> tuple[Array, Array]:
        logit = self._logit(z, jnp.asarray(len(self._z) - 2))
        fall = self._slopes[-1] + jnp.where(self._high < jnp.inf, 1, -1)
        return jnp.exp(self._amount(z)[1] - softplus(logit)), fall

    def _split_inside(self, x: Array) -> Split:
        z, start = self._position(x), self._amount(self._z[0])[0]
        limited, stop_loss = integrals_of_sf(x, z, self._z, start, self._area, self._far)
        logit = jnp.where(x >= self._high, 1e4, self._logit(z, cell_of(self._z, z)))
        logit = jnp.where(x <= self._low, -1e4, logit)
        stop_loss = jnp.where(x >= self._high, 0.0, stop_loss)
        return Split(sigmoid(logit), sigmoid(-logit), limited, stop_loss)

    def _logpdf_inside(self, x: Array) -> Array:
        z = self._position(x)
        logit, slope = self._logit_and_slope(z, cell_of(self._z, z))
        inside = (
            log(jnp.maximum(slope, 1e-300))
            - sum(map(softplus, (logit, -logit)))
            - self._amount(z)[1]
        )
        return jnp.where((x >= self._low) & (x <= self._high), inside, -jnp.inf)

    def _logpdf_at_zero(self) -> Array:
        return self._logpdf_inside(jnp.asarray(1e-300))

    def _quantile_inside(self, lower: Array, upper: Array) -> Array:
        target = LogTails.of(lower, upper).logit
        cell = cell_of(self._logits, target)
        start = self._z[cell]
        end = self._z[cell + 1]
        first = self._logits[cell]
        last = self._logits[cell + 1]
        z = start + (end - start) * ratio(target - first, last - first)
        for _ in range(3):
            value, slope = self._logit_and_slope(z, cell)
            z -= ratio(value - target, slope)
            z = jnp.where((target >= first) & (target <= last), jnp.clip(z, start, end), z)
        return self._amount(z)[0]

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return jnp.maximum(super()._quantile(lower, upper), self._low)

    def _largest(self) -> Array:
        return self._high

    def _halfway(self) -> Array:
        """The knot at half the depth of the last."""
        return cell_of(self._logits, self._logits[-1] / 2)

    def _tail_index(self) -> Array:
        is_straight = self._slopes[-1] < 1.02 * self._slopes[self._halfway()]
        # Rounding in the slope must not make a moment on the boundary finite.
        return jnp.where(
            is_straight & (self._high == jnp.inf), self._slopes[-1] * (1 - 1e-10), jnp.inf
        )

    def _cgf_radius(self) -> Array:
        rates = self._slopes * jnp.exp(-self._z)
        growth = rates[-1] / rates[self._halfway()]
        return jnp.where(
            (growth > 1.02) | (self._high < jnp.inf),
            jnp.inf,
            jnp.where(growth > 0.98, rates[-1], 0.0),
        )

    def _mean(self) -> Array:
        return self._split_inside(jnp.zeros(())).stop_loss

    def _moment(self, k: Array) -> Array:
        return Segment(self).moment(k)

    def _scaled(self, c: Array) -> "Tabulated":
        z = self._z + jnp.where(self._high < jnp.inf, 0.0, jnp.log(c))
        return Tabulated(
            self.name, self._low * c, times(c, self._high), z, self._logits, self._slopes
        )

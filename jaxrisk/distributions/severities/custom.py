"""A severity from its log-density and its survival function alone.

Its stop-losses and limited means are integrals of sf. They are Gauss-Legendre sums in log(x),
between knots at the law's own quantiles, so sf changes little within a panel in any currency unit.
Past the last knot, sf goes on as a power law. Quantiles are found by Newton's method.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.base import Split
from jaxrisk.distributions.custom import Declared
from jaxrisk.distributions.derived.segments import Segment
from jaxrisk.distributions.inversion import solve_quantile
from jaxrisk.distributions.loss import Recipe, show
from jaxrisk.distributions.polynomial_inverse import PolynomialInverse
from jaxrisk.distributions.severities.base import MaybeLightTailed, Severity
from jaxrisk.distributions.severities.panels import integrals_of_sf
from jaxrisk.numerics.arithmetic import times
from jaxrisk.numerics.loops.masking import in_any_member
from jaxrisk.numerics.quadrature import expit
from jaxrisk.numerics.roots import last_point_where
from jaxrisk.numerics.special.elementary import log
from jaxrisk.numerics.special.logspace import LogTails
from jaxrisk.numerics.tracing import tracing_users
from jaxrisk.programs.memo import is_concrete
from jaxrisk.programs.stage import stage

_LOGITS = np.sinh(np.linspace(np.arcsinh(-30), np.arcsinh(300), 768))  # of the cdf at each knot
_HALFWAY = int(np.searchsorted(_LOGITS, 150))
_REACH = 690.0  # in log(x)
_LEGENDRE = np.polynomial.legendre.leggauss(8)
_LAGUERRE = np.polynomial.laguerre.laggauss(12)


class CustomSeverity(Declared, MaybeLightTailed):
    """The base of a continuous law of your own, on x > 0.

    Give it `log_density` and `survival`, as elementwise functions written with `jax.numpy`. Its
    fields are its parameters; see `parameter`. The rest follows, as from
    E[max(X - d, 0)] = the integral of sf from d up. It raises if the two functions disagree.

    >>> import jax.numpy as jnp
    >>> import jaxrisk as rk
    >>> class Rayleigh(rk.CustomSeverity):
    ...     scale: float = rk.parameter()
    ...     def log_density(self, x): return jnp.log(x / self.scale**2) - (x / self.scale) ** 2 / 2
    ...     def survival(self, x): return jnp.exp(-((x / self.scale) ** 2) / 2)
    >>> print(f"{Rayleigh(2).mean():.6f}")  # 2 sqrt(pi / 2)
    2.506628
    """

    @abstractmethod
    def log_density(self, x: Array) -> Array:
        """log f(x), for x between 0 and `upper_end`."""

    @abstractmethod
    def survival(self, x: Array) -> Array:
        """P(X > x) there. It must keep its digits in the tail, which 1 - cdf does not."""

    def upper_end(self) -> Any:
        """The largest value. Define it if that is finite."""
        return math.inf

    def __check_init__(self) -> None:
        if self._is_ours or not is_concrete(self):
            return
        name = type(self).__name__
        with tracing_users(f"{name}'s log_density and survival"):
            start, mismatches, where, end = map(float, _compared(self))
        if not 0.99 < start < 1 + 1e-9:
            raise ValueError(f"{name}'s survival must start at 1, but just above 0 it is {start:g}")
        if mismatches > 10:  # a kink or a jump in the density upsets a panel or two
            raise ValueError(
                f"{name}'s survival is not the integral of its density, from x = {where:.6g} on; "
                "check both formulas, and do not write the survival as 1 - cdf"
            )
        if end:
            raise ValueError(
                f"{name}'s survival drops to 0 at x = {end:.6g}; define upper_end if the law ends "
                "there, and do not write the survival as 1 - cdf"
            )

    def _users_formulas(self) -> Any:
        x = jnp.ones(2)
        return self.log_density(x), self.survival(x), self.upper_end()

    def _landmarks_of_formula(self) -> Array:
        return jnp.exp(_knots(self)[::16])

    def _formula(self, points: Array) -> Array:
        return self._sf(points)

    def _largest(self) -> Array:
        return jnp.asarray(self.upper_end(), float)

    def _inside(self, function: Callable[[Array], Any], x: Array, beyond: Any) -> Array:
        """`function` is called only below the upper end."""
        inside, middle = x < self._largest(), jnp.minimum(self._largest() / 2, 1.0)
        return jnp.where(inside, function(jnp.where(inside, x, middle)), beyond)

    def _sf(self, x: Array) -> Array:
        return self._inside(self.survival, x, 0.0)

    def _logpdf_inside(self, x: Array) -> Array:
        return self._inside(self.log_density, x, -jnp.inf)

    def _logpdf_at_zero(self) -> Array:
        nearer, near = lax.stop_gradient(self)._logpdf_inside(jnp.array([1e-300, 1e-200]))
        is_flat = jnp.abs(nearer - near) < 1e-9
        # A formula that overflows so near zero would turn every gradient into NaN.
        law = jax.tree.map(lambda x: jnp.where(is_flat, x, lax.stop_gradient(x)), self)
        height = law._logpdf_inside(jnp.asarray(1e-200))
        return jnp.where(is_flat, height, jnp.where(nearer > near, jnp.inf, -jnp.inf))

    def _tails_inside(self, x: Array) -> tuple[Array, Array]:
        sf = self._sf(x)
        small = sf > 1 - 1e-4

        def integrated() -> Array:
            """1 - sf has lost digits, but the density falls about as a power toward zero."""
            height = lambda z: self._logpdf_inside(jnp.exp(z)) + z
            z, (nodes, weights) = log(x)[..., None], _LAGUERRE
            rate = lax.stop_gradient(height(z + 1e-4) - height(z)) / 1e-4
            rate = jnp.where((rate > 1e-3) & (rate < jnp.inf), rate, 1.0)
            logs = height(jnp.maximum(z - small[..., None] * nodes / rate, -_REACH))
            cdf = (jnp.exp(logs + nodes) / rate) @ weights
            return jnp.where(small & (jnp.abs(cdf - (1 - sf)) < 1e-15), cdf, 1 - sf)

        return lax.cond(in_any_member(small.any()), integrated, lambda: 1 - sf), sf

    def _probabilities(self, x: Array) -> tuple[Array, Array]:
        inside = (x > 0) & (x < self._largest())
        cdf, sf = self._tails_inside(jnp.where(inside, x, jnp.minimum(self._largest() / 2, 1.0)))
        return jnp.where(inside, cdf, x > 0), jnp.where(inside, sf, x <= 0)

    def _power(self, z: Array) -> Array:
        """The power at which sf falls at x = exp(z), or infinity if it has ended."""
        sf = self._sf(jnp.exp(z))
        logs = self._logpdf_inside(jnp.exp(z)) + z - log(jnp.maximum(sf, 1e-300))
        return jnp.where(sf > 1e-300, jnp.exp(jnp.minimum(logs, _REACH)), jnp.inf)

    def _split_inside(self, x: Array) -> Split:
        def area(start: Array, end: Array, _: Array) -> Array:
            return _integral(lambda z: jnp.exp(z) * self._sf(jnp.exp(z)), start, end)

        def far(z: Array) -> tuple[Array, Array]:
            return jnp.exp(z) * self._sf(jnp.exp(z)), jnp.minimum(self._power(z), 1e30) - 1

        knots = _knots(lax.stop_gradient(self))
        integrals = integrals_of_sf(x, log(x), knots, jnp.exp(knots[0]), area, far)
        return Split(*self._probabilities(x), *integrals)

    def _quantile_inside(self, lower: Array, upper: Array) -> Array:
        logits = lax.stop_gradient(LogTails.of(lower, upper).logit)
        guess = jnp.exp(jnp.interp(logits, _LOGITS, _knots(lax.stop_gradient(self))))
        return jnp.minimum(solve_quantile(self, lower, upper, guess), self._largest())

    def _for_quantiles(self) -> Any:
        return PolynomialInverse.of(self, self._largest()[None])

    def _mean(self) -> Array:
        return self._split_inside(jnp.asarray(1e-300)).stop_loss

    def _moment(self, k: Array) -> Array:
        return jnp.where(k == 0, 1.0, Segment(self).moment(k))

    def _far_knots(self) -> Array:
        """The last knot, and one at half its depth in the tail."""
        knots = _knots(lax.stop_gradient(self))
        return jnp.stack([jnp.minimum(knots[_HALFWAY], _REACH / 2), knots[-1]])

    def _tail_index(self) -> Array:
        halfway, last = self._power(self._far_knots())
        # Rounding in the power must not make a moment on the boundary finite.
        is_power_law = (last < 1.02 * halfway) & (self._largest() == jnp.inf)
        return jnp.where(is_power_law, last * (1 - 1e-12), jnp.inf)

    def _cgf_radius(self) -> Array:
        """Zero if the hazard rate falls. Otherwise the quadrature shows where the cgf ends."""
        halfway, last = self._power(self._far_knots()) * jnp.exp(-self._far_knots())
        return jnp.where((last < 0.98 * halfway) & (self._largest() == jnp.inf), 0.0, jnp.inf)

    def _scaled(self, c: Array) -> Severity:
        return _Scaled(self, c)


@stage
def _knots(law: CustomSeverity) -> Array:
    """The logs of the quantiles at `_LOGITS`."""
    ends = jnp.full(len(_LOGITS), _REACH)
    return lax.cummax(
        last_point_where(lambda z: law._sf(jnp.exp(z)) > expit(-_LOGITS), -ends, ends)
    )


def _integral(function: Callable[[Array], Array], start: Array, end: Array) -> Array:
    (nodes, weights), half = _LEGENDRE, (end - start) / 2
    return half * (function(start[..., None] + half[..., None] * (1 + nodes)) @ weights)


@stage
def _compared(law: CustomSeverity) -> tuple[Array, ...]:
    """sf just above zero; how many panels have another mass by the density, and where the first
    is; and any amount at which sf stops short.
    """
    knots = _knots(law)
    masses = _integral(lambda z: jnp.exp(law._logpdf_inside(jnp.exp(z)) + z), knots[:-1], knots[1:])
    sf = law._sf(jnp.exp(knots))
    # Just below an upper end, x itself has too few digits.
    is_clear = (jnp.exp(knots[1:]) < law._largest() * (1 - 1e-6)) & (_LOGITS[1:] < 60)
    differs = is_clear & ~(jnp.abs(masses + jnp.diff(sf)) <= 1e-7 * sf[:-1])
    start = jnp.nanmax(law._sf(jnp.exp(np.array([-_REACH, -60]))))
    is_cut = (sf[-1] > 1e-100) & (knots[-1] < _REACH - 1) & (law._largest() == jnp.inf)
    return (
        start,
        differs.sum(),
        jnp.exp(knots[differs.argmax()]),
        jnp.where(is_cut, jnp.exp(knots[-1]), 0.0),
    )


@final
class _Scaled(CustomSeverity):
    _is_ours: ClassVar[bool] = True
    law: CustomSeverity
    factor: Array

    def log_density(self, x: Array) -> Array:
        return self.law.log_density(x / self.factor) - jnp.log(self.factor)

    def survival(self, x: Array) -> Array:
        return self.law.survival(x / self.factor)

    def upper_end(self) -> Array:
        return times(self.factor, self.law._largest())

    def _recipe(self) -> Recipe:
        return "scaled", {"law": self.law, "factor": self.factor}

    def __repr__(self) -> str:
        return f"{self.law!r}.scaled({show(self.factor)})"

"""A severity from its log-density and its survival function alone.

Its stop-losses and limited means are integrals of sf. They are Gauss-Legendre sums in log(x),
between knots at the law's own quantiles, so sf changes little within a panel in any currency unit.
Past the last knot, sf goes on as a power law. Quantiles are found by Newton's method.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.base import (
    DistortionFunction,
    Distribution,
    Quantiles,
    Split,
    at_amounts,
)
from jaxrisk.distributions.custom import Declared
from jaxrisk.distributions.derived.base import Composite, cgf_of_nodes
from jaxrisk.distributions.derived.segments import Atoms, Parts, Segment, parts_of
from jaxrisk.distributions.inversion import solve_quantile
from jaxrisk.distributions.polynomial_inverse import PolynomialInverse
from jaxrisk.distributions.printable import Recipe, show
from jaxrisk.distributions.severities.base import Severity
from jaxrisk.distributions.severities.panels import integrals_of_sf
from jaxrisk.distributions.tables.rows import TIE
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.arithmetic import times
from jaxrisk.numerics.checks import NUMBER, Numbers
from jaxrisk.numerics.loops.masking import in_any_member
from jaxrisk.numerics.quadrature import expit
from jaxrisk.numerics.roots import last_point_where
from jaxrisk.numerics.special.elementary import log
from jaxrisk.numerics.special.logspace import LogTails, log_of_chance
from jaxrisk.numerics.tracing import tangent_only, tracing_users
from jaxrisk.programs import is_concrete, stage

_LOGITS = np.sinh(np.linspace(np.arcsinh(-30), np.arcsinh(300), 768))  # of the cdf at each knot
_HALFWAY = int(np.searchsorted(_LOGITS, 150))
_REACH = 690.0  # in log(x)
_JUST_BELOW = 1 - 4e-16
_LEGENDRE = np.polynomial.legendre.leggauss(8)
_LAGUERRE = np.polynomial.laguerre.laggauss(12)


class CustomSeverity(Declared, Severity):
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

    def upper_end(self) -> Numbers:
        """The largest value. Define it if that is finite. Any survival left there is an atom."""
        return math.inf

    def pmf(self, x: Numbers) -> Array:
        """P(X = x), which is zero but for any atom at `upper_end`."""
        return _pmf(self, NUMBER.check("x", x))

    @property
    def _has_atoms(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return not self._is_ours and type(self).upper_end is not CustomSeverity.upper_end

    def _at_the_end(self) -> tuple[Array, Array]:
        """The upper end, or 1 if that is infinite, and the atom there."""
        is_bounded = self._largest() < jnp.inf
        end = jnp.where(is_bounded, self._largest(), 1.0)
        near, nearest = self._sf(end * np.array([1 - 1e-9, _JUST_BELOW]))
        return end, jnp.where(is_bounded & (nearest > 0.99 * near), nearest, 0.0)

    def _atom_at(self, x: Array) -> Array:
        if not self._has_atoms:
            return super()._atom_at(x)
        end, atom = self._at_the_end()
        return jnp.where(jnp.abs(x - end) <= TIE * end, atom, 0.0)

    def _log_chance(self, x: Array) -> Array:
        if not self._has_atoms:
            return self._logpdf(x)
        atom = self._atom_at(x)
        return jnp.where(atom > 0, log_of_chance(atom), self._logpdf(x))

    def _has_point_masses(self) -> bool:
        return self._has_atoms and _Ended(self)._has_point_masses()

    def _atom_amounts(self, least: float) -> np.ndarray:
        return _Ended(self)._atom_amounts(least) if self._has_atoms else np.empty(0)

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

    def _users_formulas(self) -> object:
        x = jnp.ones(2)
        return self.log_density(x), self.survival(x), self.upper_end()

    def _landmarks_of_formula(self) -> Array:
        return jnp.exp(_knots(self)[::16])

    def _formula(self, points: Array) -> Array:
        return self._sf(points)

    def _largest(self) -> Array:
        return jnp.asarray(self.upper_end(), float)

    def _inside(self, function: Callable[[Array], Array], x: Array, beyond: float) -> Array:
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
            is_endless = self._largest() == jnp.inf
            height, power = jnp.exp(z) * self._sf(jnp.exp(z)), jnp.minimum(self._power(z), 1e30)
            return jnp.where(is_endless, height, 0.0), jnp.where(is_endless, power - 1, 1.0)

        knots = _knots(lax.stop_gradient(self))
        limited, stop_loss = integrals_of_sf(x, log(x), knots, jnp.exp(knots[0]), area, far)
        if self._has_atoms:  # the knots are held, and the atom moves with the end
            end, atom = self._at_the_end()
            moved = atom * tangent_only(end)
            limited, stop_loss = limited + (x >= end) * moved, stop_loss + (x < end) * moved
        return Split(*self._probabilities(x), limited, stop_loss)

    def _quantile_inside(self, lower: Array, upper: Array) -> Array:
        logits = lax.stop_gradient(LogTails.of(lower, upper).logit)
        guess = jnp.exp(jnp.interp(logits, _LOGITS, _knots(lax.stop_gradient(self))))
        if not self._has_atoms:
            return jnp.minimum(solve_quantile(self, lower, upper, guess), self._largest())
        end, atom = self._at_the_end()
        below = (1 - lax.stop_gradient(atom)) / 2
        tails = jnp.where(upper > atom, lower, below), jnp.where(upper > atom, upper, 1 - below)
        x = jnp.minimum(solve_quantile(self, *tails, guess), self._largest())
        return jnp.where(upper > atom, x, end)

    def _for_quantiles(self) -> Quantiles:
        return PolynomialInverse.of(self, self._largest()[None])

    def _mean(self) -> Array:
        return self._split_inside(jnp.asarray(1e-300)).stop_loss

    def _moment(self, k: Array) -> Array:
        if self._has_atoms:
            return _Ended(self)._moment(k)
        return jnp.where(k == 0, 1.0, Segment(self).moment(k))

    def _third_cumulant(self) -> Array:
        return _Ended(self)._third_cumulant() if self._has_atoms else super()._third_cumulant()

    def _cgf(self, t: Array) -> Figure:
        if not self._has_atoms:
            return super()._cgf(t)
        return cgf_of_nodes(parts_of(self).nodes(), t, (t > 0) & (t >= self._cgf_radius()))

    def _mgf(self, w: Array) -> Array:
        return _Ended(self)._mgf(w) if self._has_atoms else super()._mgf(w)

    def _distorted_mean(self, g: DistortionFunction) -> Figure:
        return _Ended(self)._distorted_mean(g) if self._has_atoms else super()._distorted_mean(g)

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


_pmf = at_amounts(lambda law, x: law._atom_at(x))


@parts_of.register
def _(law: CustomSeverity) -> Parts:
    if not law._has_atoms:
        return Parts(Atoms.of(), (Segment(law),))
    end, atom = law._at_the_end()
    high = jnp.where(atom > 0, end * _JUST_BELOW, jnp.inf)
    return Parts(Atoms.of((end, atom)), (Segment(law, high=high),))


@final
class _Ended(Composite):
    """A law that may have an atom at its upper end, as that atom and the rest."""

    law: CustomSeverity

    def _parts_of_law(self) -> Parts:
        return parts_of(self.law)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self.law._quantile(lower, upper)

    def _scaled(self, c: Array) -> Distribution:
        return self.law._scaled(c)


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

    @property
    def _has_atoms(self) -> bool:
        return self.law._has_atoms

    def _recipe(self) -> Recipe:
        return "scaled", {"law": self.law, "factor": self.factor}

    def __repr__(self) -> str:
        return f"{self.law!r}.scaled({show(self.factor)})"

"""What all continuous laws of claim sizes share."""

from abc import abstractmethod

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.distributions.base import DistortionFunction, WithDensity, draw_by_inversion
from jaxrisk.distributions.loss import Sampler
from jaxrisk.distributions.quadrature import continuous_distorted_mean, mesh_cgf
from jaxrisk.distributions.severities.laplace_transform import mgf_by_panels
from jaxrisk.numerics.accuracy import Doubt, Figure
from jaxrisk.numerics.loops.masking import in_any_member
from jaxrisk.numerics.quadrature import tail_mesh
from jaxrisk.numerics.random import variates
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.special.logspace import LogTails


class Severity(WithDensity):
    """A continuous law on (0, inf). A family gives its formulas inside that range."""

    @abstractmethod
    def _logpdf_inside(self, x: Array) -> Array: ...

    @abstractmethod
    def _logpdf_at_zero(self) -> Array: ...

    @abstractmethod
    def _quantile_inside(self, lower: Array, upper: Array) -> Array: ...

    def _draw(self, stream: Stream, n: int) -> Array:
        return draw_by_inversion(self, stream, n)

    def _mean(self) -> Array:
        return self._moment(jnp.ones(()))

    def _var(self) -> Array:
        second = self._moment(jnp.full((), 2.0))
        return second - jnp.where(second < jnp.inf, self._mean(), 0.0) ** 2

    def _third_cumulant(self) -> Array:
        """The moments of a narrow law would cancel, and a mesh misses the end of a heavy tail."""
        lower, upper, weights = tail_mesh(2**12)
        about_the_mean = lambda: weights @ (self._quantile(lower, upper) - self._mean()) ** 3
        is_narrow = (self._var() < 0.01 * self._mean() ** 2) & (self._tail_index() > 6)
        return lax.cond(is_narrow, about_the_mean, super()._third_cumulant)

    def _is_below_support(self, x: Array) -> Array:
        return x <= 0

    def _logpdf(self, x: Array) -> Array:
        inside = (x > 0) & (x < jnp.inf)
        edge = jnp.where(x == 0, self._logpdf_at_zero(), -jnp.inf)
        return jnp.where(inside, self._logpdf_inside(jnp.where(inside, x, 1.0)), edge)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        inside = (lower > 0) & (upper > 0)
        x = self._quantile_inside(jnp.where(inside, lower, 0.5), jnp.where(inside, upper, 0.5))
        return jnp.where(inside, x, jnp.where(upper > 0, 0.0, self._largest()))

    def _largest(self) -> Array:
        return jnp.asarray(jnp.inf)

    def _cgf_radius(self) -> Array:
        """The t from which the cgf is infinite. By default the tail is heavy."""
        return jnp.zeros(())

    def _log_tails(self, x: Array) -> LogTails:
        """Where a tail underflows, it is the density over its own rate of fall, to second order."""
        cdf, sf = self._probabilities(x)
        faint = (jnp.minimum(cdf, sf) < 1e-290) & (x > 0) & (x < self._largest())

        def far() -> Array:
            log_x = jnp.log(jnp.where(faint, x, 1.0))
            density = lambda y: self._logpdf_inside(jnp.exp(y)) + y
            below, at, above = density(
                log_x + np.array([-1e-3, 0, 1e-3]).reshape(-1, *[1] * x.ndim)
            )
            rise, fall = jnp.where(faint, above - at, 1.0), jnp.where(faint, at - below, 1.0)
            slope, bend = (rise + fall) / 2e-3, (rise - fall) / 1e-6
            return at - jnp.log(jnp.abs(slope - bend / slope))

        return LogTails.of(cdf, sf).with_faint(
            faint, lax.cond(in_any_member(faint.any()), far, lambda: jnp.zeros_like(x))
        )

    def _cgf(self, t: Array) -> Figure:
        diverges = (t > 0) & (t >= self._cgf_radius())
        cgf, from_last = mesh_cgf(self, jnp.where(diverges, 0.0, t))
        return Figure(jnp.where(diverges, jnp.inf, cgf), Doubt.FAR_TAIL.when(from_last > 1e-10))

    def _mgf(self, w: Array) -> Array:
        return mgf_by_panels(self, w)

    def _distorted_mean(self, g: DistortionFunction) -> Figure:
        return continuous_distorted_mean(self, g)

    def _sampler(self) -> Sampler:
        return Partial(type(self)._draw, self)


class HazardSeverity(Severity):
    """A family whose -log(sf), and its inverse, have formulas."""

    @abstractmethod
    def _hazard(self, x: Array) -> Array: ...

    @abstractmethod
    def _amount_at(self, hazard: Array) -> Array: ...

    def _log_tails(self, x: Array) -> LogTails:
        hazard = jnp.where(x > 0, self._hazard(jnp.where(x > 0, x, 1.0)), 0.0)
        return LogTails.of_hazard(hazard).flipped()

    def _quantile_inside(self, lower: Array, upper: Array) -> Array:
        return self._amount_at(hazard_at(lower, upper))

    def _draw(self, stream: Stream, n: int) -> Array:
        return self._amount_at(variates.exponential(stream, n))


def power_at_zero(power: Array, log_height: Array) -> Array:
    """The log at zero of a density that starts as x**(power - 1)."""
    return jnp.where(power == 1, log_height, jnp.where(power < 1, jnp.inf, -jnp.inf))


def hazard_at(lower: Array, upper: Array) -> Array:
    """-log(upper), from whichever tail has the digits."""
    left = lower < upper
    return -jnp.where(left, elementary.log1p(-jnp.where(left, lower, 0.0)), elementary.log(upper))

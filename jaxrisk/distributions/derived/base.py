"""The methods of a law that is built from other laws, from its atoms and its segments."""

from abc import abstractmethod
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.base import DistortionFunction, Split, WithAtoms, WithDensity, at_amounts
from jaxrisk.distributions.derived.segments import Atoms, Parts, Segment
from jaxrisk.distributions.quadrature import premium_diverges
from jaxrisk.distributions.severities.laplace_transform import mgf_by_panels
from jaxrisk.numerics.accuracy import Doubt, Figure
from jaxrisk.numerics.arithmetic import power, times
from jaxrisk.numerics.checks import NUMBER, Numbers
from jaxrisk.numerics.loops.stacking import weighted_sum
from jaxrisk.numerics.quadrature import gauss_panels
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.special.logspace import LOG_ZERO, log_of_chance, logaddexp, logsumexp
from jaxrisk.numerics.special.saddle_point import log_mean_exp
from jaxrisk.numerics.tracing import known, value_of
from jaxrisk.programs import stage


class Composite(WithDensity, WithAtoms):
    """`pmf` gives the atoms, and `pdf` the density of the rest."""

    def stop_loss(self, d: Numbers) -> Array:
        return _stop_loss(self, NUMBER.check("d", d))

    @abstractmethod
    def _parts_of_law(self) -> Parts: ...

    def _parts_for_moments(self) -> Parts:
        """These may have flat segments, which keep every derivative in their slopes."""
        return self._parts_of_law()

    def _split_inside(self, x: Array) -> Split:
        return self._parts_of_law().split(x)

    def _pmf(self, x: Array) -> Array:
        inside = (x >= 0) & (x < jnp.inf)
        return jnp.where(inside, self._parts_of_law().atoms.pmf(jnp.where(inside, x, 0.0)), 0.0)

    def _logpmf(self, x: Array) -> Array:
        return log_of_chance(self._pmf(x))

    def _logpdf(self, x: Array) -> Array:
        def of_stack(segments: Segment) -> Array:
            logs = segments.each(lambda segment: jnp.maximum(segment.logpdf(x), LOG_ZERO))
            return logs if logs.ndim == x.ndim else logsumexp(logs.reshape(-1, *x.shape))

        logs = map(of_stack, self._parts_of_law().segments)
        total = reduce(logaddexp, logs, jnp.full_like(x, LOG_ZERO))
        return jnp.where(total > LOG_ZERO / 2, total, -jnp.inf)

    def _log_chance(self, x: Array) -> Array:
        log_mass = self._logpmf(x)
        return jnp.where(log_mass > -jnp.inf, log_mass, self._logpdf(x))

    def _has_point_masses(self) -> bool:
        return (probs := known(_atoms(self).probs)) is not None and bool(probs.sum() > 0)

    def _atom_amounts(self, least: float) -> np.ndarray:
        values, probs = map(value_of, _atoms(self))
        return values[probs > max(least, 1e-30)]

    def _tail_index(self) -> Array:
        index = lambda segment: jnp.where(segment.is_endless, segment.law._tail_index(), jnp.inf)
        indices = [segments.each(index).min() for segments in self._parts_of_law().segments]
        return jnp.array([jnp.inf, *indices]).min()

    def _nodes(self) -> Atoms:
        return self._parts_for_moments().nodes()

    def _mean(self) -> Array:
        return self._parts_for_moments().amount()

    def _moment(self, k: Array) -> Array:
        (values, probs), segments, _ = self._parts_for_moments()
        of_segments = (segment.added(lambda one: one.moment(k)) for segment in segments)
        return jnp.where(k == 0, 1.0, sum(of_segments, times(probs, power(values, k)).sum()))

    def _var(self) -> Array:
        (values, probs), mean = self._nodes(), self._mean()
        mean = jnp.where(mean < jnp.inf, mean, 0.0)
        # Only a power law leaves anything past the nodes, and its spread is not small.
        is_heavy = self._tail_index() < 3
        return jnp.where(
            is_heavy, self._moment(jnp.full((), 2.0)) - mean**2, probs @ (values - mean) ** 2
        )

    def _third_cumulant(self) -> Array:
        values, probs = self._nodes()
        about_the_mean = lambda: times(probs, (values - self._mean()) ** 3).sum()
        return lax.cond(self._tail_index() < 6, super()._third_cumulant, about_the_mean)

    def _cgf(self, t: Array) -> Figure:
        return cgf_of_nodes(self._nodes(), t, self._cgf_diverges(t))

    def _mgf(self, w: Array) -> Array:
        def of_segment(one: Segment) -> Array:
            within = mgf_by_panels(one.law, one.slope * w, one.low, one.high)
            return one.mass() * elementary.exp(one.shift * w) * within

        (values, probs), segments, _ = self._parts_of_law()
        finite = jnp.where(probs > 0, values, 0.0)
        power = lambda value: elementary.exp(value * w)
        of_atoms = weighted_sum(power, probs, finite) if len(values) else jnp.zeros_like(w)
        return sum((segment.added(of_segment) for segment in segments), of_atoms)

    def _cgf_diverges(self, t: Array) -> Array:
        segments = lax.stop_gradient(self._parts_of_law().segments)
        t = lax.stop_gradient(t)
        diverges = lambda segment: (
            segment.is_endless & (segment.law._cgf(t * segment.slope).value == jnp.inf)
        )
        return jnp.array([False, *(segment.each(diverges).any() for segment in segments)]).any()

    def _distorted_mean(self, g: DistortionFunction) -> Figure:
        return distorted_mean(
            self._parts_of_law(), g, self._tail_index(), jnp.zeros(1), jnp.ones(1)
        )


@at_amounts
def _stop_loss(law: Composite, d: Array) -> Array:
    """At zero it is the mean, whose slopes an atom that is about to leave zero would hide."""
    both = law._split(jnp.append(d, 0.0)).stop_loss
    at_d, is_zero = both[:-1].reshape(d.shape), (d == 0) & (both[-1] < jnp.inf)
    return jnp.where(is_zero, at_d - both[-1] + law._mean(), at_d)


def cgf_of_nodes(nodes: Atoms, t: Array, diverges: Array) -> Figure:
    """It is doubted if it rests on the faintest, past which the rule has none."""
    exponents = jnp.where(diverges, 0.0, t) * nodes.values
    logs = lax.stop_gradient(exponents) + jnp.log(lax.stop_gradient(nodes.probs))
    from_faint = jnp.where(nodes.probs < 1e-120, jnp.exp(logs - logs.max()), 0.0).sum()
    cgf = jnp.where(diverges, jnp.inf, log_mean_exp(nodes.probs, exponents))
    return Figure(cgf, Doubt.FAR_TAIL.when(from_faint > 1e-8))


def distorted_mean(
    parts: Parts, g: DistortionFunction, tail_index: Array, knots: Array, slopes: Array
) -> Figure:
    """That of a function of the law, which has each of `slopes` from that entry of `knots` on.

    It takes Gauss panels between the atoms and the nodes, within each of which sf is smooth.
    """
    values, probs = parts.nodes()
    # Lower nodes add nothing, and their derivatives would cancel.
    least = jnp.where(probs > 1e-10, values, jnp.inf).min()
    edges = jnp.append(jnp.where((probs > 0) & (values >= least), values, 0.0), parts.corners())
    edges = jnp.where((edges > 0) & (edges < jnp.inf), edges, 0.0)
    edges = jnp.append(edges, jnp.where(knots < jnp.inf, knots, edges.max()))
    order = jnp.argsort(edges)
    edges, pieces = edges[order], lax.cummax(jnp.maximum(order - (len(edges) - len(knots)), 0))

    def integral(order: int) -> Array:
        x, weights = gauss_panels(edges, order)
        return (weights * jnp.repeat(slopes[pieces[:-1]], order)) @ g(parts.split(x).sf)

    fine, coarse = integral(8), integral(5)
    diverges = premium_diverges(g, tail_index)
    cut = slopes[(knots < jnp.inf).sum() - 1] * edges[-1] * g(parts.split(edges[-1]).sf)
    doubt = Doubt.QUADRATURE.when(~diverges & (jnp.abs(fine - coarse) + cut > 1e-6 * fine))
    return Figure(jnp.where(diverges, jnp.inf, fine), doubt)


_atoms = stage(lambda law: law._parts_of_law().atoms)

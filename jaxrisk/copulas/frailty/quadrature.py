"""Quadrature over a frailty V, from its Laplace transform alone.

What is averaged over V is smooth in log(V), so it is interpolated between nodes that are even in
log(V), and a node's weight is the mean of its interpolating function. That function is a sum of
exponentials exp(-V t) whose t lie on a ray just right of the imaginary axis. So every weight is a
short, fixed filter over values of the Laplace transform on that ray.

The same rule serves discrete and continuous frailties, however narrow or long-tailed. Beside an
atom some weights are negative.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc, loggamma

from jaxrisk.copulas.archimedean.edge import Edge, Law
from jaxrisk.numerics.loops.masking import fold_needed, in_any_member, map_needed
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.special.logspace import LogTails, bounded_exp
from jaxrisk.programs import Module, stage

_RINGING = 20  # nodes on each side of an atom that its weights reach
_BODY_DEPTH = 9.0
_LOWER_DEPTH = 30.0
_LEAST_DEPTH = 25.0
_BLOCK, _ERROR_BLOCK = 64, 256
_THINNINGS = np.array([1.5, 1.9, 2.3, 2.7])
_THINNED_ERROR = 1e-10
_ROUNDING = 1e-15  # in a weight, beside the largest sample that the filter reaches


def bandwidth(order: Array | int) -> Array | float:
    """The frequency in log(V) above which the law of `order` leaves has under 1e-9 left."""
    return 11 + 4.5 * order**0.5


def taps_for(leaves: int) -> int:
    """The length of the filter, rounded up so that nodes of like size share their programs."""
    return 64 * math.ceil((18 * bandwidth(leaves) / math.pi + 60) / 32)


class Nodes(Module):
    """The values exp(first + k spacing) of a frailty, of which the first `count` are in use.

    Attributes:
        size: the number that there is room for.
        taps: the length of the filter, which the finest spacing sets.
        is_deep: whether the weights keep their digits in the lower tail too, at twice the cost.
    """

    first: Array
    spacing: Array
    count: Array
    size: int = eqx.field(static=True)
    taps: int = eqx.field(static=True)
    is_deep: bool = eqx.field(static=True, default=False)

    @staticmethod
    @stage
    def of(
        law: Law, extremes: LogTails, order: Array, taps: int, depth: Array | float, size: int
    ) -> "Nodes":
        """Nodes for `order` leaves, whose levels lie between two `extremes`.

        If there is no room for all, the far upper tail goes first, and then the spacing widens.
        """
        law, extremes, order, depth = lax.stop_gradient((law, extremes, order, depth))
        spacing = math.pi / bandwidth(order)
        depths = jnp.array([_BODY_DEPTH, _LEAST_DEPTH, depth])
        lows, highs = _lower_bounds(law, _LOWER_DEPTH), _upper_bounds(law, depths)
        floor, ceiling = _ends(law, extremes)
        low = jnp.maximum(jnp.minimum(lows[1], lows[0] - _RINGING * spacing), floor)
        needed, wished = jnp.minimum(
            jnp.maximum(highs[1:], highs[0] + _RINGING * spacing), ceiling + _RINGING * spacing
        )
        span = jnp.maximum(jnp.clip(low + (size - 1) * spacing, needed, wished) - low, spacing)
        spacing = jnp.maximum(spacing, span / (size - 1))
        return Nodes(low, spacing, jnp.minimum(jnp.ceil(span / spacing) + 1, size), size, taps)

    @stage
    def deepened(self, law: Law, extremes: LogTails, depth: Array) -> "Nodes":
        """With any spare room spent on following the lower tail down to exp(-depth)."""
        law, extremes, depth = lax.stop_gradient((law, extremes, depth))
        low = jnp.maximum(_lower_bounds(law, depth)[1], _ends(law, extremes)[0])
        more = jnp.clip(jnp.ceil((self.first - low) / self.spacing), 0, self.size - self.count)
        first = self.first - more * self.spacing
        return replace(self, first=first, count=self.count + more, is_deep=True)

    def thinned(self, law: Law, extremes: LogTails, order: Array | int) -> "Nodes":
        """As few nodes over the same range as still serve `order` leaves, if the law is smooth."""
        held = lax.stop_gradient(law)

        def wider(factor: Array) -> Nodes:
            count = jnp.ceil((self.count - 1) / factor) + 1
            return Nodes(self.first, self.spacing * factor, count, self.size, self.taps)

        def error(factor: Array) -> Array:
            nodes = wider(factor)
            return nodes.error(held, nodes.weights(held)[0], extremes, order)

        def widen(serves: Array, factor: Array) -> tuple[Array, Array]:
            check = lambda: serves & (error(factor) < _THINNED_ERROR)
            serves = lax.cond(in_any_member(serves), check, lambda: serves)
            return serves, jnp.where(serves, factor, 1.0)

        return wider(lax.scan(widen, jnp.asarray(True), jnp.asarray(_THINNINGS))[1].max())

    def lower_errors(self, law: Law, weights: Array, extremes: LogTails) -> Array:
        """Those of the weights in the lower tail. The first also stands for all that is below."""
        is_cut = self.first > _ends(*lax.stop_gradient((law, extremes)))[0] + 1e-9
        is_first = jnp.arange(self.size) == 0
        cut = is_first * is_cut * jnp.abs(weights[0])
        if not self.is_deep:
            return cut + is_first * 10 * _ROUNDING
        below = jnp.cumsum(jnp.abs(weights))
        reached = below[np.minimum(np.arange(self.size) + self.taps // 4, self.size - 1)]
        return cut + (below < 0.5) * _ROUNDING * reached

    def log_values(self, index: Array) -> Array:
        """The nodes at these positions. The last one in use stands in for the others."""
        return self.first + self.spacing * jnp.minimum(index, self.count - 1)

    def in_use(self, block: int) -> Array:
        """For each block of this many nodes, whether it has any in use."""
        return jnp.arange(0, self.size, block) < self.count

    @stage
    def weights(self, transform: Edge | Law, parents: "Nodes | None" = None) -> Array:
        """A row for each node of the parent, or one row for a frailty's law outright."""
        angle = jnp.minimum(2.2 * self.spacing, 1.2)

        def on_the_ray(block: Array) -> Array:
            # Samples are half a spacing apart, and centred half-way from each node to the next.
            offsets = block * _BLOCK + (1 + jnp.arange(2 * _BLOCK) - self.taps // 2) / 2
            log_t = jnp.log(jnp.sin(angle)) - self.first - self.spacing * offsets
            log_h, change = transform.continued(log_t, jnp.full(2 * _BLOCK, -1j / jnp.tan(angle)))
            return jnp.stack([log_h, 1 + change])

        samples = map_needed(on_the_ray, self._sampled())
        return self._filtered(samples, _band(_filter(self.spacing, angle, self.taps)), parents)

    def _sampled(self) -> Array:
        """For each block of samples, whether the filter reaches it from a node in use."""
        return jnp.arange(0, self.size + self.taps // 2, _BLOCK) < self.count + self.taps // 2

    @stage
    def _filtered(self, samples: Array, band: Array, parents: "Nodes | None") -> Array:
        """The weights, from log|h| and h's direction at each sample. Every family shares this."""

        def filtered(function: Callable[..., tuple[Array, Array]], log_parents: Array) -> Array:
            def transform(block: Array) -> Array:
                log_h, direction = samples[block]
                return jnp.stack(function(log_parents[:, None] + log_h.real, direction), 2)

            values = map_needed(transform, self._sampled())
            values = values.swapaxes(0, 1).reshape(len(log_parents), -1)
            window = lambda i: lax.dynamic_slice_in_dim(values, 4 * _BLOCK * i, len(band), 1)
            blocks = map_needed(lambda block: window(block) @ band, self.in_use(_BLOCK))
            return blocks.swapaxes(0, 1).reshape(-1, self.size)

        def of_rows(log_parents: Array) -> Array:
            # The end nodes take all the mass outside them, so each row adds to one.
            is_inner = jnp.arange(self.size) < self.count - 1
            beyond = jnp.where(is_inner, filtered(_one_less_exp, log_parents), 0.0)
            weights = -jnp.diff(beyond, prepend=1.0)
            if not self.is_deep:
                return weights
            return jnp.where(
                beyond > 0.5, jnp.diff(filtered(_exp, log_parents), prepend=0.0), weights
            )

        if parents is None:
            return of_rows(jnp.zeros(1))
        of_block = lambda block: of_rows(parents.log_values(block * _BLOCK + jnp.arange(_BLOCK)))
        return map_needed(of_block, parents.in_use(_BLOCK)).reshape(-1, self.size)

    @stage
    def error(self, law: Law, weights: Array, extremes: LogTails, order: Array) -> Array:
        """How far `weights` miss the exact transform, where it is as rough as `order` leaves."""
        nodes, law, weights, extremes, order = lax.stop_gradient(
            (self, law, weights, extremes, order)
        )
        logits = jnp.clip(np.sinh(np.linspace(-3.3, 3.3, 24)), *extremes.logit)
        angle = jnp.minimum(21 / bandwidth(order), 1.5)
        log_t, change = law.log_inverse(LogTails.of_logit(logits)), -1j / jnp.tan(angle)
        log_h, bent = law.continued(log_t, jnp.full(len(log_t), change))

        def take_off(left: Array, block: Array) -> Array:
            log_values = nodes.log_values(block * _ERROR_BLOCK + jnp.arange(_ERROR_BLOCK))
            at_nodes = jnp.stack(_one_less_exp(log_t[:, None] + log_values, 1 + change))
            return left - at_nodes @ weights.reshape(-1, _ERROR_BLOCK)[block]

        exact = jnp.stack(_one_less_exp(log_h, 1 + bent))
        return jnp.abs(fold_needed(take_off, exact, nodes.in_use(_ERROR_BLOCK))).max()


def _one_less_exp(log_size: Array, direction: Array) -> tuple[Array, Array]:
    """The two parts of 1 - exp(-exp(log_size) direction), with their digits kept near zero."""
    size = jnp.exp(jnp.minimum(log_size, 8.0))
    half_turn = elementary.exp(0.5j * size * direction.imag)
    fall, sine = jnp.expm1(-size * direction.real), 2 * half_turn.imag
    return (1 + fall) * sine * half_turn.imag - fall, (1 + fall) * sine * half_turn.real


def _exp(log_size: Array, direction: Array) -> tuple[Array, Array]:
    """The two parts of exp(-exp(log_size) direction)."""
    value = elementary.exp(-jnp.exp(jnp.minimum(log_size, 8.0)) * direction)
    return value.real, value.imag


@stage
def _filter(spacing: Array, angle: Array, taps: int) -> Array:
    """The coefficients that turn 1 - exp(-V t), along the ray, into a smooth step in log(V)."""
    turn = 4 * np.pi * np.fft.fftfreq(taps)
    frequency = turn / spacing
    # The step's slope is a windowed sinc. Only its positive frequencies are made, since the ray
    # damps the others; the real part then has both.
    window = erfc((np.abs(turn) - np.pi) / 0.4) / np.sinc(np.clip(turn, -6, 6) / (2 * np.pi))
    positive = erfc(-frequency / 1.5)
    exponent = -loggamma(1 - 1j * frequency) - frequency * (np.pi / 2 - angle)
    used = (np.abs(turn) < 5.8) & (frequency > -15)
    spectrum = jnp.where(used, window * positive * jnp.exp(jnp.where(used, exponent, 0)), 0)
    return jnp.fft.fftshift(jnp.fft.ifft(spectrum / 2))


def _band(taps: Array) -> Array:
    """The matrix that applies the filter at every second sample, for one block of nodes.

    It gives the real part. Its rows take each sample's real and imaginary parts in turn.
    """
    index = np.arange(len(taps) + 2 * _BLOCK)[:, None] - 2 * np.arange(_BLOCK)
    band = jnp.append(taps, 0)[np.where((index >= 0) & (index < len(taps)), index, len(taps))]
    return jnp.stack([band.real, -band.imag], axis=1).reshape(-1, _BLOCK)


def _ends(law: Law, extremes: LogTails) -> Array:
    """Past these logs of V every leaf is surely above its highest level, or below its lowest."""
    return jnp.array([-35.0, 4.0]) - law.log_inverse(extremes)


def _lower_bounds(law: Law, depth: Array | float) -> Array:
    """Chernoff's bounds on where log(V) starts: its body, and all but exp(-depth) of it."""
    depths = jnp.array([_BODY_DEPTH, depth])[:, None]
    hazards = depths * np.array([1.05, 1.5, 4, 100])
    log_t = law.log_inverse(LogTails(-hazards, jnp.log1p(-jnp.exp(-hazards))))
    return (jnp.log(hazards - depths) - log_t).max(axis=1)


def _upper_bounds(law: Law, depths: Array) -> Array:
    """Values that log(V) exceeds with probabilities of about exp(-depths) at most."""
    # P(V > 1 / t) is at most about 1 - psi(t), which is all that can be said of a heavy tail.
    log_t = law.log_inverse(LogTails.of_logit(depths))[:, None]
    # A light one has Chernoff's bound, at t (1 - rate) for as long as the transform is finite.
    rates = jnp.exp(depths[:, None] + np.arange(-16.0, 8, 0.5)) + 2
    log_h, change = law.continued(jnp.broadcast_to(log_t, rates.shape), -rates)
    cgf = -bounded_exp(log_h) * (1 + change)
    bounds = jnp.log(cgf + depths[:, None]) - jnp.log(rates - 1)
    return jnp.where(cgf >= 0, bounds, 0.0).min(axis=1, initial=0.0) - log_t[:, 0]

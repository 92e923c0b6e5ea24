"""The masses of an exact discrete total, with their digits kept far into both tails.

One FFT leaves noise of 1e-16 times the largest mass. An exponential tilt moves the largest mass
to another place, so a few tilts are run, and each mass is taken from the one that is best for it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.loss import ExactLoss
from jaxrisk.lattice.drift import total_drift
from jaxrisk.lattice.form import GridForm
from jaxrisk.lattice.tabulate import moved_points
from jaxrisk.lattice.tilted_fft import LARGEST_EXPONENT, ROUNDING, TiltedFFT

DEPTH = 80.0
"""The table leaves out exp(-DEPTH) of the mass at each end."""

_TILTS = 2.0 ** np.arange(-14, 14, 0.5)


class Extent(NamedTuple):
    """Where a total lies, by Chernoff's bound, and the tilts that look that far down and up.

    Attributes:
        largest: a bound on the total, if it has one.
    """

    low: Array
    high: Array
    down: Array
    up: Array
    largest: Array

    @staticmethod
    def of(loss: ExactLoss, step: Array) -> "Extent":
        loss, step = lax.stop_gradient((loss, step))
        rates = jnp.asarray(_TILTS) / jnp.maximum(jnp.sqrt(loss._var()), step / 8)
        tilts = jnp.concatenate([rates, -rates, 1e6 / step[None]])
        ends = (lax.map(loss._cgf, tilts).value + DEPTH) / tilts
        highs, lows = jnp.nan_to_num(ends[:-1], nan=jnp.inf, posinf=jnp.inf).reshape(2, -1)
        lows = jnp.where(jnp.isfinite(lows), lows, 0.0)
        low, high = jnp.maximum(lows.max(), 0), jnp.minimum(highs.min(), ends[-1])
        return Extent(low, high, -rates[lows.argmax()], rates[highs.argmin()], ends[-1])


class TailMasses(NamedTuple):
    """The points of a grid, their masses, and the error that rounding may have left in each."""

    values: Array
    masses: Array
    noise: Array


def tail_masses(form: GridForm, extent: Extent, step: Array, size: int) -> TailMasses:
    # A tilt short of Chernoff's own keeps the mass that wraps round small beside what it lands on.
    tilts = jnp.stack([jnp.zeros(()), extent.down / 2, extent.up / 3, 2 * extent.up / 3])
    spacing = lax.stop_gradient(step)
    limits = LARGEST_EXPONENT / (extent.high + spacing) * jnp.array([1, 1, 0.5, 1])
    exponents = jnp.clip(tilts, -limits, limits) * spacing * size
    suited = TiltedFFT.suited_to(form, jnp.zeros(()), size)

    def tilted_by(exponent: Array) -> tuple[Array, Array]:
        # As for any circle, a little tilt keeps off the zeros that transforms have at radius 1.
        fft = TiltedFFT(0.1 - exponent, suited.many_claims, size)
        tilted = jnp.fft.irfft(form.transform(fft.read, None), size)
        # No mass is negative, so the lowest entry shows how far the noise reaches.
        noise = lax.stop_gradient(jnp.maximum(-2 * tilted.min(), ROUNDING * tilted.max()))
        clean = tilted - lax.stop_gradient(jnp.where(tilted > noise, 0.0, tilted))
        return clean * fft.powers(+1), noise * fft.powers(+1)

    masses, noise = lax.map(tilted_by, exponents)
    best = jnp.argmin(jnp.nan_to_num(noise, nan=jnp.inf), axis=0)[None]
    masses, noise = (jnp.take_along_axis(x, best, axis=0)[0] for x in (masses, noise))
    heavy = jnp.where(masses > 1e-12, masses, 0.0)
    values = moved_points(step, total_drift(form, suited, heavy), heavy)
    possible = values <= extent.largest
    return TailMasses(values, masses * possible, noise * possible)

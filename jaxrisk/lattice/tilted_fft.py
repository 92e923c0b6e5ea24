"""From the transform of a total to its masses, by an FFT with an exponential tilt.

A plain FFT wraps the mass beyond the grid round to its start. Reading the transform on a circle of
radius exp(-tilt / size) damps that mass by exp(-tilt), and magnifies rounding noise at the far end
by exp(tilt). So the tilt is set from a bound on the mass that could wrap.

The tilt is that of Grübel and Hermesmeier (1999).
"""

import math
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.lattice.form import GridForm, Lattice
from jaxrisk.numerics.special import elementary
from jaxrisk.programs import Module, on_a_cpu

ROUNDING = 1e-16
"""The noise that an untilted FFT leaves in a tail probability."""

FAINTEST_ROW = ROUNDING / 100
"""Below this mass, a row's split by line is all noise."""

LARGEST_EXPONENT = 600.0
"""A steep tilt levels off here, so it must not be used on a law with any mass that far out."""

CHERNOFF_TILTS = 10.0 * 2 ** np.arange(6)
_BLOCK = _ROW = 256
_MANY_CLAIMS = 10


def bound_mass_beyond(form: GridForm) -> Array:
    """Chernoff's bound on the probability that the total falls beyond the grid.

    A form may round a law up onto fewer points over the same range, which keeps it a bound.
    """
    return least_bound(lax.stop_gradient(form).transform(read_mgfs, None))


def read_mgfs(law: Lattice, mark: Array | None) -> Array:
    """The reader for that bound."""
    return mgfs_less_one(law.survival, len(law.survival))


def mgfs_less_one(survival: Array, size: int, tilts: np.ndarray = CHERNOFF_TILTS) -> Array:
    """E[exp(tilt X / end)] - 1 at each of the tilts, for a grid of `size` points."""
    rates = tilts / size
    # exp(rate k) factors over blocks, which saves nearly all the exponentials.
    block = min(_BLOCK, len(survival))
    blocks = jnp.pad(survival, (0, -len(survival) % block)).reshape(-1, block)
    within = blocks @ jnp.exp(jnp.arange(block)[:, None] * rates)
    across = jnp.exp(block * jnp.arange(len(blocks))[:, None] * rates)
    return (within * across).sum(axis=0) * np.expm1(rates)


def least_bound(mgfs: Array) -> Array:
    """From E[exp(tilt S / end)] at each of the tilts. Past the radius of a pgf, that is NaN."""
    bounds = mgfs * np.exp(-CHERNOFF_TILTS)
    return jnp.min(jnp.where(bounds < 1, bounds, 1.0))


def tilt_for(mass_beyond: Array) -> Array:
    # Some tilt always remains, to keep off the zeros that transforms have on the unit circle.
    return jnp.maximum(jnp.log(mass_beyond / ROUNDING) / 2, 0.1)


class TiltedFFT(Module):
    """The points exp(-(tilt + 2 pi i j) / size) at which transforms are read.

    Attributes:
        origin: the point at which the total's grid starts, if that may be above zero.
    """

    tilt: Array
    many_claims: Array
    size: int = eqx.field(static=True)
    origin: Array | None = None

    @staticmethod
    def suited_to(
        form: GridForm, mass_beyond: Array, size: int, origin: Array | None = None
    ) -> "TiltedFFT":
        """The circle on which wrapped mass and magnified noise are about equal."""
        claims = form.line_sums(lambda law: law.survival[0]).sum()
        tilt = tilt_for(mass_beyond)
        if origin is not None:  # the transform is about exp(-tilt * origin / size)
            tilt = jnp.minimum(tilt, LARGEST_EXPONENT / (1 + origin / size))
        return TiltedFFT(tilt, claims > _MANY_CLAIMS, size, origin)

    @property
    def first(self) -> Array | float:
        """The first point of the total's grid."""
        return 0.0 if self.origin is None else self.origin

    def read(self, law: Lattice, mark: Array | None) -> Array:
        """E[z**X] - 1, without the mass beyond the grid.

        That is the transform of the masses, less 1; and also (z - 1) times the transform of the
        survival function. The first has less noise away from z = 1. The second keeps its digits
        near z = 1, which is all that counts when many claims multiply each error.
        """
        steps = -jnp.diff(law.survival, prepend=0.0)
        value = self.forward(jnp.where(self.many_claims, law.survival, steps))
        by_parts = self._z_minus_one() * value - law.survival[-1] * jnp.exp(
            jnp.minimum(-self.tilt, LARGEST_EXPONENT)
        )
        value = jnp.where(self.many_claims, by_parts, value)
        if mark is None:
            return value
        marked = law.under_a_mark()
        return value + mark * self.forward(marked.amounts + marked.drift)

    def forward(self, masses: Array) -> Array:
        return jnp.fft.rfft(masses * self.powers(-1))

    def invert(self, transform: Array) -> Array:
        return self._tilted(transform) * self.powers(+1)

    def invert_cleanly(self, transform: Array) -> Array:
        """The masses, with zero in place of what is only rounding noise."""
        return self.cleaned(self._tilted(transform))

    def in_any_order(self) -> "TiltedFFT":
        """The same circle, for a caller that inverts all that it reads here."""
        is_long = self.size >= _ROW**2 and self.size % (2 * _ROW) == 0 and on_a_cpu()
        return _FourStep(self.tilt, self.many_claims, self.size, self.origin) if is_long else self

    def _frequencies(self) -> Array:
        return jnp.arange(self.size // 2 + 1, dtype=float)

    def _inverse(self, transform: Array) -> Array:
        return jnp.fft.irfft(transform, self.size)

    def _tilted(self, transform: Array) -> Array:
        tilted = self._inverse(transform)
        if self.origin is None:
            return tilted
        turned = jnp.roll(tilted, -(self.origin % self.size).astype(int))
        return turned * jnp.exp(self.tilt / self.size * self.origin)

    def cleaned(self, tilted: Array) -> Array:
        masses = tilted * self.powers(+1)
        # No mass is negative, so the lowest entry shows how far the noise reaches. The second
        # test spares a faint tail that the tilt has pushed below the noise of a large atom.
        if self.origin is None:
            noise = (tilted <= -2 * tilted.min()) & (masses <= -2 * masses.min())
        else:  # the near half may hold the ripples of `sharpened` claims
            level = -2 * tilted[self.size // 2 :].min()
            noise = (jnp.abs(tilted) <= level) & (masses <= -2 * masses.min())
        return masses - lax.stop_gradient(jnp.where(noise, masses, 0.0))

    def powers(self, sign: int) -> Array:
        exponents = sign * self.tilt / self.size * jnp.arange(self.size, dtype=float)
        return jnp.exp(jnp.minimum(exponents, LARGEST_EXPONENT))

    def _z_minus_one(self) -> Array:
        half_angle = math.pi / self.size * self._frequencies()
        sine, cosine = elementary.sin(half_angle), elementary.cos(half_angle)
        shrink = jnp.expm1(-self.tilt / self.size)
        chord = 2 * (1 + shrink) * sine
        return lax.complex(shrink - chord * sine, -chord * cosine)


@final
class _FourStep(TiltedFFT):
    """The four-step FFT, by the columns and then the rows of a matrix, left in that order.

    It replaces one long `rfft`, for which XLA on a CPU uses neither vector units nor the cache.
    """

    def forward(self, masses: Array) -> Array:
        matrix = (masses * self.powers(-1)).reshape(*masses.shape[:-1], -1, _ROW)
        by_column = jnp.fft.rfft(matrix, axis=-2) * self._twiddles().conj()
        return jnp.fft.fft(by_column).reshape(*masses.shape[:-1], -1)

    def _inverse(self, transform: Array) -> Array:
        by_row = jnp.fft.ifft(transform.reshape(*transform.shape[:-1], -1, _ROW))
        matrix = jnp.fft.irfft(by_row * self._twiddles(), axis=-2)
        return matrix.reshape(*transform.shape[:-1], self.size)

    def _rows(self) -> Array:
        return jnp.arange(self.size // _ROW // 2 + 1, dtype=float)[:, None]

    def _frequencies(self) -> Array:
        return (self._rows() + self.size * np.fft.fftfreq(_ROW)).ravel()

    def _twiddles(self) -> Array:
        half_angle = math.pi / self.size * self._rows() * jnp.arange(_ROW, dtype=float)
        sine, cosine = elementary.sin(half_angle), elementary.cos(half_angle)
        return lax.complex(1 - 2 * sine * sine, 2 * sine * cosine)

"""Two ways from a claim's three vectors to the masses of U + H(T). See `joint_law.py`.

Both write the total's transform as a sum over states, in each of which U and T are independent, so
neither holds a two-dimensional table, and both keep the grid's own step. They agree to rounding.

`by_hits` takes a state to be the numbers of claims within the layer and above it. That needs one
claim law whose rest is constant within the layer, and takes about a hundred states.
`by_frequencies` takes a state to be a frequency of the two-dimensional FFT along T. It serves any
model, and takes thousands.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.lattice.discretization import gathered, neighbours
from jaxrisk.lattice.tilted_fft import TiltedFFT
from jaxrisk.models.events.slots import SlotForm, contents
from jaxrisk.models.reinsurance.aggregate_terms.cut_claim import Claim
from jaxrisk.numerics.loops.masking import fold_needed
from jaxrisk.numerics.special import elementary

Pick = Callable[[Claim, Array | None], Array]
"""Gives three vectors from a claim law and the marks on its lines."""

MOST_HITS = 64

_FAINTEST_STATE = 1e-15
_CHOICES = np.array([[math.comb(n, k) for k in range(MOST_HITS)] for n in range(MOST_HITS)], float)


def points_along(size: int) -> int:
    """Those on T's grid. It reaches past the total's, since a payment brings a large T back."""
    return max(min(8 * size, 2**12), size + size // 4 + 2 * (size % 4))


def most_points(size: int) -> int:
    """Those that `by_frequencies` may use, whose time is their product with `size`."""
    return min(points_along(size), max(2**27 // size, 512))


class Axes(NamedTuple):
    """The total's grid has the `step`, and T's has the `unit`.

    Attributes:
        points: how many of those of T's grid are in use.
        full: the one at the layer's limit.
        rests, values: a claim's rest u, and H, at each of them.
        fft, along: the circles for the total and for T.
    """

    step: Array
    unit: Array
    points: Array
    full: Array
    rests: Array
    values: Array
    fft: TiltedFFT
    along: TiltedFFT

    @property
    def nodes(self) -> Array:
        """The points of T's grid."""
        return self.unit * jnp.arange(self.along.size)

    def on_grid(self, amounts: Array, masses: Array, atomic: Array | bool) -> Array:
        """`masses` at `amounts`, on the total's grid. If `atomic`, only those that lie on it."""
        amounts, step = lax.stop_gradient((amounts, self.step))
        point, raised, on_point = neighbours(amounts, step, self.fft.size, "mean")
        return gathered(jnp.where(atomic & ~on_point, 0.0, masses), point, raised, self.fft.size)


def _log(z: Array) -> Array:
    return jnp.log(z + 1e-100j)  # so that a power of zero is zero, or one


def by_hits(
    room: int,
    form: SlotForm,
    axes: Axes,
    pick: Pick,
    weights: Array,
    atomic: Array | bool,
    marks: Array | None,
) -> Array:
    """Fewer claims than `room` must reach the layer."""
    (claim,), size, length = contents(form), axes.fft.size, axes.along.size
    below, inside, above = masses = pick(claim, marks)
    hit = jnp.maximum(lax.stop_gradient(masses[1:].sum()), 1e-100)

    # Cauchy's formula gives the pgf's Taylor coefficients about the transform below the layer.
    counts, centres = np.arange(room), axes.fft.forward(below[:size]) - 1
    circle = hit * np.exp(2j * np.pi * counts / room)
    pgfs = form.transform(lambda *_: (centres[:, None] + circle).ravel(), None)
    given_hits = jnp.fft.fft(pgfs.reshape(-1, room)).T / room
    log_inside, log_within = _log(axes.along.forward(inside / hit)), _log(inside.sum() / hit)
    log_above = _log(axes.fft.forward(above[:size] / hit))

    # A state is left out if, at the least total that it can give, it is below the FFT's rounding.
    inner = np.maximum(counts[:, None] - counts, 0)
    full_sums = axes.values[jnp.minimum(counts * axes.full, length - 1).astype(int)]
    logs = inner * log_within.real + counts * log_above[0].real
    logs -= axes.fft.tilt * (inner * axes.rests[0] + full_sums) / (size * axes.step)
    needed = given_hits[:, :1].real * _CHOICES[:room, :room] * jnp.exp(logs) > _FAINTEST_STATE

    turns = jnp.arange(length // 2 + 1) * axes.full % length
    log_full = -(axes.along.tilt * axes.full + 2j * np.pi * turns) / length

    def add_hits(total: Array, hits: Array) -> Array:
        def add_state(total: Array, above: Array) -> Array:
            inside = hits - above
            sums = axes.along.invert(elementary.exp(inside * log_inside + above * log_full))
            sums = sums.at[-1].add(elementary.exp(inside * log_within).real - sums.sum())
            added = axes.on_grid(inside * axes.rests[0] + axes.values, sums * weights, atomic)
            ways = jnp.asarray(_CHOICES)[hits, above]
            return total + ways * elementary.exp(above * log_above) * axes.fft.forward(added)

        states = fold_needed(add_state, jnp.zeros_like(total), needed[hits])
        return total + given_hits[hits] * states

    total = fold_needed(add_hits, jnp.zeros(size // 2 + 1, complex), needed.any(axis=1))
    return jnp.fft.irfft(total, size)


def by_frequencies(
    form: SlotForm,
    axes: Axes,
    pick: Pick,
    weights: Array,
    atomic: Array | bool,
    marks: Array | None,
) -> Array:
    size, points, tilt = axes.fft.size, axes.points, axes.along.tilt
    index, half = jnp.arange(axes.along.size), most_points(size) // 2 + 1
    forward = lambda masses: jnp.fft.fft(masses * axes.fft.powers(-1))

    def add_state(total: Array, frequency: Array) -> Array:
        """The last state has T's whole mass, and puts what the others leave at its grid's end."""
        is_last = frequency == half
        log_power = lambda k: (
            ~is_last * -(tilt * k + 2j * np.pi * (frequency * k % points)) / points
        )

        def read(claim: Claim, marks: Array | None) -> Array:
            below, inside, above = pick(claim, marks)
            inside = axes.on_grid(axes.rests, inside * elementary.exp(log_power(index)), atomic)
            return (
                forward((below + above * elementary.exp(log_power(axes.full)))[:size] + inside) - 1
            )

        sums = (index < points) * elementary.exp(-log_power(jnp.minimum(index, points))) / points
        sums = jnp.where(is_last, index == index[-1], sums.at[-1].add(-sums.sum()))
        # A frequency's mirror image adds its conjugate, and only the real part is kept.
        copies = jnp.where(is_last | (2 * frequency % points == 0), 1, 2)
        added = axes.on_grid(axes.values, copies * sums * weights, atomic)
        return total + form.transform(read, marks) * forward(added)

    needed = jnp.append(2 * jnp.arange(half) <= points, True)
    return jnp.fft.ifft(fold_needed(add_state, jnp.zeros(size, complex), needed)).real

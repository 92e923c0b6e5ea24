"""Totals of many claims. They lie far from zero, and each claim that is rounded widens them.

The FFT gives a total modulo the grid's length, so the grid can start where the law does. And the
variance that rounding adds to a small claim is known from a finer grid, so it can be taken back.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.loss import ExactLoss
from jaxrisk.lattice.discretization import on_grid
from jaxrisk.lattice.form import GridForm, Lattice
from jaxrisk.lattice.tilted_fft import CHERNOFF_TILTS, mgfs_less_one
from jaxrisk.numerics.loops.masking import in_any_member
from jaxrisk.numerics.roots import first_whole_number
from jaxrisk.numerics.sums import sums_from
from jaxrisk.programs import stage

MANY_CLAIMS = 100

_DEPTH = 50.0  # exp(-50) of the mass may lie below a grid's origin
_LOWER_TILTS = -(2.0 ** np.arange(0, 18, 0.5))
_CELLS = _PARTS = 128  # the first cells, and the parts of each on the finer grid
_PILOT_SIZE = 2**12


@stage
def origin_and_bound(form: GridForm, size: int, highest: Array) -> tuple[Array, Array]:
    """The point at which a grid may start, and a bound on the mass that then lies beyond it.

    Both are Chernoff's. A claim beyond the grid counts as zero in the first, so any total that has
    such a claim is beyond the grid too.
    """
    tilts = np.append(_LOWER_TILTS, CHERNOFF_TILTS)
    dropped = -np.expm1(tilts) * (tilts < 0)
    read = lambda law, _: mgfs_less_one(law.survival, size, tilts) + law.survival[-1] * dropped
    lower, upper = jnp.split(lax.stop_gradient(form).cgf(read), [len(_LOWER_TILTS)])
    origins = size * (lower + _DEPTH) / _LOWER_TILTS
    origin = jnp.where(origins > 0, origins, 0.0).max()
    origin = jnp.floor(jnp.minimum(origin, lax.stop_gradient(highest)))
    logs = upper - CHERNOFF_TILTS * (1 + origin / size)
    return origin, jnp.exp(jnp.where(logs < 0, logs, 0.0).min())


def sharpened(loss: ExactLoss, form: GridForm, step: Array, size: int) -> GridForm:
    """`form`, in which the small claims keep their variance as well as their mean."""
    finer = lambda: [
        sharpening(law, size) for law in on_grid(loss, *finer_grid(step), "mean").lattices()
    ]
    none = lambda: [jnp.zeros_like(law.survival) for law in form.lattices()]
    claims = lax.stop_gradient(form).line_sums(lambda law: 1 - law.atoms[0]).sum()
    is_needed = (claims > MANY_CLAIMS) & ~form.is_exact()
    changes = iter(lax.cond(in_any_member(is_needed), finer, none))

    def narrowed(law: Lattice) -> Lattice:
        survival = law.survival + is_needed * next(changes)
        return law if law.marked else replace(law, survival=survival)

    return form.map_lattices(narrowed)


def finer_grid(step: Array) -> tuple[Array, int]:
    return step / _PARTS, _CELLS * _PARTS


def sharpening(finer: Lattice, size: int) -> Array:
    """The change to a law's survival that takes back the variance which the mean rule added.

    An amount is then shared among three or four points, with the weights of a quadratic through
    them. Some of those are negative, but no transform leaves the unit disc.
    """
    place = np.arange(_PARTS + 1) / _PARTS
    by_cell = finer.survival.reshape(*finer.survival.shape[:-1], _CELLS, _PARTS)
    added = by_cell[..., : size - 2, :] @ np.diff(place * (1 - place))
    at = lambda x, k: jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(k, size - x.shape[-1] - k)])
    first, later = added[..., :1], added[..., 1:]
    return (at(first, 0) - at(first, 1)) / 2 + (at(later, 0) - at(later, 2)) / 4


def without_ripples(probs: Array) -> Array:
    """On a grid that is far too coarse, those negative weights leave ripples above each peak."""
    held = lax.stop_gradient(probs)
    survival = jnp.minimum(lax.cummax(sums_from(held), reverse=True), 1).at[0].set(1.0)
    return probs + jnp.where(held.min() < 0, -jnp.diff(survival) - held, 0.0)


@stage(runs="looped")
def count_claims(loss: ExactLoss) -> Array:
    """About how many claims a grid rounds for this total."""
    return loss._over_claims(lambda claims: claims._draws_per_path() - 1)


def variance_of_rounding(loss: ExactLoss, step: Array) -> Array:
    of_sum = lambda claims: on_grid(claims, step, 16, "mean").line_sums(_added_variance).sum()
    return loss._over_claims(of_sum)


def _added_variance(law: Lattice) -> Array:
    """About what the mean rule has added to a claim's: step * mean, or at most step**2 / 6."""
    on_points = law.atoms[1:].sum()
    rounded, raised = 1 - law.atoms[0] - on_points, law.survival[0] - on_points
    share = jnp.where(rounded > raised, raised / jnp.maximum(rounded, 1e-300), 1.0)
    return jnp.where(law.exact, 0.0, law.step**2 * raised * (1 - 5 / 6 * share))


class Body(NamedTuple):
    """A stretch that holds the body of a total. If it starts at zero, it ends at a power of two."""

    origin: Array
    length: Array

    @staticmethod
    @stage(runs="once")
    def of(loss: ExactLoss) -> "Body":
        loss = lax.stop_gradient(loss)
        end, claims = _end_and_claims(loss)
        whole = Body(jnp.zeros(()), end)
        if loss._is_costly():
            return whole

        def narrower(_: int, body: Body) -> Body:
            """Claims of over a twentieth of the body hardly move its lower end."""
            step = body.length / (20 * _PILOT_SIZE)
            form = on_grid(loss, step, _PILOT_SIZE, "mean")
            origin = origin_and_bound(form, _PILOT_SIZE, jnp.asarray(jnp.inf))[0]
            centre = form.line_sums(lambda law: law.survival.sum()).sum()
            closer = Body(step * origin, 2 * step * (centre - origin))
            return jax.tree.map(lambda *x: jnp.where(2 * origin > centre, *x), closer, body)

        is_large = claims > MANY_CLAIMS
        body = lax.fori_loop(0, jnp.where(is_large, 4, 0), narrower, whole)
        return Body(*(jnp.where(is_large, *pair) for pair in zip(body, whole, strict=True)))

    def length_to(self, amount: Array) -> Array:
        """That of a grid which reaches `amount`, and holds the body if that is far from zero."""
        return jnp.maximum(amount - self.origin, (self.origin > 0) * self.length)


def _end_and_claims(loss: ExactLoss) -> tuple[Array, Array]:
    """A power of two above the body of the total, and the mean number of claims."""

    def claims_in(step: Array) -> Array:
        """The sum of the claims, each capped at `step`, in units of `step`."""
        return on_grid(loss, step, 16, "mean").line_sums(lambda law: law.survival[0]).sum()

    claims = claims_in(jnp.asarray(1e-100))
    is_long = lambda k: claims_in(2.0 ** (k - 300)) <= jnp.minimum(claims, 1) * 0.6
    power = first_whole_number(is_long, jnp.full((), 600.0)) - 300
    return jnp.ldexp(1.0, jnp.where(claims > 0, power, 0).astype(int)), claims

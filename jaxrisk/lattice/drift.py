"""Slopes on a grid in the amounts of atoms, such as a layer's limit.

Spread mass has its slope by flowing between points. An atom cannot: half-way between two points it
would seem to be two atoms, and a tail that ends within it would have the wrong slope. So it stays
in its rows, and takes their values with it. That is its drift, E[dS; S = point].

A row moves at the mean pace of its paths. The faster ones leave it and the slower ones fall back,
which changes no measure to first order, but does change whose losses are in the tail. If the weight
of a total s is w(s), line i's share gains E[w'(S) Cov(X_i, dS | S)] by that overtaking.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.lattice.form import GridForm, Lattice, Marked
from jaxrisk.lattice.tilted_fft import FAINTEST_ROW, TiltedFFT
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.custom_derivatives import custom_jvp
from jaxrisk.numerics.tracing import drift_of, no_tangent, refuse_gradient, zeros_with

_ONCE = "on a grid, an amount or a term that moves an atom has first derivatives only"


def total_drift(form: GridForm, fft: TiltedFFT, masses: Array) -> Array | None:
    """That of the total, or None if no claim has one."""
    drifts = _drifts(form)
    return as_slope(_of_total, masses, drifts, (form, fft)) if drifts else None


def overtaken(
    shares: Array, form: GridForm, fft: TiltedFFT, rows: Rows, weights: Array | None = None
) -> Array:
    """`shares` are each line's parts of the rows, or their sum under `weights`."""
    if not (drifts := _drifts(form)):
        return shares
    return shares + as_slope(_of_lines, shares, drifts, (form, fft, rows, weights))


def _drifts(form: GridForm) -> list[Array]:
    moving = ((law.drift, law.marked and law.marked.products) for law in form.lattices())
    return jax.tree.leaves(list(moving))


@partial(custom_jvp, nondiff_argnums=(0,))
def as_slope(change: Callable[..., Array], like: Array, amounts: Any, others: tuple) -> Array:
    """Zeros, whose derivative is `change(the amounts' own, *others)`.

    That is left out of the program if no amount moves.
    """
    return zeros_with(like)


@partial(as_slope.defjvp, symbolic_zeros=True)
def _(change: Callable[..., Array], primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    like, amounts, others = primals
    value = as_slope(change, like, refuse_gradient(amounts, _ONCE), others)
    is_still = lambda tangent: type(tangent) is SymbolicZero
    if all(map(is_still, jax.tree.leaves(tangents[1]))):
        return value, no_tangent(value)
    moves = jax.tree.map(lambda x, t: jnp.zeros_like(x) if is_still(t) else t, amounts, tangents[1])
    return value, change(moves, *others)


def _masses_and_drift(
    moves: list[Array], form: GridForm, fft: TiltedFFT, marks: Array | None
) -> tuple[Array, Array]:
    """A drift passes through the transform as a small mass at the same point would."""

    def read(law: Lattice, mark: Array | None) -> Array:
        value = fft.read(law, None) + (0 if law.drift is None else fft.forward(law.drift))
        if mark is None:
            return value
        marked = law.under_a_mark()
        return value + mark * fft.forward(marked.amounts + marked.products)

    masses = lambda drifts: fft.invert(eqx.tree_at(_drifts, form, drifts).transform(read, marks))
    return jax.jvp(masses, (_drifts(form),), (moves,))


def _of_total(moves: list[Array], form: GridForm, fft: TiltedFFT) -> Array:
    return _masses_and_drift(moves, form, fft, None)[1]


def _of_lines(
    moves: list[Array], form: GridForm, fft: TiltedFFT, rows: Rows, weights: Array | None
) -> Array:
    none = jnp.zeros(jax.eval_shape(form.means).shape)

    def gains(marks: Array) -> Array:
        marked = partial(_masses_and_drift, moves, form, fft)
        (_, drift), (parts, products) = jax.jvp(marked, (none,), (marks,))
        return _overtaking(rows, drift, parts, products)

    if weights is None:
        return lax.map(gains, jnp.eye(len(none)))
    return jax.grad(lambda marks: weights @ gains(marks))(none)


def _overtaking(rows: Rows, drift: Array, parts: Array, products: Array) -> Array:
    """What each row gains of a line X, whose `products` are E[X dS; row]."""
    probs = rows.probs[:-1]
    inverse = _inverse(probs)
    pace, mean = drift * inverse, parts * inverse
    # Two rows at different paces have a covariance between them: an atom overtakes its neighbours.
    across = jnp.diff(pace) * jnp.diff(mean) * ratio(probs[:-1] * probs[1:], probs[:-1] + probs[1:])
    return _gains(rows, products - pace * parts, across)


def in_step(law: Lattice, amounts: Array, slopes: Array, products: Array) -> Marked:
    """A part of `law`, after the overtaking within each point, so that all of it has one pace."""
    along = amounts * drift_of(_inverse(law.masses()), law.drift)
    probs, width = jnp.append(law.masses(), 0.0), jnp.where(law.exact, 0.0, law.step)
    rows = lax.stop_gradient(Rows(probs, probs, width, law.atoms))
    return Marked(amounts, slopes + _gains(rows, products - along), along)


def _inverse(probs: Array) -> Array:
    return ratio(1.0, jnp.where(probs > FAINTEST_ROW, probs, 0.0))


def _gains(rows: Rows, covariances: Array, across: Array | float = 0.0) -> Array:
    """What passes between two rows is their covariance over the step.

    The lighter one counts for more, since an atom has none. Atoms do not overtake each other.
    """
    probs = rows.probs[:-1]
    inverse, upper = _inverse(probs), ratio(probs[:-1], probs[:-1] + probs[1:])
    between = lambda x: (1 - upper) * x[:-1] + upper * x[1:]
    spread = between(rows.spread(jnp.arange(len(probs))) * inverse)
    flows = (between(covariances * (inverse > 0)) + across) * ratio(spread, rows.widths)
    return -jnp.diff(jnp.pad(flows, 1))

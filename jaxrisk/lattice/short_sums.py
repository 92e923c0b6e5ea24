"""The sum of many independent laws that each fill only a few points of the grid.

Their masses are short polynomials. Eight at a time are multiplied by an FFT that just holds their
product, then eight of those, and so on. The work is in proportion to the points that they fill in
all, and not to their number times the grid's size.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.lattice.form import Lattice, Marked
from jaxrisk.numerics.sums import sums_from

_AT_ONCE = 8


def in_blocks(laws: Lattice, marks: Array | None, size: int) -> Lattice:
    """A stack of short `laws`, as a stack of as few sums as fit on `size` points.

    A mark of 1 on a sum stands for the `marks` on its laws. The mass beyond their points is lost.
    """
    masses, add = jax.vmap(Lattice.masses)(laws), lambda x: _products(x, size)
    along = lambda at, moves: jax.jvp(add, (at,), (moves,))[1]
    survival = jax.vmap(sums_from)(add(masses))[:, 1:]
    atoms = add(laws.atoms)[:, : 1 if laws.atoms.shape[1] == 1 else size]
    drift = None if laws.drift is None else along(masses, laws.drift)
    marked = None
    if marks is not None:
        weighted = jax.tree.map(lambda x: marks[:, None] * x, jax.vmap(Lattice.under_a_mark)(laws))
        # A reader adds the amounts to one of the other two, so one pass serves each reader.
        moved = masses if laws.drift is None else masses + laws.drift
        both = (
            along(masses, weighted.amounts + weighted.drift),
            along(moved, weighted.amounts + weighted.products),
        )
        marked = Marked(jnp.zeros_like(survival), *both)
    first = lambda x: x[: len(survival)]
    excess = jnp.zeros(len(survival))
    return Lattice(first(laws.step), survival, excess, atoms, first(laws.exact), drift, marked)


@partial(jax.jit, static_argnums=1)  # as a stage, it would keep its callers from being compiled
def _products(rows: Array, size: int) -> Array:
    """Products of the polynomials in `rows`, each with `size` coefficients."""
    degree = rows.shape[1] - 1
    while (count := min(_AT_ONCE, len(rows), (size - 1) // max(degree, 1))) > 1:
        spare = jnp.zeros((-len(rows) % count, degree + 1)).at[:, 0].set(1.0)
        degree *= count
        unit = 1 << max(degree.bit_length() - 4, 0)
        length = (degree // unit + 1) * unit  # it has no prime factor above 13
        spectra = jnp.fft.rfft(jnp.vstack([rows, spare]).reshape(count, -1, rows.shape[1]), length)
        product = spectra[0]
        for spectrum in spectra[1:]:
            product *= spectrum
        rows = jnp.fft.irfft(product, length)[:, : degree + 1]
    return jnp.pad(rows, ((0, 0), (0, size - rows.shape[1])))

"""Sums by index that come out the same every time.

This replaces `.at[].add` on a GPU, whose threads add floats in whatever order they arrive. Whole
numbers add up alike in any order, so each term is counted in a unit that its sum's largest sets.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.numerics.custom_derivatives import custom_jvp
from jaxrisk.programs import on_a_cpu

_INFINITE, _INVALID = 2047, 2048  # in the place of a float's exponent


def added_at(table: Array, index: Array, terms: Array, most: int | None = None) -> Array:
    """`table`, with each row of `terms` added to that row of `index`, unless it is past the end.

    No more than `most` rows may have one index.
    """
    if on_a_cpu():
        return table.at[index].add(terms, mode="drop")
    return table + _sums(len(table), most or len(index), index, terms)


@partial(custom_jvp, nondiff_argnums=(0, 1))
def _sums(size: int, most: int, index: Array, terms: Array) -> Array:
    empty = lambda dtype: jnp.zeros((size, *terms.shape[1:]), dtype).at[index]
    exponents = (lax.bitcast_convert_type(terms, jnp.int64) >> 52).astype(jnp.int32) & _INFINITE
    top = empty(jnp.int32).max(jnp.where(terms > -jnp.inf, exponents, _INVALID), mode="drop")
    # A term is below 2**(top - 1022), and a sum must stay below 2**63.
    unit = jnp.clip(top - 1022 - (63 - most.bit_length()), -1022, 1022)
    units = terms * _power_of_two(-unit.at[index].get(mode="clip"))
    whole = lax.round(jnp.where(exponents < _INFINITE, units, 0.0)).astype(jnp.int64)
    sums = empty(jnp.int64).add(whole, mode="drop") * _power_of_two(unit)
    return jnp.where(top < _INFINITE, sums, jnp.where(top == _INFINITE, jnp.inf, jnp.nan))


@_sums.defjvp
def _(size: int, most: int, primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    sums = _sums(size, most, *primals)
    return sums, jnp.zeros_like(sums).at[primals[0]].add(tangents[1], mode="drop")


def _power_of_two(exponent: Array) -> Array:
    return lax.bitcast_convert_type((exponent.astype(jnp.int64) + 1023) << 52, jnp.float64)

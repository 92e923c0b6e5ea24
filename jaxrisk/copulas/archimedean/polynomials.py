"""Polynomials in a frailty V, whose coefficients are all positive and are held as logs.

The derivative of exp(-V t) in some leaves is exp(-V t) times such a polynomial. A continuous V has
the basis V**k. A discrete V has the basis V (V - 1) ... (V - k + 1), which belongs to derivatives
in z = exp(-t); no term then changes sign.
"""

from functools import cache, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.archimedean.edge import Local
from jaxrisk.numerics.special.elementary import log
from jaxrisk.numerics.special.logspace import LOG_ZERO, log_of_gap, logaddexp, logsumexp

_WRITTEN_OUT = 12
_LARGEST_FACTORIAL = 150  # that leaves float64 room for the terms beside it


class Polynomial(NamedTuple):
    """Row i of `logs` is the coefficient of degree `lowest + i`. Each column is one data point."""

    logs: Array
    lowest: int

    @property
    def degrees(self) -> np.ndarray:
        return self.lowest + np.arange(len(self.logs))

    @staticmethod
    def power(degree: int, discrete: bool, points: int) -> "Polynomial":
        """V**degree."""
        if not discrete or degree == 0:
            return Polynomial(jnp.zeros((1, points)), degree)
        logs = log_stirling(degree)[degree, 1:, None]
        return Polynomial(jnp.broadcast_to(logs, (degree, points)), 1)

    def up_to(self, degree: int) -> "Polynomial":
        """The same polynomial, with zeros as its coefficients up to `degree`."""
        return Polynomial(_padded(self.logs, 0, degree - self.degrees[-1]), self.lowest)


def _padded(logs: Array, before: int, after: int) -> Array:
    return jnp.pad(logs, ((before, after), (0, 0)), constant_values=LOG_ZERO)


@cache
def log_stirling(degree: int) -> np.ndarray:
    """Row j writes V**j in the discrete basis: Stirling's numbers of the second kind."""
    table = np.full((degree + 1, degree + 1), LOG_ZERO)
    table[0, 0] = 0
    for j in range(degree):
        k = np.arange(1, j + 2)
        table[j + 1, k] = np.logaddexp(table[j, k - 1], np.log(k) + table[j, k])
    return table


def log_bell(gap: Array, degree: int) -> Array:
    """The table T for which the partial Bell polynomials of an edge are T[j, k] a**(j - k) b**k.

    T[j + 1, k] = T[j, k - 1] + (j - k + gap k) T[j, k], for j and k from 1 to `degree`.
    """
    k = jnp.arange(1.0, degree + 1)
    on_diagonal = log_of_gap(gap) + jnp.log(k)

    def next_row(row: Array, j: Array) -> tuple[Array, Array]:
        factor = jnp.where(k < j, jnp.log(jnp.maximum(j - k, 1) + gap * k), on_diagonal)
        return logaddexp(jnp.append(LOG_ZERO, row[:-1]), factor + row), row

    return lax.scan(next_row, jnp.where(k == 1, 0.0, LOG_ZERO), k)[1]


def through_edge(given: Polynomial, local: Local, table: Array) -> Polynomial:
    """Faa di Bruno's formula: the polynomial in the parent's frailty, for the table's columns."""
    k = np.arange(1, table.shape[1] + 1)
    drops = np.maximum(given.degrees[:, None] - k, 0).astype(float)
    terms = (
        given.logs[:, None]
        + table[given.lowest - 1 :, :, None]
        + drops[..., None] * local.log_curve
    )
    total = terms[0] if len(terms) == 1 else logsumexp(terms)
    return Polynomial(total + k[:, None] * local.log_slope, 1)


def log_derivatives(local: Local, table: Array) -> Array:
    """Row j - 1 is the log of the sum over k of T[j, k] a**(j - k) b**k.

    That is the size of a continuous generator's derivative of order j, over the generator itself.
    """
    order = len(table)
    j = np.arange(1.0, order + 1)[:, None]
    log_ratio = local.log_slope - local.log_curve
    if order > _LARGEST_FACTORIAL:
        row = jax.checkpoint(lambda logs: logsumexp(logs[:, None] + (j - 1) * log_ratio))
        return lax.map(row, table) + log_ratio + j * local.log_curve
    # As a polynomial in the lesser of a / b and b / a, the sum is one matrix product.
    rising = log_ratio < 0
    powers = jnp.exp((j - 1) * jnp.where(rising, log_ratio, -log_ratio))
    below = jnp.where(np.tri(order, k=-1), jnp.exp(table), 0.0)
    reversed_rows = jnp.take_along_axis(
        below, (j.astype(int) - 1 - np.arange(order)) % order, axis=1
    )
    sums = jnp.where(rising, below @ powers, reversed_rows @ powers) + jnp.where(
        rising, powers, 1.0
    )
    general = log(jnp.maximum(sums, 1e-300)) + jnp.where(rising, log_ratio, j * log_ratio)
    # With a gap of zero only the last term is left, and it may have underflowed.
    return jnp.where(sums > 1e-300, general, j * log_ratio) + j * local.log_curve


def product(left: Polynomial, discrete: bool, right: Polynomial, right_discrete: bool) -> Array:
    """The logs of the product, at the degrees of `left`, which must have room for it.

    `right` starts at degree 1, and is in the discrete basis only if `left` is.
    """
    count = len(right.logs)
    if not discrete:
        return _convolved(left.logs, right.logs)

    def times_factor(logs: Array, k: Array) -> tuple[Array, Array]:
        """Multiply by V - k. A basis polynomial of degree j gives the next, and j - k of itself."""
        repeats = left.degrees[:, None] - k
        kept = jnp.where(repeats > 0, jnp.log(jnp.maximum(repeats, 1)) + logs, LOG_ZERO)
        logs = logaddexp(_padded(logs[:-1], 1, 0), kept)
        return logs, logs

    shifts = jnp.arange(count, dtype=float) * right_discrete
    multiples = lax.scan(times_factor, left.logs, shifts)[1]
    return logsumexp(right.logs[:, None] + multiples)


def _convolved(left: Array, right: Array) -> Array:
    """A product in the basis of powers. XLA vectorises written-out sums, and not reductions."""
    count = len(right)
    runs = -(-count // _WRITTEN_OUT)
    length = -(-count // runs)
    shifted, right = _padded(left, runs * length, 0), _padded(right, 0, runs * length - count)

    def of_run(run: Array | int) -> Array:
        window = lax.dynamic_slice_in_dim(shifted, (runs - 1 - run) * length, len(left) + length)
        factors = lax.dynamic_slice_in_dim(right, run * length, length)
        terms = [factors[k] + window[length - 1 - k :][: len(left)] for k in range(length)]
        top = lax.stop_gradient(reduce(jnp.maximum, terms))
        return top + log(reduce(jnp.add, (jnp.exp(term - top) for term in terms)))

    return of_run(0) if runs == 1 else logsumexp(lax.map(of_run, jnp.arange(runs)))

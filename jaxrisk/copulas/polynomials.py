"""Polynomials in a frailty V, whose coefficients are all positive and are held as logs.

The derivative of exp(-V t) in some leaves is exp(-V t) times such a polynomial. A continuous V has
the basis V**k. A whole V has the basis V (V - 1) ... (V - k + 1), which belongs to derivatives in
z = exp(-t); no term then changes sign.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.edge import Local
from jaxrisk.numerics.logspace import LOG_ZERO, log_of_gap, logaddexp, logsumexp


class Polynomial(NamedTuple):
    """Row i of `logs` is the coefficient of degree `lowest + i`. Each column is one data point."""

    logs: Array
    lowest: int

    @property
    def degrees(self) -> np.ndarray:
        return self.lowest + np.arange(len(self.logs))

    @staticmethod
    def power(degree: int, whole: bool, points: int) -> "Polynomial":
        """V**degree."""
        if not whole or degree == 0:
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
    """Row j writes V**j in the whole basis: Stirling's numbers of the second kind."""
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


def through_edge(own: Polynomial, local: Local, table: Array) -> Polynomial:
    """Faa di Bruno's formula: the polynomial in the parent's frailty, for the table's columns."""
    k = np.arange(1, table.shape[1] + 1)
    drops = np.maximum(own.degrees[:, None] - k, 0).astype(float)
    terms = (
        own.logs[:, None] + table[own.lowest - 1 :, :, None] + drops[..., None] * local.log_curve
    )
    total = terms[0] if len(terms) == 1 else logsumexp(terms)
    return Polynomial(total + k[:, None] * local.log_slope, 1)


def product(left: Polynomial, whole: bool, right: Polynomial, right_whole: bool) -> Array:
    """The logs of the product, at the degrees of `left`, which must have room for it.

    `right` starts at degree 1, and is in the whole basis only if `left` is.
    """
    count = len(right.logs)
    if not whole:
        index = np.arange(len(left.logs)) + count - np.arange(1, count + 1)[:, None]
        return logsumexp(right.logs[:, None] + _padded(left.logs, count, 0)[index])

    def times_factor(logs: Array, k: Array) -> tuple[Array, Array]:
        """Multiply by V - k. A basis polynomial of degree j gives the next, and j - k of itself."""
        repeats = left.degrees[:, None] - k
        kept = jnp.where(repeats > 0, jnp.log(jnp.maximum(repeats, 1)) + logs, LOG_ZERO)
        logs = logaddexp(_padded(logs[:-1], 1, 0), kept)
        return logs, logs

    multiples = lax.scan(times_factor, left.logs, np.arange(count, dtype=float) * right_whole)[1]
    return logsumexp(right.logs[:, None] + multiples)

"""What all claim counts share: a pgf, and the methods that follow from their two tails."""

from abc import abstractmethod
from typing import Any, ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.base import DistortionFunction, Quantiles, WithAtoms
from jaxrisk.distributions.derived.scaled import Scaled
from jaxrisk.distributions.quadrature import whole_number_sum
from jaxrisk.numerics.accuracy import Figure, compiled
from jaxrisk.numerics.arithmetic import times
from jaxrisk.numerics.checks import Numbers, as_points
from jaxrisk.numerics.loops.masking import in_any_member
from jaxrisk.numerics.roots import count_above, first_whole_number
from jaxrisk.numerics.special.logspace import LOG_IMPOSSIBLE, LogTails, logsumexp
from jaxrisk.programs import Module

_LISTED_COUNTS = 1024
_DRAWN_COUNTS = 256
_FAINT_TERMS = 32
_WHOLE_SLACK = 1e-15  # so that 0.3 / 0.1 counts as 3


class Countable(WithAtoms):
    """A law that can serve as the count of a compound model, if its values are whole numbers."""

    def pgf(self, z: Numbers) -> Array:
        """E[z**N], for real or complex z."""
        return _pgf(self._as_count(), as_points("z", z))

    @abstractmethod
    def _pgf1p(self, w: Array) -> Array:
        """E[(1 + w)**N]. A large count needs the digits of w that adding 1 would lose."""

    def _as_count(self) -> "Countable":
        """This law, checked to hold whole numbers only."""
        return self

    def _exposed(self, exposure: Array) -> "Countable":
        """The count with `exposure` times this one's mean; for a hurdle, that of its family."""
        raise TypeError(f"a {type(self).__name__} count cannot be scaled by an exposure")

    def _at_exposures(self, method: str, x: Array, exposure: Array | None) -> Any:
        """A hidden method at x, with one exposure for each entry of its last axis."""
        if exposure is None:
            return getattr(self, method)(x)
        each = lambda factor, x: getattr(self._exposed(factor), method)(x)
        return jax.vmap(each, (0, -1), -1)(exposure, x)


@compiled
def _pgf(count: Countable, z: Array) -> Figure:
    value = count._pgf1p(z.astype(complex) - 1)
    log_radius = jnp.log(jnp.maximum(jnp.abs(lax.stop_gradient(z)), 1.0))
    diverges = jnp.isinf(jnp.vectorize(lambda t: count._cgf(t).value)(log_radius))
    return Figure(jnp.where(diverges, jnp.inf, value if jnp.iscomplexobj(z) else value.real))


def log_one_plus(w: Array) -> Array:
    """`log1p`, moved off its complex pole so that a power of zero is zero and not NaN."""
    return jnp.log1p(w + 1e-100j if jnp.iscomplexobj(w) else w)


def whole_part(x: Array) -> Array:
    return jnp.floor(x * (1 + _WHOLE_SLACK))


class Count(Countable):
    """A law on 0, 1, 2, ..., given by formulas."""

    _is_all_chances: ClassVar[bool] = True

    @abstractmethod
    def _logpmf_inside(self, k: Array) -> Array:
        """log P(N = k), for a whole k >= 0."""

    def _tails(self, k: Array) -> tuple[Array, Array]:
        """P(N <= k) and P(N > k), for a whole k >= 0."""
        return self._split_inside(k)[:2]

    @abstractmethod
    def _beyond_quantile(self, upper: Array) -> Array:
        """A count that is exceeded with at most this probability."""

    @abstractmethod
    def _factorial_moments(self, orders: Array) -> Array:
        """E[N (N - 1) ... (N - j + 1)] for the orders 0, 1, ..., k, which zeros may follow."""

    def _largest(self) -> Array:
        return jnp.where(self._mean() > 0, jnp.inf, 0.0)

    def _widest_support(self) -> float:
        """The largest count that any parameters which `fit` may choose would allow."""
        return np.inf

    def _log_tails(self, x: Array) -> LogTails:
        """Where a tail underflows, it is its first terms and then a geometric series."""
        k = jnp.maximum(whole_part(x), 0)
        cdf, sf = self._tails(k)
        faint = (jnp.minimum(cdf, sf) < 1e-290) & (x >= 0) & (k < self._largest())

        def far() -> Array:
            steps = np.arange(_FAINT_TERMS).reshape(-1, *[1] * x.ndim)
            logs = self._logpmf(jnp.where(sf < cdf, k + 1 + steps, k - steps))
            logs = jnp.where(faint & (logs > -jnp.inf), logs, -1e4 * (1 + steps) * (1 + k))
            return logsumexp(logs.at[-1].add(-jnp.log(-jnp.expm1(logs[-1] - logs[-2]))))

        level = LogTails.of(jnp.where(x < 0, 0.0, cdf), jnp.where(x < 0, 1.0, sf), LOG_IMPOSSIBLE)
        return level.with_faint(
            faint, lax.cond(in_any_member(faint.any()), far, lambda: jnp.zeros_like(k))
        )

    def _logpmf(self, x: Array) -> Array:
        k = jnp.round(x)
        possible = (jnp.abs(x - k) <= _WHOLE_SLACK * k) & (k >= 0)
        return jnp.where(possible, self._logpmf_inside(jnp.where(possible, k, 0.0)), -jnp.inf)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        law, lower, upper = lax.stop_gradient((self, lower, upper))

        def reached(k: Array) -> Array:
            cdf, sf = law._tails(k)
            return jnp.where(lower < upper, cdf >= lower * (1 - 1e-13), sf <= upper * (1 + 1e-13))

        k = first_whole_number(reached, law._beyond_quantile(upper))
        return jnp.where((upper > 0) & (law._var() > 0), jnp.abs(k), law._largest())

    def _for_quantiles(self) -> Quantiles:
        return _CountQuantiles.of(self)

    def _at_draws(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The draws are as a rule a few values many times over."""
        least, read = x.min(), super()._at_draws

        def from_a_list() -> tuple[Array, Array, Array, Array]:
            listed = read(least + np.arange(_DRAWN_COUNTS))
            return jax.tree.map(lambda column: column[(x - least).astype(int)], listed)

        is_spread = in_any_member(x.max() - least >= _DRAWN_COUNTS)
        return lax.cond(is_spread, lambda: read(x), from_a_list)

    def _landmarks(self, lower: Array, upper: Array) -> Array:
        """Rising counts near these quantiles, between which sums over the law are taken."""
        return self._quantile(lower, upper)

    def _moment(self, k: Array) -> Array:
        def rise(j: Array) -> Array:
            """(j + 1)**k - j**k, without cancelling."""
            safe = jnp.maximum(j, 1)
            return jnp.where(j > 0, safe**k * jnp.expm1(k * jnp.log1p(1 / safe)), 1.0)

        def by_parts() -> Array:
            least, rest = whole_number_sum(self._landmarks, lambda j: rise(j) * self._tails(j)[1])
            return jnp.where(k < self._tail_index(), least**k + rest, jnp.inf)

        def by_stirling_numbers() -> Array:
            orders = jnp.arange(_WHOLE_ORDERS + 1.0)
            moments = self._factorial_moments(jnp.where(orders <= k, orders, 0))
            return times(jnp.asarray(_stirling_numbers())[k.astype(int)], moments).sum()

        return lax.cond((k == jnp.round(k)) & (k <= _WHOLE_ORDERS), by_stirling_numbers, by_parts)

    def _scaled(self, c: Array) -> Scaled:
        return Scaled(self, c)

    def _distorted_mean(self, g: DistortionFunction) -> Figure:
        least, rest = whole_number_sum(self._landmarks, lambda k: g(self._tails(k)[1]))
        return Figure(least + rest)

    def _atom_amounts(self, least: float) -> np.ndarray:
        return np.ones(1)


@final
class _CountQuantiles(Module):
    """A count with its survival listed from `first` on. Past the list, it is searched."""

    law: Count
    first: Array
    survival: Array

    @staticmethod
    def of(law: Count) -> "_CountQuantiles":
        first = lax.stop_gradient(law._quantile(jnp.asarray(1e-20), jnp.ones(())))
        return _CountQuantiles(law, first, law._probabilities(first + np.arange(_LISTED_COUNTS))[1])

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return lax.cond(
            in_any_member(upper.min() < self.survival[-1]),
            lambda: self.law._quantile(lower, upper),
            lambda: self.first + count_above(self.survival, upper),
        )


_WHOLE_ORDERS = 20


def _stirling_numbers() -> np.ndarray:
    """Row k writes N**k in falling factorials. Every entry is below 2**53, and so is exact."""
    table = np.eye(_WHOLE_ORDERS + 1)
    for k in range(1, _WHOLE_ORDERS):
        table[k + 1, 1:] = table[k, :-1] + np.arange(1, _WHOLE_ORDERS + 1) * table[k, 1:]
    return table

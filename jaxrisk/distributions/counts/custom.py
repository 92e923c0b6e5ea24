"""A count from its log-pmf and its pgf alone. All else is a sum over a list of its values."""

from abc import abstractmethod

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxrisk.distributions.base import Split
from jaxrisk.distributions.counts.base import Count
from jaxrisk.distributions.custom import Declared
from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.numerics.accuracy import Doubt, Figure
from jaxrisk.numerics.special.logspace import LOG_ZERO, logsumexp
from jaxrisk.numerics.special.saddle_point import log_mean_exp
from jaxrisk.numerics.tracing import nan_where, tracing_users
from jaxrisk.programs import is_concrete, stage

_LISTED = 2**14


class CustomCount(Declared, Count):
    """The base of a count of your own, on 0, 1, 2, ...

    Give it `log_mass` and `generating_function`, as elementwise functions written with `jax.numpy`.
    Its fields are its parameters; see `parameter`. It raises unless the second is the sum of
    P(N = k) z**k, and all but 1e-9 of the mass and the variance lie within 16,384 values.

    >>> import jax.numpy as jnp
    >>> import jaxrisk as rk
    >>> class Geometric(rk.CustomCount):
    ...     p: float = rk.parameter(0, 1)
    ...     def log_mass(self, k): return jnp.log(self.p) + k * jnp.log1p(-self.p)
    ...     def generating_function(self, z): return self.p / (1 - (1 - self.p) * z)
    >>> print(f"{Geometric(0.2).mean():.6f}")
    4.000000
    """

    @abstractmethod
    def log_mass(self, k: Array) -> Array:
        """log P(N = k), for whole k >= 0 as floats. It is -inf where k cannot occur."""

    @abstractmethod
    def generating_function(self, z: Array) -> Array:
        """E[z**N], for real or complex z in the unit disc."""

    def __check_init__(self) -> None:
        if not is_concrete(self):
            return
        name = type(self).__name__
        with tracing_users(f"{name}'s log_mass and generating_function"):
            total, is_held, gap = map(float, _compared(self))
        if not is_held:
            raise ValueError(
                f"{name}'s masses must add to 1 within {_LISTED:,} values and leave no heavy "
                f"tail past them; they add to {total:.12g}"
            )
        if not gap < 1e-8:
            raise ValueError(
                f"{name}'s generating_function differs from the sum over its masses by {gap:.2g}"
            )

    def _users_formulas(self) -> object:
        return self.log_mass(jnp.ones(2)), self.generating_function(jnp.ones(2, complex))

    def _landmarks_of_formula(self) -> Array:
        return jnp.asarray(np.floor(np.geomspace(1, 2**20, 48)) - 1)

    def _formula(self, points: Array) -> Array:
        return self._logpmf_inside(points)

    def _logpmf_inside(self, k: Array) -> Array:
        return jnp.asarray(self.log_mass(k), float)

    def _pgf1p(self, w: Array) -> Array:
        value = self.generating_function(1 + w)
        if jnp.iscomplexobj(w):
            return value
        # Chernoff's bound reads past 1, where a formula may go on although the sum diverges.
        diverges = jnp.vectorize(lax.stop_gradient(self)._rests_on_the_end)(
            jnp.log(jnp.maximum(1 + w, 1))
        )
        return nan_where(diverges, value)

    def _listed(self) -> tuple[Array, Array]:
        """Values around the mean, and the logs of their masses."""
        one = jnp.ones(())
        mean = jax.jvp(lax.stop_gradient(self).generating_function, (one,), (one,))[1].real
        first = jnp.floor(jnp.maximum(jnp.nan_to_num(mean, posinf=0.0) - _LISTED / 2, 0))
        values = first + np.arange(_LISTED)
        return values, jnp.maximum(self._logpmf_inside(values), LOG_ZERO)

    def _rows(self, checked: bool = True) -> Rows:
        values, logs = self._listed()
        rows = Rows.of_atoms(values, jnp.exp(logs))
        return rows._replace(probs=nan_where(checked & ~_is_held(rows), rows.probs))

    def _mean(self) -> Array:
        return self._rows().expectation(lambda k: k)

    def _var(self) -> Array:
        return self._rows().expectation(lambda k: (k - self._mean()) ** 2)

    def _factorial_moments(self, orders: Array) -> Array:
        values, probs, *_ = self._rows()
        rest = values - orders[:, None]
        falling = jnp.exp(gammaln(values + 1) - gammaln(jnp.maximum(rest, 0) + 1))
        return jnp.where(rest >= 0, falling, 0.0) @ probs

    def _rests_on_the_end(self, t: Array) -> Array:
        """Whether the sum for E[exp(t N)] has not settled by the end of the list."""
        values, logs = self._listed()
        terms = logs + t * values
        return terms[-16:].max() > terms.max() - 30

    def _cgf(self, t: Array) -> Figure:
        values, logs = self._listed()
        terms = logs + t * values
        is_small = jnp.abs(t) * values[-1] < 600
        near_zero = log_mean_exp(jnp.exp(logs), jnp.where(is_small, t, 0.0) * values)
        still_rises = (t > 0) & (
            terms[-16:].max() > jnp.maximum(terms[-32:-16].max(), LOG_ZERO / 2)
        )
        cgf = jnp.where(still_rises, jnp.inf, jnp.where(is_small, near_zero, logsumexp(terms)))
        return Figure(cgf, Doubt.FAR_TAIL.when((t > 0) & self._rests_on_the_end(t)))

    def _split_inside(self, x: Array) -> Split:
        return self._rows().split(x)

    def _beyond_quantile(self, upper: Array) -> Array:
        return jnp.broadcast_to(self._listed()[0][-1], upper.shape)

    def _largest(self) -> Array:
        values, logs = self._listed()
        last = jnp.where(logs > LOG_ZERO, values, 0.0).max()
        return jnp.where(last > values[-16], jnp.inf, last)


def _is_held(rows: Rows) -> Array:
    values, probs, *_ = lax.stop_gradient(rows)
    terms = probs * (values - probs @ values) ** 2
    return (jnp.abs(probs.sum() - 1) < 1e-9) & (_LISTED * terms[-16:].max() <= 1e-9 * terms.sum())


@stage
def _compared(count: CustomCount) -> tuple[Array, Array, Array]:
    """The sum of the masses, whether the list holds the law, and the pgf's largest error."""
    rows = count._rows(checked=False)
    log_z = np.array([-1, -0.3 + 1j, 2j]) / (1 + rows.probs @ rows.values)
    summed = jnp.exp(log_z[:, None] * rows.values) @ rows.probs
    gap = jnp.abs(count.generating_function(jnp.exp(log_z)) - summed).max()
    return rows.probs.sum(), _is_held(rows), gap

"""The present value of claims that arrive in continuous time."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.arrivals.discounted_claim import DiscountedClaim
from jaxrisk.arrivals.intensity import Linear
from jaxrisk.arrivals.processes import PoissonProcess, Process, RenewalProcess
from jaxrisk.arrivals.renewal import HORIZON_SLACK, discounted_sums
from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.loss import Loss, Sampler, as_loss
from jaxrisk.distributions.scores import is_scoring, noted, scoring, with_scores
from jaxrisk.models.base import LineMoments, draw_one_line
from jaxrisk.models.compound.model import Compound
from jaxrisk.models.restated import Restated
from jaxrisk.numerics.accuracy import Doubt, Figure
from jaxrisk.numerics.arithmetic import times
from jaxrisk.numerics.checks import FINITE, NON_NEGATIVE, Numbers
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.tracing import refuse_gradient


@final
class Discounted(Restated):
    """The sum of the claims up to `horizon`, each times exp(-force * its time of arrival).

    Args:
        process: how the claims arrive. A `RenewalProcess` has no exact total, only `simulate`.
        severity: the law of a claim, before discounting.
        horizon: the last time that counts.
        force: the force of interest, less any claims inflation. It may be negative.

    >>> from jaxrisk import Discounted, Exponential, PoissonProcess
    >>> print(f"{Discounted(PoissonProcess(5), Exponential(0.1), 10, 0.04).mean():.2f}")
    412.10
    """

    process: Process
    severity: Any
    horizon: Array = eqx.field(metadata={"chance": NON_NEGATIVE})
    force: Array

    def __init__(self, process: Process, severity: Loss, horizon: Numbers, force: Numbers) -> None:
        if not isinstance(process, Process):
            raise TypeError(
                f"Discounted's process must be one such as PoissonProcess(5), got {process!r:.80}"
            )
        self.severity = as_loss("Discounted's severity", severity)
        self.horizon = process._as_time("Discounted's horizon", horizon)
        self.process = process._until(self.horizon)
        self.force = FINITE.scalar("Discounted's force")(force)

    def _model(self) -> LineMoments:
        """Given their number, Poisson arrivals are independent, so the total is compound."""
        process = self.process
        if isinstance(process, RenewalProcess):
            return DiscountedRenewals(process, self.severity, self.horizon, self.force)
        timing = process._intensity() if isinstance(process, PoissonProcess) else Linear(1, 0)
        claim = DiscountedClaim(self.severity, timing, self.horizon, self.force)
        return Compound(process._count(self.horizon), claim)

    def _atom_amounts(self, least: float) -> np.ndarray:
        return self.severity._atom_amounts(least) if self.force == 0 else np.empty(0)


@final
class DiscountedRenewals(LineMoments):
    process: RenewalProcess
    severity: Distribution
    horizon: Array
    force: Array

    def _sums(self) -> Array:
        return discounted_sums(self.process.wait, self.process._span, self.horizon, self.force)

    def _means(self) -> Array:
        return times(self._sums()[:1], self.severity._mean())

    def _cov(self) -> Array:
        factors, squares, pairs = self._sums()
        spread = jnp.maximum(squares + 2 * pairs - factors**2, 0)
        var = times(squares, self.severity._var()) + times(spread, self.severity._mean() ** 2)
        return var[None, None]

    def _joint_cgf(self, t: Array) -> Figure:
        largest = jnp.exp(jnp.maximum(-self.force * self.horizon, 0))
        unknown = jnp.where(t[0] == 0, 0.0, jnp.nan)
        cgf = jnp.where(self.severity._cgf(largest * t[0]).value == jnp.inf, jnp.inf, unknown)
        return Figure(cgf, Doubt.NO_CGF.when(jnp.isnan(cgf)))

    def _third_cumulant(self) -> Array:
        raise ValueError("discounted renewal arrivals have no exact skewness; use simulate")

    def _tail_index(self) -> Array:
        return self.severity._tail_index()

    def _line_sampler(self) -> Sampler:
        crossing = "arrivals cross the horizon as it or the waits move"
        wait, horizon = refuse_gradient((self.process.wait, self.horizon), crossing)
        with scoring(False):
            waits = wait._sampler()
        samplers = waits, self.severity._sampler()
        return Partial(draw_one_line, Partial(_draw, *samplers, horizon, self.force))


def _draw(
    wait: Sampler, claim: Sampler, horizon: Array, force: Array, stream: Stream, n: int
) -> Array:
    end = horizon * (1 + HORIZON_SLACK)

    def arrive(state: tuple[Any, ...]) -> tuple[Any, ...]:
        k, time, sums = state
        time += wait(stream.branch(2 * k), n)
        amounts, scores = with_scores(claim, n)(stream.branch(2 * k + 1), n)
        values = amounts * jnp.exp(-force * jnp.minimum(time, end))
        add = lambda total, term: total + jnp.where(time <= end, term, 0.0)
        return k + 1, time, jax.tree.map(add, sums, (values, scores))

    start = jnp.zeros((), int), jnp.zeros(n), (jnp.zeros(n), jnp.zeros(n) if is_scoring() else None)
    return noted(lax.while_loop(lambda state: jnp.any(state[1] <= end), arrive, start)[2])

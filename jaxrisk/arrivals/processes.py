"""Processes of arrivals in continuous time.

Each is a sum of independent waits on a clock of its own, which it then turns into real time.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, cast, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jaxrisk.arrivals.intensity import Intensity, Linear
from jaxrisk.arrivals.renewal import HORIZON_SLACK, common_span_of_waits, renewal_count
from jaxrisk.arrivals.tabled_intensity import Rate, tabled
from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.counts.base import Countable
from jaxrisk.distributions.counts.classical import Poisson
from jaxrisk.distributions.counts.mixed_poisson import MixedPoisson, as_mixing
from jaxrisk.distributions.loss import MAX_DRAWS, Sampler
from jaxrisk.distributions.printable import Printable
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.checks import NON_NEGATIVE, Numbers, as_whole, constant
from jaxrisk.numerics.random import variates
from jaxrisk.numerics.random.streams import Stream, as_key
from jaxrisk.numerics.tracing import clip_value, holds_nan, known, nan_where, refuse
from jaxrisk.programs import compiled_stage, stage


class Clock(NamedTuple):
    """For a block of paths: the waits, the reading at which to stop, and the time at a reading."""

    wait: Sampler
    end: Array
    time_at: Callable[[Array], Array]


class Process(Printable):
    """Random times of arrival after time 0."""

    _is_all_chances: ClassVar[bool] = True

    def count(self, t: Numbers, start: Numbers = 0) -> Countable:
        """The law of the number of arrivals after `start`, up to and including `start` + t."""
        t, later = self._as_time("t", t), NON_NEGATIVE.scalar("start")(start)
        if isinstance(start, Tracer) or np.any(start):
            return self._count(t, later)
        return self._until(t)._count(t)

    def sample_times(self, key: Array, n: int, t: Numbers, width: int | None = None) -> Array:
        """The arrival times up to t of `n` paths: a sorted row for each, padded with infinity.

        Args:
            key: a JAX key.
            n: the number of paths.
            t: the last time that counts.
            width: the length of a row, by default that of the longest. Under `jit` and `vmap`, pass
                one. A path with more arrivals raises, or under those two is a row of NaN.
        """
        key, n, t = as_key(key), as_whole("n", n, 0, MAX_DRAWS), self._as_time("t", t)
        width = None if width is None else as_whole("width", width, 0, MAX_DRAWS)
        process = self._until(t)
        if (usual := known(process._rough_count(t))) is not None and max(n, 1) * usual > MAX_DRAWS:
            raise ValueError(
                f"{n:,} paths of about {usual:.3g} arrivals are more than {MAX_DRAWS:,} times; "
                "ask for fewer paths or an earlier t"
            )
        longest = known(_most_arrivals(*lax.stop_gradient((process, key, t)), n))
        if width is not None:
            if longest is not None and longest > width:
                raise ValueError(f"a path has {longest} arrivals, more than width={width}")
            return _times(process, key, t, n, width)
        if longest is None:
            raise TypeError("under jit and vmap, sample_times needs the width of its rows")
        width = int(longest)
        spare = -width % max(2 ** width.bit_length() // 8, 8)  # so that few widths are compiled
        return _times(process, key, t, n, width + spare)[:, :width]

    def _as_time(self, name: str, t: Numbers) -> Array:
        return NON_NEGATIVE.scalar(name)(t)

    def _until(self, t: Array) -> "Process":
        """What stands for it up to that time, with no function of the user's."""
        return self

    @abstractmethod
    def _count(self, t: Array, start: Array | None = None) -> Countable: ...

    @abstractmethod
    def _rough_count(self, t: Array) -> Array:
        """About the usual number of arrivals."""

    @abstractmethod
    def _clock(self, t: Array, stream: Stream, n: int) -> Clock: ...


@compiled_stage
def _most_arrivals(process: Process, key: Array, t: Array, n: int) -> Array:
    stream = Stream.from_key(key)
    clock = process._clock(t, stream.branch(0), n)
    tick = lambda state: (state[0] + 1, state[1] + clock.wait(stream.branch(state[0] + 1), n))
    running = lambda state: jnp.any(state[1] <= clock.end)
    return jnp.maximum(lax.while_loop(running, tick, (0, jnp.zeros(n)))[0] - 1, 0)


@compiled_stage
def _times(process: Process, key: Array, t: Array, n: int, width: int) -> Array:
    stream = Stream.from_key(key)
    clock = process._clock(t, stream.branch(0), n)

    def tick(reading: Array, k: Array) -> tuple[Array, Array]:
        reading += clock.wait(stream.branch(k), n)
        arrived = reading <= clock.end
        time = jnp.minimum(clock.time_at(jnp.where(arrived, reading, clock.end / 2)), t)
        return reading, jnp.where(arrived, time, jnp.inf)

    times = lax.scan(tick, jnp.zeros(n), jnp.arange(1, width + 2))[1].T
    return nan_where(jnp.isfinite(times[:, -1:]) | holds_nan((process, t)), times[:, :-1])


@final
class PoissonProcess(Process):
    """Arrivals that are independent of each other, at a `rate`.

    That is a number, an `Intensity`, or your own function of the time, written with `jax.numpy`.
    The count up to t is Poisson, and its mean is the integral of the rate from 0 to t.

    >>> from jaxrisk import PoissonProcess
    >>> print(PoissonProcess(Linear(2, 1)).count(2))
    Poisson(rate=6)
    """

    rate: Array | Intensity | Rate = eqx.field(metadata={"chance": NON_NEGATIVE})

    def __init__(self, rate: Numbers | Intensity | Rate) -> None:
        check = NON_NEGATIVE.scalar("PoissonProcess's rate")
        self.rate = cast(Rate, rate) if callable(rate) else check(rate)

    def _intensity(self) -> Intensity:
        """A function must first have been tabled."""
        return self.rate if isinstance(self.rate, Intensity) else Linear(cast(Array, self.rate), 0)

    def _as_time(self, name: str, t: Numbers) -> Array:
        t = super()._as_time(name, t)
        return self.rate._check_until(name, t) if isinstance(self.rate, Intensity) else t

    def _until(self, t: Array) -> "PoissonProcess":
        return self._between(constant(0), t)

    def _between(self, start: Array, end: Array) -> "PoissonProcess":
        if isinstance(self.rate, Intensity) or not callable(self.rate):
            return self
        return PoissonProcess(tabled(self.rate, start, end))

    def _count(self, t: Array, start: Array | None = None) -> Poisson:
        if start is None:
            return Poisson(self._rough_count(t))
        end = self._as_time("start + t", start + t)
        return Poisson(_integral(self._between(start, end)._intensity(), start, end))

    def _rough_count(self, t: Array) -> Array:
        return self._intensity().cumulative(t)

    def _clock(self, t: Array, stream: Stream, n: int) -> Clock:
        intensity = self._intensity()
        return Clock(variates.exponential, intensity._cumulative(t), intensity._time_of)


@stage
def _integral(intensity: Intensity, start: Array, end: Array) -> Array:
    return clip_value(intensity._cumulative(end) - intensity._cumulative(start), 0, None)


@final
class MixedPoissonProcess(Process):
    """A Poisson process whose constant rate is drawn once from `mixing`.

    Given the rate L, the count up to t is Poisson(L t).

    >>> from jaxrisk import Gamma, MixedPoissonProcess
    >>> print(MixedPoissonProcess(Gamma(2, 1)).count(3).var())
    24.0
    """

    mixing: Distribution

    def __init__(self, mixing: Distribution) -> None:
        self.mixing = as_mixing("MixedPoissonProcess's mixing", mixing)

    def _count(self, t: Array, start: Array | None = None) -> MixedPoisson:
        return MixedPoisson(self.mixing._scaled(jnp.maximum(t, 1e-150)))

    def _rough_count(self, t: Array) -> Array:
        return t * self.mixing.isf(1e-3)

    def _clock(self, t: Array, stream: Stream, n: int) -> Clock:
        rates = self.mixing._sampler()(stream, n)
        return Clock(variates.exponential, rates * t, lambda reading: ratio(reading, rates))


@final
class RenewalProcess(Process):
    """Arrivals whose waits, the first one too, are independent with the law `wait`.

    P(N(t) >= k) = P(W_1 + ... + W_k <= t).

    >>> from jaxrisk import Exponential, RenewalProcess
    >>> print(f"{RenewalProcess(Exponential(2)).count(3).mean():.4f}")
    6.0000
    """

    wait: Distribution
    _span: float = eqx.field(static=True)

    def __init__(self, wait: Distribution) -> None:
        if not isinstance(wait, Distribution):
            raise TypeError(f"RenewalProcess's wait must be a distribution, got {wait!r:.80}")
        self.wait = cast(Distribution, wait._as_component())
        refuse(
            self.wait.mean() == 0,
            "RenewalProcess's wait is always zero, so arrivals would never end",
        )
        self._span = common_span_of_waits(self.wait)

    def _count(self, t: Array, start: Array | None = None) -> Countable:
        return renewal_count(self.wait, self._span, t, start)

    def _rough_count(self, t: Array) -> Array:
        return ratio(t, self.wait.limited_mean(t))

    def _clock(self, t: Array, stream: Stream, n: int) -> Clock:
        return Clock(self.wait._sampler(), t * (1 + HORIZON_SLACK), lambda reading: reading)

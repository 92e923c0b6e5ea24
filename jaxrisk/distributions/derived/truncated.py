"""A law, given that it lies between two amounts."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.base import Distribution, Quantiles, chance_between
from jaxrisk.distributions.counts.base import Count, Countable, log_one_plus
from jaxrisk.distributions.derived.base import Composite
from jaxrisk.distributions.derived.segments import Parts, as_part, parts_of, rise_from_zero
from jaxrisk.distributions.printable import with_fields
from jaxrisk.distributions.severities.base import Severity
from jaxrisk.numerics.arithmetic import held_within, real_times, times
from jaxrisk.numerics.checks import NON_NEGATIVE, UP_TO_INFINITY, Numbers
from jaxrisk.numerics.loops.masking import fold_needed
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.special.logspace import LogTails, log_of_chance
from jaxrisk.numerics.tracing import known, nan_where, no_slope_where, value_of
from jaxrisk.programs import stage

# Moving such a law, or an end, changes both where its atoms are and how heavy they are.
_MOVES_ATOMS = {"jumps": lambda truncated: truncated.law._has_atoms}
_LEAST_MASS = 1e-120
_BLOCK = 16


@final
class Truncated(Composite, Countable):
    """The law of X, given that low < X <= high.

    Between the two, cdf(x) = (F(x) - F(low)) / (F(high) - F(low)). After a fit with `truncation`,
    this is the law of the claims that are reported. A truncated count is a count.

    >>> from jaxrisk import Exponential, Truncated
    >>> print(f"{Truncated(Exponential(0.5), 10).mean():.4f}")
    12.0000
    """

    law: Any = eqx.field(metadata=_MOVES_ATOMS)
    low: Array = eqx.field(metadata={"held": True, **_MOVES_ATOMS})
    high: Array = eqx.field(metadata={"held": True, **_MOVES_ATOMS})

    def __init__(self, law: Distribution, low: Numbers = 0, high: Numbers = np.inf) -> None:
        self.law = as_part("Truncated's law", law)
        self.high = UP_TO_INFINITY.scalar("Truncated's high")(high)
        low = NON_NEGATIVE.scalar("Truncated's low")(low)
        self.low = _with_mass(self.law, low, self.high)
        if (seen := known(self.low)) is not None and np.isnan(seen):
            ends = f"low = {value_of(low):.10g} and high = {value_of(self.high):.10g}"
            if known(low >= self.high):
                raise ValueError(f"Truncated's low must be below its high, got {ends}")
            raise ValueError(f"{law!r:.80} has no mass, or under {_LEAST_MASS:g}, between {ends}")

    def _window(self) -> "_Window":
        return _Window.of(self.law, self.low, self.high)

    def _parts_of_law(self) -> Parts:
        parts = parts_of(self.law).between(self.low, self.high)
        return parts.weighted(1 / parts.mass())

    def _log_tails(self, x: Array) -> LogTails:
        level = super()._log_tails(x)
        far = self.law._log_tails(x).log_upper - log_of_chance(self._window().mass)
        return level.with_faint((level.log_upper < -300) & (self.high == jnp.inf), far)

    def _scaled(self, c: Array) -> "Truncated":
        ends = {"low": c * self.low, "high": times(c, self.high)}
        return with_fields(self, law=self.law._scaled(c), **ends)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self._window()._quantile(lower, upper)

    def _for_quantiles(self) -> Quantiles:
        return self._window()._replace(law=self.law._for_quantiles())

    def _as_count(self) -> "Truncated":
        if not isinstance(self.law, Countable):
            raise TypeError(f"a Truncated is a count only if its law is, got {self!r:.200}")
        return with_fields(self, law=self.law._as_count())

    def _exposed(self, exposure: Array) -> "Truncated":
        return with_fields(self, law=self.law._exposed(exposure))

    def _logpmf(self, x: Array) -> Array:
        if not isinstance(self.law, Count):
            return super()._logpmf(x)
        logs = self.law._logpmf(x) - log_of_chance(self._window().mass)
        return jnp.where((x > self.low) & (x <= self.high), logs, -jnp.inf)

    def _pgf1p(self, w: Array) -> Array:
        """A sum over the listed counts, most blocks of which have no mass."""
        in_blocks = lambda x: jnp.pad(x, (0, -len(x) % _BLOCK)).reshape(-1, _BLOCK)
        values, probs = map(in_blocks, self._parts_of_law().atoms)
        log_z = log_one_plus(w).ravel()

        def add(total: Array, block: Array) -> Array:
            counts = jnp.where(probs[block] > 0, values[block], 0.0)
            return total + real_times(probs[block], elementary.exp(counts[:, None] * log_z))

        # Chernoff's bound reads it beyond the unit circle, where the least mass may count.
        needed = probs.sum(axis=1) > (1e-25 if jnp.iscomplexobj(w) else 0)
        return fold_needed(add, jnp.zeros_like(log_z), needed).reshape(w.shape)


class _Window(NamedTuple):
    """A law's mass between two amounts, and its tails outside them."""

    law: Quantiles
    low: Array
    high: Array
    below: Array
    mass: Array
    above: Array
    margin: Array

    @staticmethod
    def of(law: Distribution, low: Array, high: Array) -> "_Window":
        cdf, sf = law._probabilities(jnp.stack([low, high]))
        if isinstance(law, Severity):
            rise = rise_from_zero(law, jnp.stack([low, high]))
            cdf, sf = cdf + rise.cdf, sf + rise.sf
        mass = chance_between((cdf[0], sf[0]), (cdf[1], sf[1]))
        # A level at the very edge must not fall on an atom outside.
        margin = 1e-11 * law._has_atoms * jnp.minimum(cdf, sf) / mass
        return _Window(law, low, high, cdf[0], mass, sf[1], margin)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        at_low, at_high = self.margin
        lower = held_within(lower, at_low, 1 - at_high)
        upper = held_within(upper, at_high, 1 - at_low)
        x = self.law._quantile(self.below + lower * self.mass, self.above + upper * self.mass)
        return held_within(x, self.low, self.high)


@stage
def _with_mass(law: Distribution, low: Array, high: Array) -> Array:
    for segment in parts_of(law).segments:
        low = no_slope_where((low == 0) & segment.starts_at_a_pole(), low)
    return nan_where(~(_Window.of(law, low, high).mass > _LEAST_MASS), low)

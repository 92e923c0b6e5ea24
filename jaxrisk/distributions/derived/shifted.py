"""A law that is moved by a constant."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxrisk.distributions.base import (
    Distribution,
    MappedQuantiles,
    Quantiles,
    draw_mapped,
    shifted_law,
)
from jaxrisk.distributions.counts.base import Count, Countable, log_one_plus
from jaxrisk.distributions.derived.base import Composite
from jaxrisk.distributions.derived.segments import Parts, as_part, parts_of
from jaxrisk.distributions.loss import Sampler
from jaxrisk.distributions.printable import Recipe, show, with_fields
from jaxrisk.distributions.severities.base import Severity
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.checks import FINITE, Numbers, Range
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.special.logspace import LogTails
from jaxrisk.numerics.tracing import known, nan_where, refuse_gradient
from jaxrisk.programs import stage

_WHOLE = Range("a whole number", whole=True)


class Shifted(Composite, Countable):
    """The law of `law` plus `shift`."""

    law: Any
    shift: Array = eqx.field(metadata={"held": True})

    @staticmethod
    def of(law: Distribution, c: Numbers) -> "Shifted":
        law, c = as_part("a shifted law", law), FINITE.scalar("c")(c)
        if (seen := known(c)) is not None and seen >= 0:
            return Shifted(law, c)
        checked, least = _not_below_zero(law, c)
        if (floor := known(least)) is not None and known(checked != checked):
            raise ValueError(
                f"c must be at least {0 - floor:.10g}, since a law is never negative, got "
                f"{seen:.10g}; Truncated gives a law above a threshold, and Layer its excess"
            )
        return Shifted(law, checked)

    def __repr__(self) -> str:
        return f"{self.law!r}.shifted({show(self.shift)})"

    def _recipe(self) -> Recipe:
        return "shifted", {"law": self.law, "shift": self.shift}

    def _parts_of_law(self) -> Parts:
        atoms, segments, _ = parts_of(self.law).moved(self.shift, 1.0)
        return Parts(atoms._replace(values=jnp.where(atoms.values < 0, 0, atoms.values)), segments)

    def _mean(self) -> Array:
        return self.law._mean() + self.shift

    def _var(self) -> Array:
        return self.law._var()

    def _third_cumulant(self) -> Array:
        return self.law._third_cumulant()

    def _tail_index(self) -> Array:
        return self.law._tail_index()

    def _cgf(self, t: Array) -> Figure:
        return self.law._cgf(t).map(lambda cgf: cgf + t * self.shift)

    def _log_tails(self, x: Array) -> LogTails:
        return self.law._log_tails(x - self.shift)

    def _scaled(self, c: Array) -> "Shifted":
        return Shifted(self.law._scaled(c), c * self.shift)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return _moved(self.shift, self.law._quantile(lower, upper))

    def _for_quantiles(self) -> Quantiles:
        return MappedQuantiles(Partial(_moved, self.shift), self.law._for_quantiles())

    def _sampler(self) -> Sampler:
        return Partial(draw_mapped, Partial(_moved, self.shift), self.law._sampler())

    def _as_count(self) -> "Shifted":
        if not isinstance(self.law, Countable):
            raise TypeError(f"a shifted law is a count only if that law is, got {self!r:.200}")
        shift = _WHOLE.check("a count's shift", self.shift)
        shift = refuse_gradient(shift, "the shift of a count is a whole number")
        return with_fields(self, law=self.law._as_count(), shift=shift)

    def _exposed(self, exposure: Array) -> "Shifted":
        return with_fields(self, law=self.law._exposed(exposure))

    def _logpmf(self, x: Array) -> Array:
        return (
            self.law._logpmf(x - self.shift) if isinstance(self.law, Count) else super()._logpmf(x)
        )

    def _mgf(self, w: Array) -> Array:
        if not isinstance(self.law, Severity):
            return super()._mgf(w)
        return elementary.exp(self.shift * w) * self.law._mgf(w)

    def _pgf1p(self, w: Array) -> Array:
        return elementary.exp(self.shift * log_one_plus(w)) * self.law._pgf1p(w)


shifted_law.register(Distribution, Shifted.of)


def _moved(shift: Array, x: Array) -> Array:
    return jnp.where(x + shift < 0, 0.0, x + shift)


@stage
def _not_below_zero(law: Distribution, c: Array) -> tuple[Array, Array]:
    least = law._quantile(jnp.zeros(()), jnp.ones(()))
    return nan_where(c < -least * (1 + 1e-12), c), least

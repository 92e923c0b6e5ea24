"""One law below a threshold, and another above it."""

from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.base import Distribution, Quantiles
from jaxrisk.distributions.derived.base import Composite
from jaxrisk.distributions.derived.segments import Parts, as_part, parts_of
from jaxrisk.distributions.printable import with_fields
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.checks import POSITIVE, PROBABILITY, Numbers
from jaxrisk.numerics.special.logspace import LogTails, log_of_chance
from jaxrisk.numerics.tracing import known

# Moving such a body, or the threshold, changes both where its atoms are and how heavy they are.
_MOVES_ATOMS = {"jumps": lambda law: law.body._has_atoms}


@final
class Spliced(Composite):
    """One law for ordinary claims, and another for the excess of large ones.

    Above the threshold, sf(x) = tail_weight tail.sf(x - threshold). At and below it,
    cdf(x) = (1 - tail_weight) body.cdf(x) / body.cdf(threshold).

    Args:
        body: the law at and below the threshold. Any mass that it has above is left out, and the
            rest is scaled up.
        tail: the law of the excess over the threshold.
        threshold: where the two meet.
        tail_weight: the probability of the tail.

    >>> from jaxrisk import Lognormal, Pareto, Spliced
    >>> print(f"{Spliced(Lognormal(0, 1), Pareto(2, 10), 10, 0.04).sf(20):.4f}")
    0.0100
    """

    body: Distribution = eqx.field(metadata=_MOVES_ATOMS)
    tail: Distribution
    threshold: Array = eqx.field(
        converter=POSITIVE.scalar("Spliced's threshold"), metadata={"held": True, **_MOVES_ATOMS}
    )
    tail_weight: Array = eqx.field(
        converter=PROBABILITY.scalar("Spliced's tail_weight"), metadata={"chance": PROBABILITY}
    )

    def __init__(
        self, body: Distribution, tail: Distribution, threshold: Numbers, tail_weight: Numbers
    ) -> None:
        self.body, self.tail = as_part("Spliced's body", body), as_part("Spliced's tail", tail)
        self.threshold, self.tail_weight = threshold, tail_weight
        if known(self.body.cdf(POSITIVE.scalar("Spliced's threshold")(threshold))) == 0:
            raise ValueError(f"Spliced's body has no mass at or below the threshold of {threshold}")

    def _parts_of_law(self) -> Parts:
        body = parts_of(self.body).between(-1.0, self.threshold)
        body = body.weighted((1 - self.tail_weight) / self.body._split(self.threshold).cdf)
        return Parts.joined(
            body, parts_of(self.tail).moved(self.threshold, 1.0).weighted(self.tail_weight)
        )

    def _logpdf(self, x: Array) -> Array:
        # Both segments touch the threshold. It belongs to the body.
        return super()._logpdf(jnp.where(x == self.threshold, x * (1 - 1e-15), x))

    def _log_tails(self, x: Array) -> LogTails:
        level, excess = super()._log_tails(x), jnp.maximum(x - self.threshold, 0)
        far = self.tail._log_tails(excess).log_upper + log_of_chance(self.tail_weight)
        return level.with_faint(level.log_upper < -600, far)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self._joined(self.body, self.tail)._quantile(lower, upper)

    def _for_quantiles(self) -> Quantiles:
        return self._joined(self.body._for_quantiles(), self.tail._for_quantiles())

    def _joined(self, body: Quantiles, tail: Quantiles) -> "_SplicedQuantiles":
        at_threshold = self.body._probabilities(self.threshold)
        return _SplicedQuantiles(body, tail, self.threshold, self.tail_weight, *at_threshold)

    def _scaled(self, c: Array) -> "Spliced":
        body, tail = self.body._scaled(c), self.tail._scaled(c)
        return with_fields(self, body=body, tail=tail, threshold=self.threshold * c)


class _SplicedQuantiles(NamedTuple):
    """`inside` and `outside` are the body's own cdf and sf at the threshold."""

    body: Quantiles
    tail: Quantiles
    threshold: Array
    tail_weight: Array
    inside: Array
    outside: Array

    def _quantile(self, lower: Array, upper: Array) -> Array:
        weight, inside, outside = self.tail_weight, self.inside, self.outside
        in_tail = upper < weight * (1 - 1e-13)
        rest = ratio(jnp.where(in_tail, upper, weight / 2), weight, 0.5)
        excess = self.tail._quantile(1 - rest, rest)
        share = jnp.minimum(ratio(jnp.where(in_tail, (1 - weight) / 2, lower), 1 - weight), 1)
        body = self.body._quantile(inside * share, outside + inside * (1 - share))
        body = jnp.where(weight < 1, jnp.minimum(body, self.threshold), self.threshold)
        return jnp.where(in_tail, self.threshold + excess, body)

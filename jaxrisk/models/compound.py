"""A random number of independent claims."""

from collections.abc import Callable
from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.distributions.count_base import Count, Countable
from jaxrisk.distributions.loss import Loss, Sampler, as_loss
from jaxrisk.lattice.form import GridForm, Lattice, Reader
from jaxrisk.lattice.recursions import de_pril, panjer
from jaxrisk.lattice.rounding import Rule, on_grid
from jaxrisk.models.base import Model, draw_one_line
from jaxrisk.models.claim_sums import sum_claims
from jaxrisk.numerics.arithmetic import times
from jaxrisk.numerics.streams import Stream


@final
class Compound(Model):
    """The sum of `count` claims of law `severity`, all independent. It has one line.

    Args:
        count: a count, or a `Discrete` on whole numbers.
        severity: a distribution, or a model whose total is one claim.

    >>> from jaxrisk import Gamma, Poisson
    >>> print(Compound(Poisson(3), Gamma(2, 0.5)).mean())
    12.0
    """

    count: Countable
    severity: Loss

    def __init__(self, count: Countable, severity: Loss) -> None:
        self.count = _as_count(count, severity)
        self.severity = as_loss("Compound's severity", severity)

    def _means(self) -> Array:
        return times(self.count._mean(), self.severity._mean())[None]

    def _cov(self) -> Array:
        from_sizes = times(self.count._mean(), self.severity._var())
        return (from_sizes + times(self.count._var(), self.severity._mean() ** 2))[None, None]

    def _joint_cgf(self, t: Array) -> Array:
        inner = self.severity._cgf(t[0])
        diverges = inner == jnp.inf
        unbounded = jnp.where(self.count._mean() > 0, jnp.inf, 0.0)
        return jnp.where(diverges, unbounded, self.count._cgf(jnp.where(diverges, 0.0, inner)))

    def _tail_index(self) -> Array:
        return jnp.where(self.count._mean() > 0, self.severity._tail_index(), jnp.inf)

    def _atom_amounts(self) -> np.ndarray:
        return self.severity._atom_amounts()

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        return _CompoundForm(self.count, on_grid(self.severity, step, size, rule))

    def _line_sampler(self) -> Sampler:
        return Partial(draw_one_line, self._sampler())

    def _sampler(self) -> Sampler:
        return Partial(_draw, self.count._sampler(), self.severity._sampler())


def _as_count(count: Any, severity: Any) -> Countable:
    count = count._as_component() if isinstance(count, Loss) else count
    if not isinstance(count, Countable):
        swapped = "; are count and severity swapped?" if isinstance(severity, Countable) else ""
        raise TypeError(
            "Compound's count must be a law on whole numbers, such as Poisson(3), "
            f"got {count!r:.80}{swapped}"
        )
    return count._as_count()


def _draw(count: Sampler, claim: Sampler, stream: Stream, n: int) -> Array:
    return sum_claims(count(stream.branch(0), n), claim, stream.branch(1))


@final
class _CompoundForm(GridForm):
    count: Countable
    claim: GridForm

    def transform(self, read: Reader, marks: Array | None) -> Array:
        mark = None if marks is None else marks[0]
        return self.count._pgf1p(self.claim.total_transform_minus_one(read, mark))

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        return times(self.count._mean(), self.claim.line_sums(read).sum())[None]

    def recurse(self) -> Array:
        count, claim = self.count, self.claim.recurse()
        if not isinstance(count, Count):
            raise ValueError(
                "method='recursion' needs a Poisson, Binomial or NegativeBinomial count, "
                f"got a {type(count).__name__}; use method='fft'"
            )
        mean, excess = count._mean(), count._excess_dispersion()

        def by_policy() -> Array:
            """An underdispersed count is binomial: a fixed number of policies that may claim."""
            return de_pril(jnp.round(mean / -excess), (-excess * claim).at[0].add(1 + excess))

        def by_claim() -> Array:
            return panjer(mean, excess, count._cgf(jnp.log(claim[0])), claim)

        return lax.cond(excess < 0, by_policy, by_claim)

"""Compound models on a grid: the pgf of the counts, at the transforms of the claims."""

from collections.abc import Callable
from typing import cast, final

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.counts.base import Countable
from jaxrisk.distributions.counts.panjer_class import PanjerCount
from jaxrisk.lattice.form import GridForm, Lattice, Reader
from jaxrisk.lattice.recursions import de_pril, panjer
from jaxrisk.models.count_vector import CountVector, JointPgf
from jaxrisk.numerics.arithmetic import times
from jaxrisk.numerics.loops.stacking import Stacks


class OneCountForm(GridForm):
    count: Countable
    claim: GridForm

    def transform(self, read: Reader, marks: Array | None) -> Array:
        mark = None if marks is None else marks[0]
        return self.count._pgf1p(self.claim.total_transform_minus_one(read, mark))

    def cgf(self, read: Reader) -> Array:
        return jax.vmap(self.count._cgf)(self.claim.cgf(read)).value

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        return times(self.count._mean(), self.claim.line_sums(read).sum())[None]

    def recurse(self) -> Array:
        count, claim = self.count, self.claim.recurse()
        if not isinstance(count, PanjerCount):
            return super().recurse()
        mean, excess = count._mean(), count._excess_dispersion()

        def by_policy() -> Array:
            """An underdispersed count is binomial: a fixed number of policies that may claim."""
            return de_pril(jnp.round(mean / -excess), (-excess * claim).at[0].add(1 + excess))

        def by_claim() -> Array:
            return panjer(mean, excess, count._cgf(jnp.log(claim[0])).value, claim)

        return lax.cond(excess < 0, by_policy, by_claim)


@final
class ByLineForm(OneCountForm):
    """One count of claims that each have several lines."""

    def transform(self, read: Reader, marks: Array | None) -> Array:
        if marks is None:
            return self.total_transform(read, None)
        return self.count._pgf1p(self.claim.transform_minus_one(read, marks))

    def total_transform(self, read: Reader, mark: Array | None) -> Array:
        return self.count._pgf1p(self.claim.total_transform_minus_one(read, mark))

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        return times(self.count._mean(), self.claim.line_sums(read))


@final
class SharedClaimForm(GridForm):
    """Many counts of one kind of claim, which is transformed once."""

    counts: JointPgf
    claim: GridForm

    def transform(self, read: Reader, marks: Array | None) -> Array:
        if marks is None:
            return self.counts._pgf1p(self.claim.total_transform_minus_one(read, None))
        marked = lambda mark: self.claim.total_transform_minus_one(read, mark)
        w, slope = jax.jvp(marked, (0.0,), (1.0,))
        return self.counts._marked_pgf1p(w, slope, marks)

    def total_transform(self, read: Reader, mark: Array | None) -> Array:
        return self.counts._pgf1p(self.claim.total_transform_minus_one(read, mark))

    def cgf(self, read: Reader) -> Array:
        return jax.vmap(cast(CountVector, self.counts)._cgf)(self.claim.cgf(read)).value

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        return times(self.counts._means(), self.claim.line_sums(read).sum())


@final
class OwnClaimsForm(GridForm):
    """Many counts, each with its own kind of claim."""

    counts: JointPgf
    claims: Stacks[GridForm]

    def transform(self, read: Reader, marks: Array | None) -> Array:
        @jax.checkpoint
        def of_line(claim: GridForm, i: Array) -> Array:
            return claim.total_transform_minus_one(read, None if marks is None else marks[i])

        return self.counts._joint_pgf1p(self.claims.collect(of_line, in_turn=True))

    def cgf(self, read: Reader) -> Array:
        of_claims = self.claims.collect(lambda claim, _: claim.cgf(read))
        return jax.vmap(cast(CountVector, self.counts)._joint_cgf, 1)(of_claims).value

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        of_claims = self.claims.collect(lambda claim, _: claim.line_sums(read).sum())
        return times(self.counts._means(), of_claims)

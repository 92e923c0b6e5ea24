"""The mean, the variance and the cumulant generating function of the collective model."""

from functools import partial
from typing import final

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.archimedean.node import Node
from jaxrisk.copulas.base import tail_depth
from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.printable import with_fields
from jaxrisk.models.collective.grid_form import States
from jaxrisk.models.margins import Cells, doubt_of_mixed_cgf
from jaxrisk.numerics.accuracy import Doubt, Figure, worst
from jaxrisk.numerics.arithmetic import ratio, times
from jaxrisk.numerics.special.elementary import log
from jaxrisk.programs import Module, stage

_CELLS = 8192
_TRUSTED_TAIL = 1e-13


@final
class CollectiveMoments(Module):
    count: Distribution
    severity: Distribution
    cells: Cells
    states: States
    mean_and_variance: Array

    @staticmethod
    def of(
        tree: Node, count: Distribution, flip: bool, severity: Distribution
    ) -> "CollectiveMoments":
        cells, index = Cells.of(severity, _CELLS), severity._tail_index()
        tied = (tree.children.first() if tree.children.groups else tree).law.ties_tails(upper=True)
        states = States.of(tree, count, flip, cells.levels, tail_depth(index, tied))
        # Each moment is scaled so that the severity's own is exact, which makes up for the cells.
        exact = jnp.stack([severity._mean(), severity._var() + severity._mean() ** 2])
        powers = jnp.minimum(cells.means[:, None], 1e100) ** np.arange(1, 3)
        powers *= ratio(jnp.where(exact < jnp.inf, exact, 0.0), cells.probs @ powers)

        means = states.claim_means(powers)
        means = jnp.column_stack([means, means[:, 0] ** 2])
        mean, squares, products = states.by_claim(
            lambda given: means[given.states], 1, np.array([False, False, True])
        )
        infinite = (times(count._mean(), exact) == jnp.inf) | (
            jnp.stack([count._mean(), count._var()]) == jnp.inf
        )
        both = jnp.where(infinite, jnp.inf, jnp.stack([mean, squares + products - mean**2]))
        return CollectiveMoments(count, severity, cells, states, both)

    def trimmed(self) -> "CollectiveMoments":
        return with_fields(self, states=self.states.trimmed())

    def doubt(self) -> Array:
        return Doubt.FRAILTY.when(self.states.error > 1e-6)

    def cgf(self, t: Array) -> Figure:
        of_claim, doubt = self.severity._cgf(t)
        far = _doubt_of_tail(*lax.stop_gradient((self, of_claim, t)))
        return Figure(self._mixed_cgf(of_claim, t), worst(doubt, self.doubt(), far))

    def _mixed_cgf(
        self,
        of_claim: Array,
        t: Array,
        bound: Array | bool = False,
        least_tail: Array | float = 0.0,
    ) -> Array:
        """From one claim's cgf. Claims and counts past `least_tail` are capped and left out.

        `bound` is as in `Mixture.average`.
        """
        diverges = of_claim == jnp.inf
        ratios, _ = self.cells.tilted(jnp.where(diverges, 0.0, t), least_tail)
        ratios *= jnp.exp(jnp.where(diverges, 0.0, of_claim))
        most = lax.stop_gradient(self.count)._quantile(
            jnp.ones(()), jnp.maximum(least_tail, 1e-300)
        )
        means = self.states.claim_means(ratios[:, None])
        mean = self.states.compound(lambda given: means[given.states], 1, bound, most)[0]
        value = log(jnp.where(mean > 0, mean, jnp.inf))
        value -= jnp.where(t == 0, lax.stop_gradient(value), 0.0)
        return jnp.where(diverges & (self.count._mean() > 0), jnp.inf, value)


@stage
def _doubt_of_tail(moments: CollectiveMoments, of_claim: Array, t: Array) -> Array:
    diverges = (of_claim == jnp.inf) & (moments.count._mean() > 0)
    return ~diverges * doubt_of_mixed_cgf(partial(moments._mixed_cgf, of_claim, t), _TRUSTED_TAIL)

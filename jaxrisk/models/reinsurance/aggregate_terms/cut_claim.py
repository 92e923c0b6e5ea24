"""A claim's law, cut into three regions: below a treaty's layer, within it, and above it.

Below and above, it is a law of the claim's rest u. Within, it is a law of its part y in the layer.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.derived.ramp import Tower
from jaxrisk.distributions.derived.segments import Parts
from jaxrisk.distributions.loss import ExactLoss
from jaxrisk.lattice.discretization import parts_on_grid
from jaxrisk.lattice.form import Lattice, Marked, Rule
from jaxrisk.lattice.many_claims import finer_grid, sharpening
from jaxrisk.models.events.claim_table import each_line
from jaxrisk.numerics.tracing import drift_of


class Claim(NamedTuple):
    """A claim law's three vectors: of its masses, of its atoms alone, and of their drifts.

    Attributes:
        marked: those of each line's parts, for each of the terms that `joint_shares.py` adds.
    """

    masses: Array
    atoms: Array
    drifts: Array
    marked: Marked
    exact: Array
    beyond: Array
    rest_mean: Array
    rest_excess: Array


class Regions(NamedTuple):
    """For each region: the ramp that gives u or y, the claims that bound it, and its step."""

    ramps: Tower
    lows: Array
    highs: Array
    steps: Array


class Cut(NamedTuple):
    """How to cut any claim.

    Attributes:
        rests, rest_slopes: u and its slope, at each point of y's grid.
        limit: y above the layer, as it has been rounded.
        treaties: the lines of the treaties' ramps, if those are marked in place of the claim's own.
    """

    regions: Regions
    rests: Array
    rest_slopes: Array
    limit: Array
    treaties: Array | None

    def of_claim(self, claim: ExactLoss, rule: Rule, sharp: bool) -> Claim:
        """If `sharp`, the small claims below the layer keep their variance."""

        def of_line(parts: Parts) -> tuple[Lattice, Array]:
            def of_region(region: Regions) -> tuple[Lattice, Array]:
                inside = parts.between(region.lows, region.highs)
                cut = region.ramps.with_lines(self.treaties).of_parts(inside).pooled()
                return parts_on_grid(cut, region.steps, len(self.rests), rule), inside.mass()

            return lax.map(of_region, self.regions)

        laws: Any
        laws, chances = each_line(claim, of_line)
        masses = -jnp.diff(laws.survival, prepend=chances[..., None])
        masses = masses.at[:, 1, -1].add(laws.survival[:, 1, -1])
        if sharp:
            masses = masses.at[:, 0].add(-jnp.diff(each_line(claim, self._sharpening), prepend=0))
        is_by_line = self.treaties is None
        marked = self._by_line(masses, laws.drift) if is_by_line else self._by_treaty(laws)
        means = jax.vmap(jax.vmap(Lattice.mean))(laws)[:, ::2].sum()
        masses, atoms, drifts = (x.sum(axis=0) for x in (masses, laws.atoms, laws.drift))
        mean = means + masses[1] @ self.rests + drifts[1] @ self.rest_slopes
        beyond, excess = laws.survival[:, ::2, -1].sum(), laws.excess[:, ::2].sum()
        return Claim(masses, atoms, drifts, marked, laws.exact.all(), beyond, mean, excess)

    def _sharpening(self, parts: Parts) -> Array:
        below = jax.tree.map(lambda x: x[0], self.regions)
        rests = below.ramps.of_parts(parts.between(below.lows, below.highs)).pooled()
        return sharpening(parts_on_grid(rests, *finer_grid(below.steps), "mean"), len(self.rests))

    def _by_line(self, masses: Array, drifts: Array) -> Marked:
        """Each line's u, and then its y."""
        points = self.regions.steps[:, None] * jnp.arange(len(self.rests))
        ones, zeros = jnp.ones_like(points), jnp.zeros_like(points)
        of_rests = points.at[1].set(self.rests), ones.at[1].set(self.rest_slopes)
        of_layer = points.at[0].set(0.0).at[2].set(self.limit), zeros.at[1].set(1.0)
        amounts, slopes = (jnp.stack(x)[:, None] for x in zip(of_rests, of_layer, strict=True))
        return Marked(masses * amounts, drifts * slopes, drift_of(amounts, drifts))

    def _by_treaty(self, laws: Any) -> Marked:
        """What lies beyond y's grid counts as at its last point."""
        marked = jax.tree.map(lambda x: x.sum(axis=0).swapaxes(0, 1)[None], laws.marked)
        layer = jax.tree.map(lambda x: x[1], self.regions)
        last = jnp.minimum(layer.lows + layer.steps * (len(self.rests) - 1), layer.highs)
        past = layer.ramps.with_lines(self.treaties).each_line(lambda line: line(last))
        past *= laws.survival[:, 1, -1].sum()
        return marked._replace(amounts=marked.amounts.at[0, :, 1, -1].add(past))

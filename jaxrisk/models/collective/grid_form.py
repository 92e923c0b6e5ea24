"""The collective model as a mixture of compound models, one for each state of its frailties.

In a state, the count and the claims are independent, and the total's transform is the count's pgf
at the claim's (Cossette, Marceau and Mtalai 2019).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.copulas.archimedean.node import Node
from jaxrisk.copulas.frailty.leaves import Given
from jaxrisk.copulas.frailty.mixture import Mixture, Query
from jaxrisk.copulas.frailty.trees import frailty_mixture
from jaxrisk.distributions.counts.base import log_one_plus
from jaxrisk.distributions.loss import ExactLoss
from jaxrisk.lattice.form import Approximate, Costly, GridForm, Lattice, Reader, Rule
from jaxrisk.lattice.tabulate import as_lattice
from jaxrisk.lattice.tilted_fft import read_mgfs
from jaxrisk.models.margins import Cells, ListedCounts
from jaxrisk.models.portfolio.grid_forms import (
    AT_ZERO,
    DEPTH,
    conditional,
    conditional_transforms,
    lattice_levels,
)
from jaxrisk.numerics.arithmetic import ratio, times
from jaxrisk.numerics.loops.chunking import chunk_values
from jaxrisk.numerics.loops.masking import fold_needed
from jaxrisk.numerics.loops.padding import power_of_two
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.special.logspace import LogTails

_FINEST_ORDER = 400
_BLOCK = 16
_CELLS = 2048


@final
class States(Costly):
    """Column 0 of the mixture is the count, and column 1 any one claim.

    Attributes:
        first: the least count that is listed.
        needs: how many from there on have any mass.
        room: the most that it could need.
    """

    mixture: Mixture
    first: Array
    needs: Array
    error: Array
    room: int = eqx.field(static=True, default=ListedCounts.size)

    @staticmethod
    def of(
        tree: Node, count: ExactLoss, flip: bool, claim_levels: LogTails, depth: Array | float
    ) -> "States":
        listed = ListedCounts.of(count)
        rows = listed.levels, claim_levels
        width = max(len(row.log_lower) for row in rows)
        pad = lambda logs: jnp.pad(logs, (0, width - len(logs)), mode="edge")
        levels = LogTails(*(jnp.stack(list(map(pad, logs))) for logs in zip(*rows, strict=True)))
        # The claims of one policy share a frailty, so their number sets how fine its nodes must be.
        order = 2 + listed.first + (listed.levels.upper > 1e-4).sum()
        flips = jnp.array([True, False]) if flip else None
        mixture = frailty_mixture(tree, Query(levels, depth), flips, order, _FINEST_ORDER)
        return States(mixture, listed.first, listed.needs, jnp.maximum(mixture.error, listed.error))

    def trimmed(self) -> "States":
        return replace(self, mixture=self.mixture.trimmed(), room=ListedCounts.room_for(self.needs))

    def _claims(self) -> tuple[Mixture, int]:
        """The node that the claims are under, and their place among its leaves."""
        return (
            (self.mixture.children.first(), 0)
            if self.mixture.children.groups
            else (self.mixture, 1)
        )

    def claim_means(self, values: Array) -> Array:
        """The mean of a claim's `values` by cell, with a row for each state."""
        claims, leaf = self._claims()
        leaves: Any = claims.leaves
        of_claims = leaves.picked(np.full(values.shape[1], leaf))
        return of_claims.means(values.T, claims.weights.shape[1]).T

    def _count_masses(self, states: Array, block: Array, bound: Array | bool) -> Array:
        """The joint chances of these states of the claims and a block of counts."""
        root, (claims, _) = self.mixture, self._claims()
        size = lambda weights: jnp.where(bound, jnp.abs(weights), weights)
        rows = states if claims is root else jnp.arange(root.weights.shape[1])
        survival = root.leaves.survival(rows, jnp.zeros((), int), block * _BLOCK, _BLOCK + 1)
        masses = size(root.weights[0, rows, None]) * -jnp.diff(survival)
        return masses if claims is root else size(claims.weights[:, states].T) @ masses

    def average(
        self, term: Callable[[Given, Callable], Array], cost: int, bound: Array | bool = False
    ) -> Array:
        """The sum over states of `term(given, over_counts)`, which reads `cost` levels of a claim.

        `over_counts(f, zero)` adds up `f(counts, masses)` over blocks of counts.
        """
        claims, leaf = self._claims()
        chunk = power_of_two(chunk_values(2**19) // cost, 32)

        def of_chunk(number: Array) -> Array:
            states = number * chunk + jnp.arange(chunk)

            def over_counts(function: Callable[[Array, Array], Array], zero: Array) -> Array:
                def add(total: Array, block: Array) -> Array:
                    counts = self.first + block * _BLOCK + np.arange(_BLOCK)
                    return total + function(counts, self._count_masses(states, block, bound))

                return fold_needed(add, zero, jnp.arange(0, self.room, _BLOCK) < self.needs)

            return term(Given(claims.leaves, states, jnp.asarray(leaf)), over_counts).sum(axis=0)

        zero = jnp.zeros_like(jax.eval_shape(of_chunk, 0))
        needed = jnp.arange(0, claims.weights.shape[1], chunk) < claims.count
        return fold_needed(lambda total, number: total + of_chunk(number), zero, needed)

    def compound(
        self,
        of_claim: Callable[[Given], Array],
        cost: int,
        bound: Array | bool = False,
        most: Array | float = np.inf,
    ) -> Array:
        """E[z**N], where `of_claim` gives z in each state. Counts above `most` are left out."""

        def term(given: Given, over_counts: Callable) -> Array:
            z = of_claim(given)
            log_z = log_one_plus(z - 1)

            def of_block(counts: Array, masses: Array) -> Array:
                masses = jnp.where(counts <= most, masses, 0.0)
                return _polynomials_in_parts(masses, z) * elementary.exp(counts[0] * log_z)

            return over_counts(of_block, jnp.zeros_like(z))

        return self.average(term, cost, bound)

    def by_claim(
        self, of_claim: Callable[[Given], Array], cost: int, pairs: ArrayLike = False
    ) -> Array:
        """The mean sum of `of_claim` over a policy's claims, or over its ordered `pairs`."""

        def term(given: Given, over_counts: Callable) -> Array:
            values = of_claim(given)
            falling = lambda counts, masses: masses @ jnp.stack([counts, counts * (counts - 1)], 1)
            moments = over_counts(falling, jnp.zeros((len(values), 2)))
            return values * jnp.where(pairs, moments[:, 1:], moments[:, :1])

        return self.average(term, cost)


def _polynomials_in_parts(coefficients: Array, z: Array) -> Array:
    """A polynomial for each row of z. Written in real parts, so that XLA vectorises it."""
    real, imaginary = jnp.zeros_like(z.real), jnp.zeros_like(z.real)
    for k in reversed(range(coefficients.shape[1])):
        real, imaginary = (
            real * z.real - imaginary * z.imag + coefficients[:, k, None],
            real * z.imag + imaginary * z.real,
        )
    return lax.complex(real, imaginary) if jnp.iscomplexobj(z) else real


def collective_form(
    tree: Node,
    count: ExactLoss,
    flip: bool,
    severity: ExactLoss,
    step: Array,
    size: int,
    rule: Rule,
) -> GridForm:
    (law, error), cells = as_lattice(severity, step, size, rule), Cells.of(severity, _CELLS)
    levels = LogTails(*map(jnp.append, lattice_levels(law), cells.levels))
    states = States.of(tree, count, flip, levels, DEPTH)
    overshoots = jnp.maximum(cells.means - size * step, 0)

    def of_claim(given: Given) -> Array:
        excess = -jnp.diff(given(AT_ZERO + size, _CELLS), prepend=1.0) @ overshoots
        return jnp.column_stack([given(AT_ZERO, size), excess])

    sums = ratio(states.by_claim(of_claim, size + _CELLS), count._mean())
    # The cells say only by how much the dependence scales the excess, which is known exactly.
    excess = times(ratio(sums[-1], cells.probs @ overshoots, 1.0), law.excess)
    form = _CollectiveForm(law, (sums[:-1], excess), count._mean(), states)
    return Approximate(form, jnp.maximum(states.error, error))


@final
class _CollectiveForm(GridForm):
    """`law` is the severity. `observed` is the law of a claim picked from among all that occur."""

    law: Lattice
    observed: tuple[Array, Array]
    mean_count: Array
    states: States

    def transform(self, read: Reader, marks: Array | None) -> Array:
        mark = None if marks is None else marks[0]
        of_claim = lambda given: conditional_transforms(self.law, given, read, mark)
        return self.states.compound(of_claim, len(self.law.survival), read is read_mgfs)

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        survival, excess = self.observed
        law = replace(conditional(self.law, survival, 1 - self.law.atoms[:1]), excess=excess)
        return times(self.mean_count, read(law))[None]

"""Lines under a copula, on a grid. In each state of the copula's mixture they are independent.

So the total's transform is the mean, over the states, of the product of the lines' conditional
transforms (Cossette, Marceau, Mtalai and Veilleux 2018).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.base import Copula
from jaxrisk.copulas.frailty.averages import Average
from jaxrisk.copulas.frailty.leaves import Given
from jaxrisk.copulas.frailty.mixture import Mixture, Query
from jaxrisk.copulas.survival import is_comonotone
from jaxrisk.distributions.counts.base import Count, log_one_plus
from jaxrisk.distributions.loss import ExactLoss
from jaxrisk.lattice.form import (
    Approximate,
    Costly,
    GridForm,
    Lattice,
    LineTransforms,
    Reader,
    Rule,
)
from jaxrisk.lattice.short_sums import in_blocks
from jaxrisk.lattice.tabulate import as_lattice
from jaxrisk.lattice.tilted_fft import mgfs_less_one, read_mgfs
from jaxrisk.models.margins import ListedCounts
from jaxrisk.models.portfolio.comonotone import ComonotoneForm
from jaxrisk.numerics.arithmetic import ratio, real_times
from jaxrisk.numerics.loops.masking import fold_needed
from jaxrisk.numerics.loops.padding import power_of_two
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.special.logspace import LogTails
from jaxrisk.numerics.tracing import drift_of

DEPTH = 32.0
AT_ZERO = 16  # the level of a line's atom at zero comes first, repeated to keep loops even
_BLOCK = 64
_FAINT = 1e-14
_BOUND_POINTS = 512  # for each line


def joined_form(
    lines: Stacks[ExactLoss],
    copula: Copula,
    step: Array,
    size: int,
    rule: Rule,
    kinds: Array | None = None,
    points: int | None = None,
) -> GridForm:
    """Column i has the line `kinds[i]`, and no line has any mass past its first `points`."""
    line_size = points or size
    are_short = line_size <= 256 and all(isinstance(group, Count) for group in lines.groups)
    rounded = lines.map(lambda line: as_lattice(line, step, line_size, rule), at_once=are_short)
    others = [law for law, _ in rounded.groups]
    laws, errors = rounded.collect(lambda pair, _: (pair[0].widened(others), pair[1]))
    if is_comonotone(copula):
        return Approximate(ComonotoneForm.of(laws, rule), errors.max())
    levels = jax.vmap(lattice_levels)(laws)
    # That many lines, each past its share of the grid, leave no mass on it.
    place = lambda lines: AT_ZERO + min(size // lines, line_size - 1)
    overflow = lambda lines: lax.stop_gradient(levels.at(np.s_[:, place(lines)]).logit).max()
    mixture = copula._mixture(Query(levels, DEPTH, kinds=kinds, overflow=overflow))
    form = (
        _ShortLinesForm(laws, mixture, None, size) if points else _JoinedForm(laws, mixture, kinds)
    )
    return Approximate(form, jnp.maximum(mixture.error, errors.max()))


class _JoinedForm(GridForm, Costly):
    """`laws` is a stack of lattices: one for each line, or else for each of their `kinds`."""

    laws: Lattice
    mixture: Mixture
    kinds: Array | None

    def transform(self, read: Reader, marks: Array | None) -> Array:
        bound = read is read_mgfs
        form = self._rounded_up() if bound else self
        product = partial(form._product, read, marks)
        return Average.of(form.mixture, product, form._cost(), bound).mean(form.mixture)

    def line_transforms(self, read: Reader) -> LineTransforms | None:
        def add(total: Array, node: Mixture, states: Array, beside: Array) -> Array:
            def term(leaf: Array, given: Given) -> tuple[Array, Array]:
                law = jax.tree.map(lambda x: x[node.columns[leaf]], self.laws)
                marked = partial(conditional_transforms, law, given, read)
                return jax.jvp(marked, (jnp.zeros(()),), (jnp.ones(()),))

            rows = node.first_number(numbers) + jnp.arange(len(node.columns))
            return total.at[rows].add(node.product_rule(term, states, beside))

        numbers, count = self.mixture.numbered_leaves(len(jax.eval_shape(self.means)))
        average = self._average(read)
        ones = jnp.ones_like(average.like)
        zeros = jnp.zeros((count, len(ones)), ones.dtype)
        return LineTransforms(average.pulled_back(self.mixture, add, zeros, ones), numbers)

    def weighed(self, weights: Array) -> Self:
        """With each line's mark on only that share of each of its points."""
        marked = jax.vmap(Lattice.under_a_mark)(self.laws)
        laws = replace(self.laws, marked=jax.tree.map(lambda x: x * weights, marked))
        return replace(self, laws=laws)

    def _average(self, read: Reader) -> Average:
        return Average.of(self.mixture, partial(self._product, read, None), self._cost())

    def _product(self, read: Reader, marks: Array | None, node: Mixture, states: Array) -> Array:
        marks = None if marks is None else node.marks_of_leaves(marks)

        def term(leaf: Array, given: Given) -> Array:
            law = jax.tree.map(lambda x: x[node.columns[leaf]], self.laws)
            return conditional_transforms(law, given, read, None if marks is None else marks[leaf])

        return node.product(term, states)

    def _cost(self) -> int:
        return self.laws.survival.shape[1]

    def trimmed(self) -> Self:
        return replace(self, mixture=self.mixture.trimmed())

    def _rounded_up(self) -> "_JoinedForm":
        """The lines on fewer points, which raises Chernoff's bound by a factor of two at most."""
        lines, size = self.laws.survival.shape
        stride = math.gcd(size, power_of_two(size // (_BOUND_POINTS * lines), size))
        laws = self.laws
        laws = Lattice(
            stride * laws.step,
            laws.survival[:, ::stride],
            laws.excess,
            laws.atoms[:, :1],
            laws.exact,
            None,
        )
        pick = lambda x: jnp.concatenate([x[..., :AT_ZERO], x[..., AT_ZERO::stride]], axis=-1)
        return _JoinedForm(laws, self.mixture.at_levels(pick), self.kinds)

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        sums = jax.vmap(read)(self.laws)
        return sums if self.kinds is None else sums[self.kinds]


@final
class _ShortLinesForm(_JoinedForm):
    """Its `laws` have fewer points than the grid's `size`."""

    size: int = eqx.field(static=True)

    def line_transforms(self, read: Reader) -> None:
        return None  # so many would take longer, and more memory, than a pass for each measure

    def slopes(self, read: Reader, cotangent: Array) -> Array:
        def add(total: Array, node: Mixture, states: Array, beside: Array) -> Array:
            marked = lambda marks: self._product(read, marks, node, states)
            return total + jax.vjp(marked, zeros)[1](beside)[0]

        zeros = jnp.zeros(len(self.laws.step))
        return self._average(read).pulled_back(self.mixture, add, zeros, cotangent)

    def _product(self, read: Reader, marks: Array | None, node: Mixture, states: Array) -> Array:
        leaf_laws = jax.tree.map(lambda x: x[node.columns], self.laws)
        of_leaf = lambda law, leaf: conditionals(law, Given(node.leaves, states, leaf))
        laws = jax.vmap(of_leaf, out_axes=1)(leaf_laws, jnp.arange(len(node.columns)))
        marks = None if marks is None else node.marks_of_leaves(marks)

        def in_state(laws: Lattice) -> Array:
            if read is read_mgfs:
                factors = jax.vmap(partial(mgfs_less_one, size=self.size))(laws.survival)
            else:
                mark = None if marks is None else jnp.ones(())
                factors = jax.vmap(lambda law: read(law, mark))(in_blocks(laws, marks, self.size))
            return (1 + factors).prod(axis=0)

        return jax.vmap(in_state)(laws)

    def _cost(self) -> int:
        return 128 * self.laws.survival.shape[1]  # all of a node's leaves are held at once

    def _rounded_up(self) -> _JoinedForm:
        return self


def lattice_levels(law: Lattice) -> LogTails:
    at_zero = jnp.repeat(law.atoms[:1], AT_ZERO)
    # Where an FFT has left only noise, its slope is out of all proportion to the tail.
    survival = jnp.where(law.survival < _FAINT, lax.stop_gradient(law.survival), law.survival)
    return LogTails.of(jnp.append(at_zero, 1 - survival), jnp.append(1 - at_zero, survival))


def conditional_transforms(law: Lattice, given: Given, read: Reader, mark: Array | None) -> Array:
    """E[z**X] in each of some states."""
    return 1 + jax.vmap(lambda law: read(law, mark))(conditionals(law, given))


def conditionals(law: Lattice, given: Given) -> Lattice:
    """`law` in each of some states, for a leaf whose levels are `lattice_levels(law)`."""
    return jax.vmap(partial(conditional, law))(given(AT_ZERO, len(law.survival)), given(0, 1))


def conditional(law: Lattice, survival: Array, past_zero: Array) -> Lattice:
    """`law` in one state. Atoms above zero, and drifts, keep their share of each point's mass."""
    masses = jnp.where(law.masses() > 1e-60, law.masses(), 0)  # a second derivative has its cube
    weights = ratio(-jnp.diff(survival, prepend=1.0), masses)
    atoms = jnp.concatenate([1 - past_zero, (law.atoms * weights[: len(law.atoms)])[1:]])
    drift = drift_of(weights, law.drift)
    marked = law.marked and jax.tree.map(lambda x: x * weights, law.marked)
    return Lattice(law.step, survival, law.excess, atoms, law.exact, drift, marked)


@final
class JoinedCounts(Costly):
    """Counts under a copula, each listed from its `first` value on, for as many as it `needs`."""

    first: Array
    needs: Array
    means: Array
    mixture: Mixture
    error: Array
    room: int = eqx.field(static=True, default=ListedCounts.size)

    @staticmethod
    def of(lines: Stacks[ExactLoss], copula: Copula) -> "JoinedCounts":
        listed, means = lines.collect(lambda line, _: (ListedCounts.of(line), line._mean()), True)
        mixture = copula._mixture(Query(listed.levels, DEPTH))
        error = jnp.maximum(mixture.error, listed.error.max())
        return JoinedCounts(listed.first, listed.needs, means, mixture, error)

    def trimmed(self) -> Self:
        return replace(self, mixture=self.mixture.trimmed(), room=ListedCounts.room_for(self.needs))

    def _means(self) -> Array:
        return self.means

    def _joint_pgf1p(self, w: Array) -> Array:
        return self._pgf_at(lambda column: w[column])

    def _pgf1p(self, w: Array) -> Array:
        return self._pgf_at(lambda _: w)

    def _marked_pgf1p(self, w: Array, slope: Array, marks: Array) -> Array:
        return self._pgf_at(lambda column: w + marks[column] * slope)

    def _pgf_at(self, w_of: Callable[[Array], Array]) -> Array:
        def term(column: Array, given: Given) -> Array:
            log_z = log_one_plus(w_of(column))
            powers = elementary.exp(np.arange(_BLOCK)[:, None] * log_z)

            def add_block(total: Array, block: Array) -> Array:
                masses = -jnp.diff(given(block * _BLOCK, _BLOCK + 1))
                shift = elementary.exp((self.first[column] + block * _BLOCK) * log_z)
                return total + real_times(masses, powers) * shift

            zeros = jnp.zeros((len(given(0, 1)), len(log_z)), log_z.dtype)
            return fold_needed(
                add_block, zeros, jnp.arange(0, self.room, _BLOCK) < self.needs[column]
            )

        # The powers cost as much as 64 states do, so they are shared among as many as fit.
        w = jax.eval_shape(w_of, 0)
        product = lambda node, states: node.product(
            lambda leaf, given: term(node.columns[leaf], given), states
        )
        average = Average.of(self.mixture, product, len(w) // 16, not jnp.iscomplexobj(w))
        return average.mean(self.mixture)

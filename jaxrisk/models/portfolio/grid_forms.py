"""Lines under a copula, on a grid. In each state of the copula's mixture they are independent.

So the total's transform is the mean, over the states, of the product of the lines' conditional
transforms (Cossette, Marceau, Mtalai and Veilleux 2018).
"""

import math
from collections.abc import Callable
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.base import Copula
from jaxrisk.copulas.frailty.leaves import Given
from jaxrisk.copulas.frailty.mixture import Mixture
from jaxrisk.distributions.counts.base import Count, log_one_plus
from jaxrisk.distributions.loss import Loss
from jaxrisk.lattice.discretization import Rule
from jaxrisk.lattice.form import Approximate, Costly, GridForm, Lattice, Reader
from jaxrisk.lattice.tabulate import as_lattice
from jaxrisk.models.margins import ListedCounts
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
    lines: Stacks[Loss], copula: Copula, step: Array, size: int, rule: Rule
) -> GridForm:
    are_short = size <= 256 and all(isinstance(group, Count) for group in lines.groups)
    rounded = lines.map(lambda line: as_lattice(line, step, size, rule), at_once=are_short)
    kinds = [law for law, _ in rounded.groups]
    laws, errors = rounded.collect(lambda pair, _: (pair[0].widened(kinds), pair[1]))
    mixture = copula._mixture(jax.vmap(lattice_levels)(laws), DEPTH)
    return Approximate(_JoinedForm(laws, mixture), jnp.maximum(mixture.error, errors.max()))


@final
class _JoinedForm(GridForm, Costly):
    """`laws` is a stack of lattices, one for each line."""

    laws: Lattice
    mixture: Mixture

    def transform(self, read: Reader, marks: Array | None) -> Array:
        bound = is_bound(read, jax.tree.map(lambda leaf: leaf[0], self.laws))
        form = self._rounded_up() if bound else self

        def term(column: Array, given: Given) -> Array:
            law = jax.tree.map(lambda leaf: leaf[column], form.laws)
            return conditional_transforms(
                law, given, read, None if marks is None else marks[column]
            )

        return form.mixture.average(term, form.laws.survival.shape[1], bound)

    def trimmed(self) -> GridForm:
        return _JoinedForm(self.laws, self.mixture.trimmed())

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
        return _JoinedForm(laws, self.mixture.at_levels(pick))

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        return jax.vmap(read)(self.laws)


def lattice_levels(law: Lattice) -> LogTails:
    at_zero = jnp.repeat(law.atoms[:1], AT_ZERO)
    # Where an FFT has left only noise, its slope is out of all proportion to the tail.
    survival = jnp.where(law.survival < _FAINT, lax.stop_gradient(law.survival), law.survival)
    return LogTails.of(jnp.append(at_zero, 1 - survival), jnp.append(1 - at_zero, survival))


def is_bound(read: Reader, law: Lattice) -> bool:
    """Only Chernoff's bound reads at real points."""
    return not jnp.iscomplexobj(jax.eval_shape(read, law, None))


def conditional_transforms(law: Lattice, given: Given, read: Reader, mark: Array | None) -> Array:
    """E[z**X] in each of some states, for a leaf whose levels are `lattice_levels(law)`."""
    survival, past_zero = given(AT_ZERO, len(law.survival)), given(0, 1)
    return 1 + jax.vmap(lambda *x: read(conditional(law, *x), mark))(survival, past_zero)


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

    @staticmethod
    def of(lines: Stacks[Loss], copula: Copula) -> "JoinedCounts":
        listed, means = lines.collect(lambda line, _: (ListedCounts.of(line), line._mean()), True)
        mixture = copula._mixture(listed.levels, DEPTH)
        error = jnp.maximum(mixture.error, listed.error.max())
        return JoinedCounts(listed.first, listed.needs, means, mixture, error)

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
                add_block, zeros, jnp.arange(0, ListedCounts.size, _BLOCK) < self.needs[column]
            )

        # The powers cost as much as 64 states do, so they are shared among as many as fit.
        w = jax.eval_shape(w_of, 0)
        return self.mixture.average(term, len(w) // 16, not jnp.iscomplexobj(w))

"""Lines under a copula, on a grid. In each state of the copula's mixture they are independent."""

from collections.abc import Callable
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.base import Copula
from jaxrisk.copulas.mixture import Given, Mixture
from jaxrisk.distributions.count_base import log_one_plus
from jaxrisk.distributions.loss import Loss
from jaxrisk.lattice.form import Approximate, Costly, GridForm, Lattice, Reader
from jaxrisk.lattice.rounding import Rule
from jaxrisk.lattice.tabulate import as_lattice
from jaxrisk.models.margins import margin_of
from jaxrisk.numerics import kernels
from jaxrisk.numerics.arithmetic import ratio, real_times
from jaxrisk.numerics.batching import Stacks, fold_needed
from jaxrisk.numerics.logspace import Level

_DEPTH = 32.0
_AT_ZERO = 16  # the level of a line's atom at zero comes first, repeated to keep loops even
_COUNTS = 2**14
_BLOCK = 64
_RAREST = 1e-17


def joined_form(
    lines: Stacks[Loss], copula: Copula, step: Array, size: int, rule: Rule
) -> GridForm:
    rounded = lines.map(lambda line: as_lattice(line, step, size, rule))
    atoms = max(law.atoms.shape[-1] for law, _ in rounded.groups)
    drifts = any(law.drift is not None for law, _ in rounded.groups)

    def alike(law: Lattice) -> Lattice:
        drift = jnp.zeros(size) if drifts and law.drift is None else law.drift
        padded = jnp.pad(law.atoms, (0, atoms - len(law.atoms)))
        return Lattice(law.step, law.survival, law.excess, padded, law.exact, drift)

    laws, errors = rounded.collect(lambda pair, _: (alike(pair[0]), pair[1]))
    at_zero = jnp.repeat(laws.atoms[:, :1], _AT_ZERO, axis=1)
    levels = Level.of(
        jnp.hstack([at_zero, 1 - laws.survival]), jnp.hstack([1 - at_zero, laws.survival])
    )
    mixture = copula._mixture(levels, _DEPTH)
    return Approximate(_JoinedForm(laws, mixture), jnp.maximum(mixture.error, errors.max()))


@final
class _JoinedForm(GridForm, Costly):
    """`laws` is a stack of lattices, one for each line."""

    laws: Lattice
    mixture: Mixture

    def transform(self, read: Reader, marks: Array | None) -> Array:
        def term(column: Array, given: Given) -> Array:
            law = jax.tree.map(lambda leaf: leaf[column], self.laws)
            mark = None if marks is None else marks[column]
            survival, past_zero = given(_AT_ZERO, len(law.survival)), given(0, 1)
            return 1 + jax.vmap(lambda *x: read(_conditional(law, *x), mark))(survival, past_zero)

        first = jax.tree.map(lambda leaf: leaf[0], self.laws)
        # Only Chernoff's bound reads at real points.
        is_bound = not jnp.iscomplexobj(jax.eval_shape(read, first, None))
        return self.mixture.average(term, len(first.survival), is_bound)

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        return jax.vmap(read)(self.laws)


def _conditional(law: Lattice, survival: Array, past_zero: Array) -> Lattice:
    """`law` in one state. Atoms above zero, and drifts, keep their share of each point's mass."""
    weights = ratio(
        -jnp.diff(survival, prepend=1.0), jnp.where(law.masses() > 1e-140, law.masses(), 0)
    )
    atoms = jnp.concatenate([1 - past_zero, (law.atoms * weights[: len(law.atoms)])[1:]])
    drift = None if law.drift is None else law.drift * lax.stop_gradient(weights)
    return Lattice(law.step, survival, law.excess, atoms, law.exact, drift)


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
        def listed(line: Loss, _: Array) -> tuple[Array, Array, Any]:
            law = margin_of(line)
            first = lax.stop_gradient(law)._quantile(jnp.full(1, _RAREST), jnp.ones(1))
            first = jnp.floor(lax.stop_gradient(first[0]))
            return first, line._mean(), law._split(first - 0.5 + jnp.arange(_COUNTS + _BLOCK))

        first, means, split = lines.collect(listed, in_turn=True)
        mixture = copula._mixture(Level.of(split.cdf, split.sf), _DEPTH)
        needs = jnp.minimum((split.sf > _RAREST).sum(axis=1), _COUNTS)
        error = jnp.maximum(mixture.error, split.sf[:, _COUNTS].max())
        return JoinedCounts(first, needs, means, mixture, lax.stop_gradient(error))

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
            powers = kernels.exp(np.arange(_BLOCK)[:, None] * log_z)

            def add_block(total: Array, block: Array) -> Array:
                masses = -jnp.diff(given(block * _BLOCK, _BLOCK + 1))
                shift = kernels.exp((self.first[column] + block * _BLOCK) * log_z)
                return total + real_times(masses, powers) * shift

            zeros = jnp.zeros((len(given(0, 1)), len(log_z)), log_z.dtype)
            return fold_needed(add_block, zeros, np.arange(0, _COUNTS, _BLOCK) < self.needs[column])

        # The powers cost as much as 64 states do, so they are shared among as many as fit.
        w = jax.eval_shape(w_of, 0)
        return self.mixture.average(term, len(w) // 16, not jnp.iscomplexobj(w))

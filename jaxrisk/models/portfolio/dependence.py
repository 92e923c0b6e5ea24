"""How a portfolio's lines are joined: independently, or by a copula."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.copulas.base import Copula
from jaxrisk.distributions.importance_sampling import TailSampler
from jaxrisk.distributions.loss import NO_CLOSED_FORM, Loss, Sampler
from jaxrisk.distributions.tables.discrete import stacked
from jaxrisk.lattice.discretization import Rule, on_grid
from jaxrisk.lattice.form import GridForm, Lattice, Reader
from jaxrisk.lattice.recursions import convolve
from jaxrisk.models.portfolio import sampling
from jaxrisk.models.portfolio.grid_forms import JoinedCounts, joined_form
from jaxrisk.models.portfolio.layout import Census
from jaxrisk.models.portfolio.moments import JoinedMoments
from jaxrisk.numerics.accuracy import NO_DOUBT
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.tracing import nan_where


class Dependence(eqx.Module):
    """Lines, with what depends on how they are joined. Its doubts are besides the lines' own."""

    lines: tuple[Loss, ...]

    @staticmethod
    def of(
        lines: tuple[Loss, ...], copula: Copula | None, moments: JoinedMoments | None
    ) -> "Dependence":
        return Independence(lines) if copula is None else CopulaDependence(lines, copula, moments)

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def tables(self) -> JoinedMoments | None:
        """What `cov`, `cgf` and their doubts would each have to build."""

    @abstractmethod
    def cov(self) -> Array: ...

    @abstractmethod
    def cgf(self, t: Array) -> Array: ...

    @abstractmethod
    def third_cumulant(self, by_cgf: Callable[[], Array]) -> Array: ...

    @abstractmethod
    def doubt_of_cov(self) -> Any: ...

    @abstractmethod
    def doubt_of_cgf(self, t: Array) -> Any: ...

    @abstractmethod
    def census(self) -> Census | None:
        """None if a grid costs too little to be worth planning for."""

    @abstractmethod
    def with_claims(self, change: Callable[[Loss], Loss]) -> list[Loss]: ...

    @abstractmethod
    def for_pgf(self, portfolio: Any) -> tuple[Any, Array | None]:
        """See `CountVector._for_pgf`."""

    @abstractmethod
    def pgf1p(self, w: Array) -> Array: ...

    @abstractmethod
    def on_grid(self, step: Array, size: int, rule: Rule) -> GridForm: ...

    @abstractmethod
    def sampler(self) -> Sampler: ...

    @abstractmethod
    def tail_sampler(self) -> TailSampler: ...

    @abstractmethod
    def draws_per_path(self) -> Array: ...


@final
class Independence(Dependence):
    def describe(self) -> str:
        return "independent"

    def tables(self) -> None:
        return None

    def cov(self) -> Array:
        return jnp.diag(stacked(self.lines).collect(lambda line, _: line._var()))

    def cgf(self, t: Array) -> Array:
        return stacked(self.lines).collect(lambda line, i: line._cgf(t[i])).sum()

    def third_cumulant(self, by_cgf: Callable[[], Array]) -> Array:
        return stacked(self.lines).collect(lambda line, _: line._third_cumulant(), True).sum()

    def doubt_of_cov(self) -> Any:
        return NO_DOUBT

    def doubt_of_cgf(self, t: Array) -> Any:
        return NO_DOUBT

    def census(self) -> None:
        return None

    def with_claims(self, change: Callable[[Loss], Loss]) -> list[Loss]:
        return [line._with_claims(change) for line in self.lines]

    def for_pgf(self, portfolio: Any) -> tuple[Any, None]:
        return portfolio, None

    def pgf1p(self, w: Array) -> Array:
        times_line = lambda product, line, i: product * line._pgf1p(w[i])
        return stacked(self.lines).fold(times_line, jnp.ones_like(w[0]))

    def on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        return _IndependentForm(stacked(self.lines).map(lambda x: on_grid(x, step, size, rule)))

    def sampler(self) -> Sampler:
        return Partial(sampling.draw_independent, stacked(self.lines).map(lambda x: x._sampler()))

    def tail_sampler(self) -> TailSampler:
        samplers = stacked(self.lines).map(lambda line: line._tail_sampler())
        return Partial(sampling.propose_independent, samplers)

    def draws_per_path(self) -> Array:
        return stacked(self.lines).collect(lambda line, _: line._draws_per_path()).sum()


@final
class CopulaDependence(Dependence):
    copula: Copula
    moments: JoinedMoments | None

    def describe(self) -> str:
        return f"under {self.copula!r}"

    def tables(self) -> JoinedMoments:
        return self.moments or JoinedMoments.of(self.lines, self.copula)

    def cov(self) -> Array:
        return self.tables().cov

    def cgf(self, t: Array) -> Array:
        return self.tables().cgf(t)

    def third_cumulant(self, by_cgf: Callable[[], Array]) -> Array:
        return by_cgf()

    def doubt_of_cov(self) -> Any:
        return self.tables().doubt_of_cov

    def doubt_of_cgf(self, t: Array) -> Any:
        tables, t = lax.stop_gradient((self.tables(), t))
        return tables.doubt_of_cgf(jnp.full(len(self.lines), t))

    def census(self) -> Census | None:
        return Census.of(self.lines, self.copula)

    def with_claims(self, change: Callable[[Loss], Loss]) -> list[Loss]:
        raise ValueError(f"a copula joins these lines, so {NO_CLOSED_FORM}")

    def for_pgf(self, portfolio: Any) -> tuple[JoinedCounts, Array]:
        counts = JoinedCounts.of(stacked(self.lines), self.copula)
        return counts, counts.error

    def pgf1p(self, w: Array) -> Array:
        counts, error = self.for_pgf(None)
        return nan_where(error > 1e-6, counts._joint_pgf1p(w))

    def on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        return joined_form(stacked(self.lines), self.copula, step, size, rule)

    def sampler(self) -> Sampler:
        return Partial(sampling.draw_joined, self._for_draws())

    def tail_sampler(self) -> TailSampler:
        return Partial(sampling.propose_joined, self._for_draws())

    def _for_draws(self) -> sampling.Joined:
        return sampling.Joined.of(self.copula, stacked(self.lines))

    def draws_per_path(self) -> Array:
        return jnp.asarray(4.0 * len(self.lines))


@final
class _IndependentForm(GridForm):
    lines: Stacks[GridForm]

    def transform(self, read: Reader, marks: Array | None) -> Array:
        def times_line(product: Array, line: GridForm, i: Array) -> Array:
            return product * line.total_transform(read, None if marks is None else marks[i])

        points = jax.eval_shape(lambda line: line.total_transform(read, None), self.lines.first())
        return self.lines.fold(times_line, jnp.ones(points.shape, points.dtype))

    def cgf(self, read: Reader) -> Array:
        return self.lines.collect(lambda line, _: line.cgf(read)).sum(axis=0)

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        return self.lines.collect(lambda line, _: line.line_sums(read).sum())

    def recurse(self) -> Array:
        size = self.lattices()[0].survival.shape[-1]
        nothing = jnp.zeros(size).at[0].set(1.0)
        return self.lines.fold(lambda total, line, _: convolve(total, line.recurse()), nothing)

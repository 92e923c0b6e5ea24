"""A law that draws from one of several others."""

import inspect
import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import partial, singledispatch
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.distributions.base import Distribution, Quantiles, Split, WithAtoms
from jaxrisk.distributions.counts.base import Countable
from jaxrisk.distributions.derived.base import Composite
from jaxrisk.distributions.derived.segments import Atoms, Parts, as_part, parts_of
from jaxrisk.distributions.inversion import AtomQuantiles, search_quantile
from jaxrisk.distributions.loss import Loss, Sampler
from jaxrisk.distributions.polynomial_inverse import PolynomialInverse
from jaxrisk.distributions.printable import with_fields
from jaxrisk.distributions.scores import scored
from jaxrisk.distributions.tables.discrete import stacked
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.arithmetic import ratio, times
from jaxrisk.numerics.checks import NON_NEGATIVE, Numbers, as_probabilities
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.random.alias_method import AliasTable
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.logspace import (
    LOG_ZERO,
    LogTails,
    log_of_chance,
    log_of_gap,
    logaddexp,
)
from jaxrisk.numerics.special.saddle_point import log_mean_exp
from jaxrisk.programs import on_device


def as_weights(weights: Numbers, components: int) -> Array:
    checked = on_device(as_probabilities("Mixture's weights", weights))
    if len(checked) != components:
        raise ValueError(f"Mixture has {components} components but {len(checked)} weights")
    return checked


@singledispatch
def of_models(first: Loss, components: Sequence[Loss], weights: Numbers) -> Loss:
    """The mixture of models registers itself here."""
    raise NotImplementedError


class _OrOfModels(type(Composite)):
    """With a model among its components, a `Mixture` is a model and has no law of its own."""

    def __call__(cls, *args: object, **named: object) -> Any:
        given = inspect.signature(cls.__init__).bind(None, *args, **named).arguments
        components, weights = given["components"], given["weights"]
        for x in components if isinstance(components, list | tuple) else ():
            if isinstance(x, Loss) and not isinstance(x, Distribution):
                return of_models(x, components, weights)
        return super().__call__(components, weights)


@final
class Mixture(Composite, Countable, metaclass=_OrOfModels):
    """The law that is each of `components` with its entry of `weights`.

    cdf(x) is the sum of weights[i] components[i].cdf(x).

    A mixture of counts is a count. A mixture of models that have the same lines is a model, whose
    path takes all its lines and claims from one component.

    >>> from jaxrisk import Discrete, Exponential, Mixture
    >>> print(Mixture([Discrete([0], [1]), Exponential(0.1)], [0.75, 0.25]).mean())
    2.5
    """

    components: tuple[Distribution, ...]
    weights: Array = eqx.field(metadata={"chance": NON_NEGATIVE})

    def __init__(self, components: Sequence[Loss], weights: Numbers) -> None:
        if not isinstance(components, list | tuple):
            raise TypeError(f"Mixture's components must be a list, got {components!r:.80}")
        self.components = tuple(
            as_part(f"Mixture's component {i}", x) for i, x in enumerate(components)
        )
        self.weights = as_weights(weights, len(components))

    def _stacks(self) -> Stacks[Any]:
        return stacked(self.components)

    def _each(self, method: str, *args: Array) -> Array:
        return self._stacks().collect(lambda law, _: getattr(law, method)(*args))

    def _mixed(self, read: Callable[[Any], Any]) -> Any:
        """The weighted sum of what is read of each component, one at a time."""
        term = lambda law, weight: jax.tree.map(partial(times, weight), read(law))
        return self._stacks().summed(term, self.weights)

    def _split_inside(self, x: Array) -> Split:
        return self._mixed(lambda law: law._split(x))

    def _log_mixed(self, read: Callable[[Distribution], Array]) -> Array:
        """`_mixed` in logs, which go on where the terms underflow."""

        def add(total: Array, law: Distribution, i: Array) -> Array:
            return logaddexp(total, jnp.maximum(read(law), LOG_ZERO) + log_of_gap(self.weights[i]))

        like = jax.eval_shape(read, self._stacks().first())
        total = self._stacks().fold(jax.checkpoint(add), jnp.full(like.shape, LOG_ZERO))
        return jnp.where(total < LOG_ZERO / 2, -jnp.inf, total)

    def _pmf(self, x: Array) -> Array:
        return self._mixed(lambda law: law._atom_at(x))

    def _logpmf(self, x: Array) -> Array:
        return self._log_mixed(lambda law: _log_mass(law, x))

    def _log_tails(self, x: Array) -> LogTails:
        return LogTails(*self._log_mixed(lambda law: jnp.stack(law._log_tails(x))))

    def _parts_of_law(self) -> Parts:
        weighted = lambda law, i: parts_of(law).weighted(self.weights[i])
        stacks = self._stacks().numbered()
        return Parts.joined(*(Parts.of_stack(weighted, *stack) for stack in stacks))

    def _mean(self) -> Array:
        return times(self.weights, self._each("_mean")).sum()

    def _moment(self, k: Array) -> Array:
        return times(self.weights, self._each("_moment", k)).sum()

    def _var(self) -> Array:
        means = jnp.where(self._each("_var") < jnp.inf, self._each("_mean"), 0.0)
        return times(self.weights, self._each("_var") + (means - self.weights @ means) ** 2).sum()

    def _cgf(self, t: Array) -> Figure:
        cgfs = self._stacks().collect(lambda law, _: law._cgf(t))
        return cgfs.map(lambda x: log_mean_exp(self.weights, jnp.where(self.weights > 0, x, 0.0)))

    def _tail_index(self) -> Array:
        return jnp.where(self.weights > 0, self._each("_tail_index"), jnp.inf).min()

    def _mgf(self, w: Array) -> Array:
        return self._mixed(lambda law: law._mgf(w))

    def _pgf1p(self, w: Array) -> Array:
        return self._mixed(lambda law: law._pgf1p(w))

    def _with_components(self, components: Iterable[Distribution]) -> "Mixture":
        return with_fields(self, components=tuple(components))

    def _as_count(self) -> "Mixture":
        counts = [law for law in self.components if isinstance(law, Countable)]
        if len(counts) < len(self.components):
            raise TypeError(
                f"a Mixture is a count only if all its components are, got {self!r:.200}"
            )
        return self._with_components(law._as_count() for law in counts)

    def _exposed(self, exposure: Array) -> "Mixture":
        """Only a likelihood sees this, so its components can stay stacked."""
        return with_fields(self, components=self._stacks().map(lambda law: law._exposed(exposure)))

    def _scaled(self, c: Array) -> "Mixture":
        return self._with_components(law._scaled(c) for law in self.components)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        used, ends = self.weights > 0, jnp.array([0.0, 1.0])
        lowest, highest = lax.stop_gradient(self)._each("_quantile", ends, 1 - ends).T
        edge = jnp.where(
            upper > 0, jnp.where(used, lowest, jnp.inf).min(), jnp.where(used, highest, 0.0).max()
        )
        values, probs = Atoms.of(self._parts_of_law().atoms, (jnp.inf, 0.0))
        atoms = jnp.sort(jnp.where(probs > 0, values, jnp.inf))
        inside = search_quantile(self, atoms, lower, upper)
        return jnp.where((lower > 0) & (upper > 0), inside, edge)

    def _for_quantiles(self) -> Quantiles:
        """Components that are all atoms are set apart. What is left is often a single law."""
        is_smooth = np.zeros(len(self.components), bool)
        for laws, positions in zip(self._stacks().groups, self._stacks().positions, strict=True):
            is_smooth[list(positions)] = bool(jax.eval_shape(jax.vmap(parts_of), laws).segments)
        if is_smooth.all():
            return PolynomialInverse.of(self, self._parts_of_law().corners())
        values, probs = self._only(~is_smooth, 1.0)._parts_of_law().atoms
        order, weight = jnp.argsort(values), self.weights @ is_smooth
        rest: Any = self._only(is_smooth, weight) if is_smooth.any() else None
        rest = rest.components[0] if is_smooth.sum() == 1 else rest
        return AtomQuantiles.of(values[order], probs[order], weight, rest)

    def _only(self, kept: np.ndarray, weight: Array | float) -> "Mixture":
        """These components, with their weights over `weight`."""
        components = tuple(itertools.compress(self.components, kept))
        weights = ratio(self.weights[np.flatnonzero(kept)], weight, 1 / len(components))
        return with_fields(self, components=components, weights=weights)

    @scored
    def _sampler(self) -> Sampler:
        table = AliasTable.of(self.weights)
        return Partial(_draw_mixed, table, self._stacks().map(lambda law: law._sampler()))


def _log_mass(law: Distribution, x: Array) -> Array:
    return law._logpmf(x) if isinstance(law, WithAtoms) else log_of_chance(law._atom_at(x))


def _draw_mixed(table: AliasTable, samplers: Stacks[Sampler], stream: Stream, n: int) -> Array:
    chosen = table.draw(stream.branch(0), n)
    fill = lambda draws, sampler, i: jnp.where(chosen == i, sampler(stream.branch(1 + i), n), draws)
    return samplers.fold(fill, jnp.zeros(n))

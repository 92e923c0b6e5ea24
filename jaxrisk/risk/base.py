"""How a measure meets its subject: a distribution, a table, a model or a sample."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.loss import Loss
from jaxrisk.distributions.moments import Moments, Reading
from jaxrisk.distributions.printable import Printable
from jaxrisk.losses.base import Losses
from jaxrisk.models.base import Model, WeightedTotal, require_line_moments
from jaxrisk.numerics.accuracy import Figure, warn_if_doubtful
from jaxrisk.numerics.checks import Numbers, as_sample
from jaxrisk.numerics.tracing import holds_nan, known, nan_where, tracing_users
from jaxrisk.programs import stage

AnyMeasure = Callable[[Any], Array]
"""A `Measure`, or a user's own function of `Losses`, written in JAX."""


class Measure(Printable):
    """A number that sums up a random loss. Call it on a distribution, `Losses` or a sample.

    >>> from jaxrisk import Measure, TVaR
    >>> print(isinstance(TVaR(0.5), Measure), TVaR(0.5)([1, 2, 3, 4]))
    True 3.5
    """

    _reading: ClassVar[Reading] = "law"
    _is_homogeneous: ClassVar[bool] = True
    _falls: ClassVar[bool] = False  # as its parameter rises

    def __call__(self, losses: Loss | Numbers) -> Array:
        law = needed_by(self, subject_of(self, losses))
        return warn_if_doubtful(*_evaluate(self._solved_for(losses), law))

    def __hash__(self) -> int:
        """Equinox compares modules by value, but cannot hash their arrays."""
        numbers = (known(x) for x in jax.tree.leaves(self) if isinstance(x, Array))
        return hash((type(self), *(tuple(np.ravel(x).tolist()) for x in numbers if x is not None)))

    @abstractmethod
    def _evaluate(self, law: Any) -> Figure:
        """The measure of a law."""

    def _solved_for(self, losses: Loss | Numbers) -> "Measure":
        """This measure of those losses alone, with the result of any search that it needs."""
        return self

    def _tail_order(self) -> Array | float:
        """The power of a huge loss by which it moves the measure's estimate."""
        return 1.0

    def _nudged(self, noise: Array) -> "Measure":
        """This measure, moved as far as that much `noise` in the probabilities could move it."""
        return self


@stage(runs="looped")
def _evaluate(measure: Measure, law: Moments) -> tuple[Array, Array]:
    value, doubt = measure._evaluate(law)
    return nan_where(holds_nan((measure, law)), value), jnp.asarray(doubt)


def evaluate(measure: AnyMeasure, law: Moments) -> Figure:
    """A measure's figure, inside a compiled program that differentiates it."""
    if isinstance(measure, Measure):
        value, doubt = measure._evaluate(law)
        return Figure(one_number(value), doubt)
    with tracing_users("a measure of your own"):
        return Figure(one_number(jnp.asarray(measure(law), float)))


def one_number(value: Array) -> Array:
    """A measure's value or its level, where there must be just one."""
    if shape := jnp.asarray(value).shape:
        raise ValueError(
            f"the measure must give one number, got shape {shape}; use a separate measure for "
            "each level or figure"
        )
    return value


def check_measure(measure: object) -> None:
    if isinstance(measure, type) or not callable(measure):
        raise TypeError(f"measure must be a risk measure such as TVaR(0.99), got {measure!r:.80}")


def subject_of(measure: AnyMeasure, x: object) -> Moments:
    """The law that `measure` is to be taken of."""
    check_measure(measure)
    if isinstance(x, Distribution | WeightedTotal):
        return x
    if not isinstance(x, Model):
        return Losses.from_sample(as_sample(x))
    if isinstance(measure, Measure) and measure._reading == "law":
        raise TypeError(
            f"{type(measure).__name__} needs the law of the model's total; "
            "call it on aggregate(model) or simulate(model, key, paths)"
        )
    for_means = isinstance(measure, Measure) and measure._reading == "mean"
    return WeightedTotal.of(require_line_moments(x, for_means))


def needed_by(measure: AnyMeasure, law: Moments) -> Any:
    """As much of `law` as the measure reads."""
    return law._reduced(measure._reading) if isinstance(measure, Measure) else law


def solved_for(measure: AnyMeasure, losses: Loss | Numbers) -> AnyMeasure:
    return measure._solved_for(losses) if isinstance(measure, Measure) else measure


def capital(measure: AnyMeasure, losses: Loss | Numbers) -> Array:
    """The measure less the mean: what must be held on top of the expected loss.

    >>> from jaxrisk import Exponential, TVaR, capital
    >>> print(f"{capital(TVaR(0.99), Exponential(1)):.4f}")
    4.6052
    """
    law = subject_of(measure, losses)
    return _less(measure(law), law.mean())


_less = stage(lambda value, mean: jnp.where(jnp.isinf(value), value, value - mean))

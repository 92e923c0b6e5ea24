"""The total of gamma and mixed-Erlang claims, which is a mixture of gamma laws.

Gamma laws of one rate add their shapes. So the same model, with each claim replaced by its shape,
has a discrete total whose law gives the weights of the mixture.
"""

from collections.abc import Callable
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.base import DistortionFunction, Distribution
from jaxrisk.distributions.capability import require
from jaxrisk.distributions.counts.classical import NegativeBinomial
from jaxrisk.distributions.derived.scaled import OfAModel
from jaxrisk.distributions.loss import ExactLoss, Loss, as_loss, map_claims
from jaxrisk.distributions.severities.classical import Exponential, Gamma
from jaxrisk.distributions.severities.mixed_erlang import GammaMixture, MixedErlang
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.lattice.discretization import on_grid
from jaxrisk.lattice.tail_masses import DEPTH, Extent, tail_masses
from jaxrisk.models.compound.model import Compound
from jaxrisk.models.portfolio.model import Portfolio
from jaxrisk.numerics.accuracy import Doubt, Figure, worst
from jaxrisk.numerics.loops.chunking import in_chunks
from jaxrisk.numerics.loops.padding import power_of_four
from jaxrisk.numerics.sums import sums_from
from jaxrisk.numerics.tracing import (
    first_order_only,
    holds_nan,
    known,
    nan_where,
    refuse,
    refuse_gradient,
    value_of,
)
from jaxrisk.programs import stage

MAX_SIZE = 2**23
_TRACED_SIZE, _TRACED_TERMS = 2**18, 2**15
_MOST_PARTS = 1000
_TOLERANCE = 1e-7
_NO_CLOSED_FORM = "the model has no closed form; use aggregate"


def closed_form(model: Loss) -> Distribution:
    """The law of a model's total with no grid, for gamma, exponential or mixed-Erlang claims.

    The counts may be of any kind, and may depend on each other. Claims of several laws may differ
    in rate. Their shapes must be multiples of one number, as 0.5 and 1.25 are.

    >>> from jaxrisk import Compound, Gamma, Poisson, TVaR, closed_form
    >>> total = closed_form(Compound(Poisson(3), Gamma(2, 0.1)))
    >>> print(f"{TVaR(0.99)(total):.4f}")
    211.2044
    """
    model = require(as_loss("model", model), ExactLoss)
    shapes, rate, step = _in_shapes(model)
    extent = _extent(shapes, step)
    ends = known(jnp.stack([extent.low, extent.high]) / step)
    if ends is None:
        return _mixture(model, shapes, rate, step, extent, _TRACED_SIZE, _TRACED_TERMS)
    if not ends[1] < MAX_SIZE:
        raise ValueError(
            f"the closed form would need {ends[1]:.3g} gamma terms, more than {MAX_SIZE:,}; "
            "use aggregate"
        )
    size = min(power_of_four(int(ends[1]) + 2, 1024), MAX_SIZE)
    terms = min(max(2 ** int(ends[1] - ends[0] + 2).bit_length(), 1024), size)
    return _mixture(model, shapes, rate, step, extent, size, terms)


_extent = stage(Extent.of)


def _in_shapes(model: Loss) -> tuple[Loss, Array, Array]:
    """The model of the total shape at one common rate; that rate; and the step between shapes."""
    claims: list[Any] = []
    _with_each_claim(model, lambda claim: claims.append(_as_gamma(claim)) or claim)
    if len(claims) == 1:
        (claim,) = claims
        step = claim.shape if isinstance(claim, Gamma) else jnp.ones(())
        return _with_each_claim(model, lambda _: _shape_of(claim)), claim.rate, step
    rates = jnp.stack([claim.rate for claim in claims])
    shapes = lax.stop_gradient(jnp.stack([getattr(claim, "shape", 1.0) for claim in claims]))
    rate, step = lax.stop_gradient(rates.max()), _common_step(jnp.append(shapes, 1.0))
    if not known(jnp.isnan(step)):
        return _with_each_claim(model, lambda claim: _shape_at(_as_gamma(claim), rate)), rate, step
    # A change of rate adds whole phases, which these shapes leave no place for.
    step = _common_step(shapes)
    refuse(
        jnp.isnan(step) | (rates.min() < rate),
        lambda _: (
            f"the shapes {np.unique(value_of(shapes))} of these claims are not multiples "
            f"of one number{', with 1' if known(rates.min() < rate) else ''}, so {_NO_CLOSED_FORM}"
        ),
    )
    rate = refuse_gradient(rates, "these shapes have a closed form only at equal rates")[0]
    return _with_each_claim(model, lambda claim: _shape_of(_as_gamma(claim), False)), rate, step


def _with_each_claim(loss: Loss, change: Callable[[Loss], Loss]) -> Loss:
    """A sum of independent claims, to any depth, with `change` made to the law of each."""
    if isinstance(loss, Distribution):
        return change(loss)
    if isinstance(loss, Compound):
        return map_claims(loss, lambda claim, _: _with_each_claim(claim, change))
    if not isinstance(loss, Portfolio):
        kind = type(loss).__name__
        raise ValueError(f"a {kind} is no sum of independent claims, so {_NO_CLOSED_FORM}")
    if loss.copula:
        raise ValueError(f"a copula joins these lines, so {_NO_CLOSED_FORM}")
    return loss._with_components([_with_each_claim(line, change) for line in loss.components])


def _as_gamma(claim: Loss) -> Gamma | MixedErlang:
    if isinstance(claim, Exponential):
        return Gamma(1, claim.rate)
    if not isinstance(claim, Gamma | MixedErlang):
        raise ValueError(
            f"{claim!r:.80} is not a gamma, exponential or mixed-Erlang claim, so {_NO_CLOSED_FORM}"
        )
    return claim


def _shape_of(claim: Gamma | MixedErlang, sets_the_step: bool = True) -> Discrete:
    if isinstance(claim, MixedErlang):
        return Discrete(refuse_gradient(claim.shapes, "Erlang shapes are whole"), claim.weights)
    off_the_step = "the closed form of several kinds of claim has no second derivative in a shape"
    shape = claim.shape if sets_the_step else first_order_only(claim.shape, off_the_step)
    return Discrete(shape[None], [1])


def _shape_at(claim: Gamma | MixedErlang, rate: Array) -> Loss:
    """A slow phase is a geometric number of faster ones."""
    success = claim.rate / rate
    if isinstance(claim, Gamma):
        return Portfolio([_shape_of(claim, False), NegativeBinomial(claim.shape, success)])
    return Compound(_shape_of(claim), Portfolio([Discrete([1], [1]), NegativeBinomial(1, success)]))


@stage
def _common_step(shapes: Array) -> Array:
    """The largest number of which all the shapes are multiples, or NaN."""
    steps = shapes.min() / jnp.arange(1.0, _MOST_PARTS + 1)
    multiples = shapes[:, None] / steps
    divides = jnp.all(jnp.abs(multiples - jnp.round(multiples)) <= 1e-13 * multiples, axis=0)
    return nan_where(~divides.any(), steps[divides.argmax()])


@stage
def _mixture(
    model: ExactLoss, shapes: Loss, rate: Array, step: Array, extent: Extent, size: int, terms: int
) -> "ClosedForm":
    def table(shapes: Loss, step: Array, extent: Extent) -> tuple[Array, ...]:
        whole = tail_masses(on_grid(shapes, step, size, "mean"), extent, step, size)
        first = jnp.minimum(jnp.floor(extent.low / step), size - terms)
        values, masses, noise = (
            lax.dynamic_slice_in_dim(x, first.astype(int), terms) for x in whole
        )
        fits = extent.high < step * (first + terms)
        return values, nan_where(~fits, masses), noise

    values, masses, noise = in_chunks(table, size)(shapes, step, extent)
    left_out = jnp.where(extent.largest < values[-1], 0.0, np.exp(-DEPTH))
    tails, errors = sums_from(lax.stop_gradient(masses)), sums_from(noise) + left_out
    least_tail = jnp.where(errors > _TOLERANCE * tails, errors, 0.0).max() / _TOLERANCE
    weights = nan_where(holds_nan(model), masses / masses.sum())
    return ClosedForm(weights, rate, values, least_tail, model=model, unit=jnp.ones(()))


@final
class ClosedForm(OfAModel, GammaMixture):
    """The total of a model, as a gamma mixture.

    The model gives the mean, variance and cgf, for which no table reaches far enough.

    Attributes:
        least_tail: the tail probability down to which the digits are sure.
    """

    least_tail: Array
    _function: ClassVar[str] = "closed_form"

    def _mean(self) -> Array:
        return self.unit * self.model._mean()

    def _var(self) -> Array:
        return self.unit**2 * self.model._var()

    def _third_cumulant(self) -> Array:
        return self.unit**3 * self.model._third_cumulant()

    def _cgf(self, t: Array) -> Figure:
        return self.model._cgf(self.unit * t)

    def _scaled(self, c: Array) -> "ClosedForm":
        return eqx.tree_at(lambda law: law.unit, super()._scaled(c), c * self.unit)

    def _distorted_mean(self, g: DistortionFunction) -> Figure:
        premium, doubt = super()._distorted_mean(g)
        unseen = g(_TOLERANCE * self.least_tail) * self.shapes[-1] / self.rate / 16
        return Figure(premium, worst(doubt, Doubt.FAR_TAIL.when(unseen > 1e-6 * premium)))

    def _doubt_at(self, x: Array) -> Array:
        return Doubt.FAR_TAIL.when((self._split(x).sf < self.least_tail) & (x < jnp.inf))

    def _quantile_figure(self, lower: Array, upper: Array) -> Figure:
        is_far = (upper < self.least_tail / 100) & (upper > 0)
        return Figure(self._quantile(lower, upper), Doubt.FAR_TAIL.when(is_far))

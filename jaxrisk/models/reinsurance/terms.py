"""Reinsurance terms, on each claim or on a model's total."""

from collections.abc import Callable
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrisk.distributions.base import DistortionFunction, Distribution, draw_mapped
from jaxrisk.distributions.capability import restated
from jaxrisk.distributions.derived.base import distorted_mean
from jaxrisk.distributions.derived.payoff import Payoff, as_terms, payoff_of
from jaxrisk.distributions.derived.ramp import UnderARamp
from jaxrisk.distributions.derived.segments import as_part, parts_of
from jaxrisk.distributions.importance_sampling import TailSampler, propose_mapped
from jaxrisk.distributions.loss import ExactLoss, Loss, Sampler, as_loss, without_shifts
from jaxrisk.distributions.printable import Recipe, show, with_fields
from jaxrisk.distributions.tables.base import Outcomes
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.lattice.form import GridForm, Rule
from jaxrisk.models.base import ExactModel, Model, any_part, draw_one_line, regrouped
from jaxrisk.models.derived.regrouped import constants
from jaxrisk.models.lines import Grouping
from jaxrisk.models.reinsurance.layered_total import LayeredTotal, layered_form
from jaxrisk.numerics.accuracy import Figure, worst
from jaxrisk.numerics.arithmetic import times
from jaxrisk.numerics.checks import Numbers
from jaxrisk.numerics.special.logspace import LogTails
from jaxrisk.numerics.tracing import tangent_only
from jaxrisk.programs import is_concrete, remembered, stage


class _ByKindOfLoss(type(Loss)):
    """Terms on a distribution are a distribution, and on a model they are a model."""

    def __call__(cls, loss: object, *terms: Numbers, **named: Numbers) -> Any:
        if isinstance(loss, Outcomes) and loss._has_gains():
            scenarios: Any = loss
            # A layer pays nothing on a gain, as on a zero. What is kept can only be scenarios.
            if cls is Retained:
                return scenarios.retained(*terms, **named)
            loss = Discrete(jnp.maximum(scenarios.values, 0), scenarios.probs)
        kind = _KINDS.get((cls, isinstance(loss, Distribution)), cls)
        return type(Loss).__call__(kind, loss, *terms, **named)


class Terms(Loss, metaclass=_ByKindOfLoss):
    """A loss, of which a `share` is ceded between `attachment` and `attachment + limit`."""

    loss: Any
    attachment: Array = eqx.field(metadata={"held": True})
    limit: Array = eqx.field(metadata={"held": True})
    share: Array = eqx.field(metadata={"held": True})

    _is_retained: ClassVar[bool]

    def __init__(
        self, loss: Loss, attachment: Numbers = 0, limit: Numbers = np.inf, share: Numbers = 1
    ) -> None:
        name = self._name
        self.loss = (as_part if isinstance(loss, Distribution) else as_loss)(f"{name}'s loss", loss)
        self.attachment, self.limit, self.share = as_terms(name, attachment, limit, share)

    @property
    def _name(self) -> str:
        return "Retained" if self._is_retained else "Layer"

    def __repr__(self) -> str:
        terms = (f"{name}={show(getattr(self, name))}" for name in ("attachment", "limit", "share"))
        return f"{self._name}({self.loss!r}, {', '.join(terms)})"

    def _recipe(self) -> Recipe:
        names = "loss", "attachment", "limit", "share"
        return self._name, {name: getattr(self, name) for name in names}

    @property
    def _ramp(self) -> Payoff:
        return Payoff.of(self.attachment, self.limit, self.share, self._is_retained)


class Layer(Terms):
    """What a reinsurer pays: share * min(max(loss - attachment, 0), limit).

    Args:
        loss: a distribution, for terms on each claim; or a model, for terms on its total.
        attachment: the amount above which the layer pays.
        limit: its width.
        share: the part of the layer that is taken.

    >>> from jaxrisk import Layer, Pareto
    >>> print(f"{Layer(Pareto(2, 100), attachment=100, limit=400).mean():.4f}")
    33.3333
    """

    _is_retained: ClassVar[bool] = False


class Retained(Terms):
    """What is left of `loss` after the `Layer` with the same arguments has paid.

    That is loss - share * min(max(loss - attachment, 0), limit).

    >>> from jaxrisk import Pareto, Retained
    >>> print(f"{Retained(Pareto(2, 100), attachment=100).mean():.4f}")
    50.0000
    """

    _is_retained: ClassVar[bool] = True


class _OnClaims(Terms, UnderARamp):
    """Where it can, it works on the gross amounts, which terms at their bounds do not tie."""

    def _tail_mean(self, level: Array) -> Figure:
        gross = self.loss._ppf(level).value
        above = parts_of(self.loss).between(gross, jnp.inf)
        threshold, amount = self._ramp(gross), self._ramp.of_parts(above).amount()
        return Figure(threshold + (amount - times(above.mass(), threshold)) / (1 - level))

    def _distorted_mean(self, g: DistortionFunction) -> Figure:
        parts = parts_of(self.loss).between(-1.0, jnp.inf)
        # `g` has no slope at 1, where an attachment that leaves zero needs one.
        slope = 2**27 * (1 - g(jnp.asarray(1 - 2.0**-27)))
        sloped = lambda sf: g(sf) + jnp.where(sf >= 1, slope * tangent_only(sf), 0.0)
        return distorted_mean(parts, sloped, self._tail_index(), *self._ramp.stretches())

    def _log_tails(self, x: Array) -> LogTails:
        level, far = super()._log_tails(x), self.loss._log_tails(self._ramp.source(x)).log_upper
        return level.with_faint((level.log_upper < -600) & (x < self._ramp(jnp.inf)), far)

    def _scaled(self, c: Array) -> Self:
        scaled = self.loss._scaled(c), self.attachment * c, times(c, self.limit)
        return eqx.tree_at(lambda law: (law.loss, law.attachment, law.limit), self, scaled)


class _OnTotal(Terms, ExactModel):
    _total: LayeredTotal | None

    def __init__(self, loss: Loss, *terms: Numbers, **named: Numbers) -> None:
        super().__init__(loss, *terms, **named)
        self._total = None

    def _layered(self) -> LayeredTotal:
        return self._total or _layered_total(self)

    def _prepared(self, for_mean: bool = False) -> Self:
        total = self._layered()
        return with_fields(self, _total=with_fields(total, gross=total.gross._prepared(for_mean)))

    def _means(self) -> Array:
        return self._layered().mean()[None]

    def _cov(self) -> Array:
        return self._layered().cumulant(2)[None, None]

    def _third_cumulant(self) -> Array:
        return self._layered().cumulant(3)

    def _joint_cgf(self, t: Array) -> Figure:
        return self._layered().cgf(t[0])

    def _doubt_of_cumulant(self, order: int) -> ArrayLike:
        return worst(super()._doubt_of_cumulant(order), self._layered().table.doubt)

    def _tail_index(self) -> Array:
        return jnp.where(self._ramp.last_slope > 0, self.loss._tail_index(), jnp.inf)

    def _atom_amounts(self, least: float) -> np.ndarray:
        attachment, limit, share = map(np.asarray, (self.attachment, self.limit, self.share))
        amounts = np.append(self.loss._atom_amounts(least), [attachment, limit])
        amounts = amounts[amounts < np.inf]
        return np.append(amounts, share * amounts) if self._is_retained else share * amounts

    def _over_claims(self, read: Callable[[ExactLoss], Array]) -> Array:
        return jnp.zeros(())  # they are rounded on a grid of their own

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        return layered_form(self.loss, self._ramp, step, size, rule)

    def _sampler(self) -> Sampler:
        return Partial(draw_mapped, self._ramp, self.loss._sampler())

    def _draws_per_path(self) -> Array:
        return self.loss._draws_per_path()

    def _line_sampler(self) -> Sampler:
        return Partial(draw_one_line, self._sampler())

    def _tail_sampler(self) -> TailSampler:
        return Partial(propose_mapped, self._ramp, self.loss._tail_sampler())

    @property
    def _needs_restating(self) -> bool:
        """A share of the whole needs no table for its mean."""
        ends = self.attachment, self.limit
        return is_concrete(ends) and np.array_equal(ends, (0, np.inf))

    def _restated(self, for_means: bool) -> Model:
        """A constant within the loss moves the layer the other way."""
        if for_means and self._needs_restating and not any_part(self.loss, "_may_gain"):
            return constants(self.lines, _part_of(self.loss.mean(), self.share, self._is_retained))
        loss, shifts = without_shifts(restated(self.loss))
        if shifts is None:
            return with_fields(self, loss=loss)
        attachment, limit, shift = _moved(
            self.attachment, self.limit, self.share, shifts, self._is_retained
        )
        terms = with_fields(self, loss=loss, attachment=attachment, limit=limit)
        return regrouped(terms, Grouping.into(self.lines), shift)


@stage
def _moved(
    attachment: Array, limit: Array, share: Array, shifts: Array, is_retained: bool
) -> tuple[Array, Array, Array]:
    """The layer on a loss without its `shifts`, and the constant to add to the result."""
    start = attachment - shifts.sum()
    filled = jnp.where(start < 0, jnp.minimum(-start, limit), 0.0)
    shift = shifts.sum() - share * filled if is_retained else share * filled
    return jnp.where(start < 0, 0.0, start), limit - filled, shift[None]


_part_of = stage(lambda mean, share, is_kept: times(1 - share if is_kept else share, mean)[None])


@remembered
def _layered_total(terms: _OnTotal) -> LayeredTotal:
    return LayeredTotal.of(
        terms.loss, payoff_of(terms.attachment, terms.limit, terms.share, terms._is_retained)
    )


@final
class _ClaimLayer(Layer, _OnClaims): ...


@final
class _TotalLayer(_OnTotal, Layer): ...


@final
class _ClaimRetained(Retained, _OnClaims): ...


@final
class _TotalRetained(_OnTotal, Retained): ...


_KINDS: dict[tuple[type, bool], type] = {
    (Layer, True): _ClaimLayer,
    (Layer, False): _TotalLayer,
    (Retained, True): _ClaimRetained,
    (Retained, False): _TotalRetained,
}

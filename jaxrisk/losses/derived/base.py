"""What losses that are made from others have in common."""

from abc import abstractmethod
from typing import Generic, Self, TypeVar

import equinox as eqx
from jax import Array

from jaxrisk.distributions.loss import Loss
from jaxrisk.distributions.moments import Reading
from jaxrisk.distributions.printable import Printable, with_fields
from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.losses.base import Losses
from jaxrisk.losses.sampled import SampledLosses
from jaxrisk.models.lines import Names

Base = TypeVar("Base", bound=Losses)


class Derived(Losses, Generic[Base]):
    """It has its own `rows`, and the lines of its `base`."""

    base: Base
    rows: Rows

    @property
    def lines(self) -> Names:
        return self.base.lines

    @property
    def diagnostics(self) -> Printable:
        return self.base.diagnostics

    @abstractmethod
    def _carried(self, parts: Array) -> Array:
        """Its parts, given those of its base."""

    def _parts(self) -> Array:
        return self._carried(self.base._parts())

    def _rows(self) -> Rows:
        return self.rows

    def _for_shares(self) -> Self:
        return with_fields(self, base=self.base._for_shares())

    def _reweighted(self, values: Array, weights: Array) -> Self:
        return with_fields(self, rows=self.rows._replace(values=values))

    def _reduced(self, reading: Reading) -> Self:
        return with_fields(self, base=self.base._reduced(reading))

    def _simulated_model(self) -> Loss | None:
        return self.base._simulated_model()


class DerivedSample(Derived[SampledLosses], SampledLosses):
    """`given_parts` stand in for the parts, while their influence on a measure is found."""

    given_parts: Array | None = eqx.field(default=None, kw_only=True)

    def _parts(self) -> Array:
        return super()._parts() if self.given_parts is None else self.given_parts

    def _with_parts(self, parts: Array) -> Self:
        return with_fields(self, given_parts=parts)

    def _with_line_sums(self) -> Self:
        return with_fields(self, base=self.base._with_line_sums())

    def _is_a_law(self) -> bool:
        return self.base._is_a_law()

    def _is_smoothed(self) -> Array:
        return self.base._is_smoothed()

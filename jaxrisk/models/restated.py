"""A model that is another in disguise, as an event table is a compound Poisson model."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxrisk.distributions.importance_sampling import TailSampler
from jaxrisk.distributions.loss import Loss, Sampler
from jaxrisk.lattice.discretization import Rule
from jaxrisk.lattice.form import GridForm
from jaxrisk.models.base import Model


class Restated(Model):
    """It keeps the user's own arguments, and builds the model that answers for it when asked."""

    @abstractmethod
    def _model(self) -> Model: ...

    def _means(self) -> Array:
        return self._model()._means()

    def _cov(self) -> Array:
        return self._model()._cov()

    def _var(self) -> Array:
        return self._model()._var()

    def _cov_with_total(self) -> Array:
        return self._model()._cov_with_total()

    def _third_cumulant(self) -> Array:
        return self._model()._third_cumulant()

    def _joint_cgf(self, t: Array) -> Array:
        return self._model()._joint_cgf(t)

    def _even_cgf(self, t: Array) -> Array:
        return self._model()._even_cgf(t)

    def _doubt_of_moment(self, order: Any) -> Any:
        return self._model()._doubt_of_moment(order)

    def _doubt_of_cgf(self, t: Array) -> Any:
        return self._model()._doubt_of_cgf(t)

    def _tail_index(self) -> Array:
        return self._model()._tail_index()

    def _atom_amounts(self, least: float) -> np.ndarray:
        return self._model()._atom_amounts(least)

    def _over_claims(self, read: Callable[[Loss], Array]) -> Array:
        return self._model()._over_claims(read)

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        return self._model()._on_grid(step, size, rule)

    def _line_sampler(self) -> Sampler:
        return self._model()._line_sampler()

    def _tail_sampler(self) -> TailSampler:
        return self._model()._tail_sampler()

    def _draws_per_path(self) -> Array:
        return self._model()._draws_per_path()

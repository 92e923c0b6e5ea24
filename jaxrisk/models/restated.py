"""A model that is another in disguise, as an event table is a compound Poisson model."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.distributions.capability import require
from jaxrisk.distributions.importance_sampling import TailSampler
from jaxrisk.distributions.loss import ExactLoss, Sampler
from jaxrisk.lattice.discretization import on_grid
from jaxrisk.lattice.form import GridForm, Rule
from jaxrisk.models.base import ExactModel, LineMoments
from jaxrisk.numerics.accuracy import Figure


class Restated(ExactModel):
    """It keeps the user's own arguments, and builds the model that answers for it when asked."""

    @abstractmethod
    def _model(self) -> LineMoments: ...

    def _exact(self) -> ExactLoss:
        return require(self._model(), ExactLoss)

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

    def _joint_cgf(self, t: Array) -> Figure:
        return self._model()._joint_cgf(t)

    def _even_cgf(self, t: Array) -> Figure:
        return self._model()._even_cgf(t)

    def _doubt_of_cumulant(self, order: int) -> ArrayLike:
        return self._model()._doubt_of_cumulant(order)

    def _tail_index(self) -> Array:
        return self._model()._tail_index()

    def _atom_amounts(self, least: float) -> np.ndarray:
        return self._exact()._atom_amounts(least)

    def _over_claims(self, read: Callable[[ExactLoss], Array]) -> Array:
        return self._exact()._over_claims(read)

    def _is_costly(self) -> bool:
        return self._exact()._is_costly()

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        return on_grid(self._model(), step, size, rule)

    def _line_sampler(self) -> Sampler:
        return self._model()._line_sampler()

    def _tail_sampler(self) -> TailSampler:
        return self._model()._tail_sampler()

    def _tail_line_sampler(self) -> TailSampler:
        return self._model()._tail_line_sampler()

    def _draws_per_path(self) -> Array:
        return self._model()._draws_per_path()

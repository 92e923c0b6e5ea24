"""What the vectors of dependent counts share."""

from typing import ClassVar

import numpy as np
from jax import Array

from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.lattice.discretization import on_grid
from jaxrisk.lattice.form import GridForm, Rule
from jaxrisk.models.compound.grid_forms import SharedClaimForm
from jaxrisk.models.count_vector import CountVector


class DependentCounts(CountVector):
    """Counts with a joint pgf. As a model of their own, they count claims of size 1."""

    _is_all_chances: ClassVar[bool] = True

    def _atom_amounts(self, least: float) -> np.ndarray:
        return np.ones(1)

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        return SharedClaimForm(self, on_grid(Discrete([1], [1]), step, size, rule))

"""What a user's own severity and count share: the way to declare their parameters."""

import dataclasses
import math
from abc import abstractmethod
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.printable import Recipe
from jaxrisk.numerics.checks import Range, ScalarCheck
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.programs import Formulas, stage


def parameter(low: float = 0.0, high: float = math.inf) -> Any:
    """A field of a `CustomSeverity` or a `CustomCount`: one number, with low < x < high.

    A value outside that range raises, and `fit` searches within it.

    >>> import jax.numpy as jnp
    >>> import jaxrisk as rk
    >>> class Waits(rk.CustomSeverity):
    ...     rate: float = rk.parameter()
    ...     def log_density(self, x): return jnp.log(self.rate) - self.rate * x
    ...     def survival(self, x): return jnp.exp(-self.rate * x)
    >>> Waits(-1)
    Traceback (most recent call last):
    ValueError: Waits's rate must be above 0, and finite, got -1
    """
    if not low < high or (low == -math.inf and high < math.inf):
        raise ValueError(
            f"a parameter needs low < high, with low finite if high is; got {low} and {high}"
        )
    wording = "finite" if low == -math.inf else f"above {low:g}, and finite"
    wording = f"strictly between {low:g} and {high:g}" if high < math.inf else wording
    return eqx.field(converter=Range(wording, low, high).scalar(""))


class Declared(Formulas):
    """A law whose formulas may be a user's. Each `parameter` gets its own name, for its errors."""

    _is_ours: ClassVar[bool] = False

    @abstractmethod
    def _landmarks_of_formula(self) -> Array:
        """Points over the law's whole range."""

    @abstractmethod
    def _formula(self, points: Array) -> Array:
        """The user's own formula. Its values tell whether that has changed."""

    def _stacked_axes(self) -> int:
        """A `parameter` is one number."""
        declared = (x.name for x in dataclasses.fields(self) if "converter" in x.metadata)
        return min((np.ndim(getattr(self, name)) for name in declared), default=0)

    def _recipe(self) -> Recipe:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if self._is_ours:
            return type(self).__name__, fields
        points, values = _fingerprint(self)
        named = {"name": type(self).__name__, "fields": fields}
        return "custom", {**named, "points": points, "values": values}

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for name, field in list(vars(cls).items()):
            check = isinstance(field, dataclasses.Field) and field.metadata.get("converter")
            if isinstance(check, ScalarCheck) and not check.name:
                named = check.allowed.scalar(f"{cls.__name__}'s {name}")
                setattr(cls, name, eqx.field(converter=named))


def fingerprints(tree: object) -> list[np.ndarray]:
    """Those of the custom laws in `tree`, without the digits that differ between machines."""
    found = []
    for node in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Declared | Stacks)):
        if isinstance(node, Declared):
            found.append(np.arcsinh(_fingerprint(node)).astype(np.float32))
        elif isinstance(node, Stacks):
            found += fingerprints(list(node))
    return found


formula_at = stage(lambda law, points: law._formula(points))


@stage
def _fingerprint(law: Declared) -> Array:
    points = law._landmarks_of_formula()
    return jnp.stack([points, law._formula(points)])

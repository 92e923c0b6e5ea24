"""What a user's own severity and count share: the way to declare their parameters."""

import dataclasses
import math
from typing import Any

import equinox as eqx

from jaxrisk.numerics.checks import Range, ScalarCheck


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


class Declared(eqx.Module):
    """Gives each `parameter` its own name, for its errors."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, field in list(vars(cls).items()):
            check = isinstance(field, dataclasses.Field) and field.metadata.get("converter")
            if isinstance(check, ScalarCheck) and not check.name:
                named = check.allowed.scalar(f"{cls.__name__}'s {name}")
                setattr(cls, name, eqx.field(converter=named))

"""Names for programs that have none of their own."""

import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def digest_of(jaxpr: ClosedJaxpr, text: str | None = None) -> str:
    """Of its `text`, which leaves out large constants, and of all its constants."""
    digest = hashlib.sha256((text or str(jaxpr)).encode())
    for x in _constants(jaxpr, set()):
        is_key = isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(x) if is_key else x)
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def _constants(jaxpr: Any, seen: set[int]) -> Iterator[Any]:
    if id(jaxpr) in seen:
        return
    seen.add(id(jaxpr))
    yield from getattr(jaxpr, "consts", ())
    for variables in *(step.invars for step in jaxpr.eqns), getattr(jaxpr, "jaxpr", jaxpr).outvars:
        yield from (x.val for x in variables if isinstance(x, Literal))
    for value in (value for step in jaxpr.eqns for value in step.params.values()):
        for inner in value if isinstance(value, tuple | list) else [value]:
            if isinstance(inner, ClosedJaxpr | Jaxpr):
                yield from _constants(inner, seen)

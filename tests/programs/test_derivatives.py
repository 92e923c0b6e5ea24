"""A stage under bare derivatives, against JAX on the same function with no stage."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk.programs import stage
from tests.helpers import close

POINT, DIRECTION = np.array([0.3, 1.2, 0.7]), np.array([1.0, -2.0, 0.5])


def spread(x, scale, places):
    return {"sums": jnp.cumsum(jnp.sin(scale * x))[places], "largest": x.argmax(), "one": 1.0}


def total(inner):
    def function(x):
        parts = inner(x, x[0] ** 2, np.array([0, 2]))
        held = inner(POINT, 2.0, np.array([1, 1]))["sums"]
        return (parts["sums"] ** 3 * held).sum() * x[parts["largest"]] + parts["one"]

    return function


DERIVATIVES = {
    "grad": lambda f: jax.grad(f)(POINT),
    "jvp": lambda f: jax.jvp(f, (POINT,), (DIRECTION,)),
    "jacfwd": lambda f: jax.jacfwd(f)(POINT),
    "hessian": lambda f: jax.hessian(f)(POINT),
    "reverse twice": lambda f: jax.jacrev(jax.grad(f))(POINT),
    "vmap of grad": lambda f: jax.vmap(jax.grad(f))(np.stack([POINT, 2 * POINT])),
    "jit of grad": lambda f: jax.jit(jax.grad(f))(POINT),
    "jit of a linear map": lambda f: jax.jit(jax.linearize(f, POINT)[1])(DIRECTION),
}


@pytest.mark.parametrize("name", DERIVATIVES)
def test_a_stage_has_the_derivatives_of_its_function(name):
    derivative = DERIVATIVES[name]
    close(derivative(total(stage(spread))), derivative(total(spread)))


def test_a_second_gradient_traces_nothing():
    traces = []
    function = stage(lambda x: traces.append(x) or jnp.exp(x).sum())
    jax.grad(function)(POINT)
    first = len(traces)
    close(jax.grad(function)(2 * POINT), np.exp(2 * POINT))
    assert len(traces) == first

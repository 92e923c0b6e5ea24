"""NumPy must give XLA's answers, also on the inputs where their conventions differ."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import jaxrisk as rk
from jaxrisk.programs.tapes.interpreter import Interpreter, OverBudget
from jaxrisk.programs.tapes.tape import OPERATIONS, tapes_in
from jaxrisk.programs.tapes.translation import Untranslatable, tape_of
from tests.helpers import close

X = np.array([-np.inf, -1e300, -2.5, -1, -1e-9, -0.0, 1e-200, 0.5, 1.5, 3, 1e19, np.inf, np.nan])
K = np.array([-7, -1, 0, 1, 2, 5, 12, 13, 99])
M = np.random.default_rng(0).normal(size=(3, 4, 5))
Z = np.array([1e-18 + 1e-19j, -0.3 + 0.1j, -1 + 1e-100j, 40 - 7j])


def each(*functions):
    return lambda *x: [function(*x) for function in functions]


def scattered(x, k):
    return [
        getattr(x.at[k], method)(k * 0.5, mode=mode)
        for method in ("add", "multiply", "min", "max")
        for mode in ("drop", "clip")
    ]


def loops(m):
    halve = lambda x: lax.while_loop(lambda y: y > 0.1, lambda y: y / 2, x)
    step = lambda total, row: (total * m[0, 0, 0] + row, total.sum())
    branches = [jnp.sin, jnp.cos, jnp.negative]
    return (
        jax.vmap(halve)(m[0, 0]),
        lax.scan(step, m[0], m, reverse=True),
        lax.map(lambda k: lax.switch(k, branches, m[0]), K),
        jax.grad(lambda m: lax.cond(m.sum() > 0, jnp.sin, jax.checkpoint(jnp.exp), m).sum())(m),
    )


def spectrum(m):
    values, vectors = jnp.linalg.eigh(m @ m.mT)
    return values, vectors**2  # their signs are free


def solves(m):
    factor, sides = jnp.linalg.cholesky(m @ m.mT), m[..., :4]
    return factor, [
        lax.linalg.triangular_solve(a, sides, left_side=left, lower=lower, transpose_a=turned)
        for a, lower in [(factor + jnp.triu(m[0, :, :4], 1), True), (factor.mT, False)]
        for left in (False, True)
        for turned in (False, True)
    ]


CASES = {
    "solves": (solves, M),
    "spectrum": (spectrum, M),
    "rounding": (
        each(jnp.floor, jnp.ceil, jnp.round, lax.round, jnp.sign, jnp.abs, jnp.isfinite),
        X,
    ),
    "powers": (each(jnp.sqrt, lax.rsqrt, jnp.cbrt, jnp.square, lambda x: (x**3, x**-2, 2.5**x)), X),
    "exponentials": (each(jnp.exp, jnp.exp2, jnp.expm1, jnp.log, jnp.log1p, jax.nn.sigmoid), X),
    "angles": (each(jnp.sin, jnp.cos, jnp.tan, jnp.arcsin, jnp.arccos, jnp.arctan), M / 3),
    "hyperbolic": (each(jnp.sinh, jnp.cosh, jnp.tanh, jnp.arcsinh), X),
    "special": (each(special.erf, special.erfc, special.gammaln), X[2:]),
    "gammas": (lambda x: (special.digamma(x), special.polygamma(1, x)), abs(M) + 2),
    "pairs": (
        each(jnp.maximum, jnp.minimum, jnp.divide, jnp.subtract, jnp.arctan2, jnp.fmod),
        X[:, None],
        X,
    ),
    "orders": (each(lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge), X[:, None], X[None]),
    "integers": (each(lax.div, lax.rem, jnp.floor_divide, lax.bitwise_xor), K[:, None], K[None]),
    "bits": (
        each(lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic, lax.bitwise_or),
        K,
        abs(K) % 60,
    ),
    "casts": (lambda x: [x.astype(t) for t in (int, np.int32, bool, complex)], X),
    "bitcasts": (lambda x: (lax.bitcast_convert_type(x, int), ~(x > 0) & (x < -1)), X[:-1]),
    "subnormals": (lambda x: (jnp.exp(-720 * x) > 0, x * 1e-200 * (x * 1e-110) > 0), X),
    "complex": (
        each(
            jnp.log1p, jnp.expm1, jnp.exp, jnp.log, jnp.conj, lambda z: lax.complex(z.imag, z.real)
        ),
        Z,
    ),
    "choices": (
        lambda k: (lax.select_n(k % 3, k, -k, 2 * k), lax.clamp(-k // 2, k, k * 0 + 4)),
        K.astype("i4"),
    ),
    "gathers": (
        lambda x, k: (x[k], x.at[k].get(mode="fill", fill_value=7), x.at[k].get(mode="clip")),
        X,
        K,
    ),
    "windows": (
        lambda m, k: (
            m[:, k],
            m[k % 3, :, k % 5],
            jax.vmap(lambda row, i: lax.dynamic_slice(row, (i, i), (2, 3)))(m, k[3:6]),
            jnp.take_along_axis(m, jnp.argsort(m, 1), 1),
            lax.dynamic_slice_in_dim(m, k[-1], 2, 2),
            lax.dynamic_update_slice(m, -m[:2, :2], (k[4], k[3], k[0])),
        ),
        M,
        K,
    ),
    "scatters": (scattered, np.arange(13.0), K),
    "scattered windows": (
        lambda m, k: (m.at[:, k[2:6]].set(1.0), jax.grad(lambda m: (m[k, 1:3] ** 2).sum())(m)),
        M,
        K,
    ),
    "shapes": (
        lambda m: (
            lax.pad(m, 9.0, [(1, -1, 1), (-2, 3, 0), (0, 0, 2)]),
            lax.reshape(m, (12, 5), (1, 0, 2))[::-2],
            jnp.stack(jnp.split(m, 2, 1), 2).T,
            jnp.unstack(jnp.tile(m[:1], (2, 1, 2))),
            jnp.concatenate([m, m * jnp.arange(5)], 1).swapaxes(0, 2)[0],
        ),
        M,
    ),
    "reductions": (
        each(jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.any, jnp.all),
        X,
    ),
    "running": (
        lambda m: [f(m, 1, True) for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)],
        M,
    ),
    "products": (
        lambda m: (
            m[0] @ m[1].T,
            m[0] @ m[1, 0],
            m[0, 0] @ m[1, 1],
            jnp.einsum("abc,adc->dab", m, m),
        ),
        M,
    ),
    "blocks": (lambda x: lax.reduce_window(x, 0.0, lax.add, (7,), (7,), [(3, 0)]), M.ravel()),
    "sorts": (
        lambda x: (jnp.argsort(x[::-1]), jnp.searchsorted(x, x), jnp.searchsorted(x, x, "right")),
        X,
    ),
    "transforms": (
        lambda m: (jnp.fft.irfft(jnp.fft.rfft(m) ** 2, 5), jnp.fft.ifft(jnp.fft.fft(m) ** 2)),
        M,
    ),
    "loops": (loops, M),
}


def tape(function, *arguments):
    return tape_of(jax.jit(function).trace(*arguments).jaxpr)


def interpreted(function, *arguments, budget=math.inf):
    def call_stage(stage, mode, repeats, arguments):
        return Interpreter(math.inf, call_stage)(stage, arguments)

    return Interpreter(budget, call_stage)(tape(function, *arguments), jax.tree.leaves(arguments))


@pytest.mark.parametrize("name", CASES)
def test_primitives_agree_with_xla(name):
    function, *arguments = CASES[name]
    with jax.default_device(jax.devices("cpu")[0]):  # a GPU keeps subnormal numbers
        compiled = jax.tree.leaves(jax.jit(function)(*arguments))
    for ours, theirs in zip(interpreted(function, *arguments), compiled, strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        if ours.dtype.kind in "fc":
            np.testing.assert_allclose(ours, theirs, rtol=2e-13, atol=1e-14 * (name == "special"))
        else:
            np.testing.assert_array_equal(ours, theirs)


def test_the_cases_reach_every_operation():
    def operations(tape):
        for step in tape.steps:
            yield step.operation
            for inner in tapes_in(step):
                yield from operations(inner)

    reached = {name for case in CASES.values() for name in operations(tape(*case))}
    of_some_versions = {"add_any", "empty", "empty2", "log2", "exp2", "stack", "unstack", "tile"}
    assert not set(OPERATIONS) - reached - of_some_versions - {"polynomial"}


def test_a_polynomial():
    """JAX 0.12 has a primitive for it, with the constant term first."""
    x, coefficients = np.linspace(-2, 2, 5), np.array([1.0, -3, 0.5])
    close(OPERATIONS["polynomial"](x, *coefficients), 1 - 3 * x + x**2 / 2)


def test_long_running_sums_keep_their_digits():
    (sums,) = interpreted(jnp.cumsum, np.full(10**6, 1e-6))
    close(sums, np.arange(1, 10**6 + 1) * 1e-6, 1e-14)


@pytest.mark.slow
def test_a_whole_job_agrees_with_xla():
    def job(book):
        losses = rk.aggregate(book, rk.Grid(0.25, 512))
        return losses.probs, rk.allocate(rk.TVaR(0.99), losses), rk.VaR(0.9)(losses)

    book = rk.Portfolio([rk.Compound(rk.Binomial(9, 0.4), rk.Gamma(2, 1)), rk.Poisson(2)])
    for ours, theirs in zip(interpreted(job, book), jax.jit(job)(book), strict=True):
        close(ours, theirs, 1e-11, 1e-14)


def test_repeated_and_unused_steps_are_dropped():
    steps = tape(lambda x: (jnp.exp(x) + jnp.exp(x), jnp.linalg.svd(x))[0], np.eye(2)).steps
    assert [step.operation for step in steps] == ["exp", "add"]


def test_a_tape_is_named_for_what_it_computes():
    assert tape(lambda x: x + 1, X) == tape(lambda x: jax.jit(jnp.add)(x, 1.0), X)
    others = [tape(lambda x: x + 1, X), tape(lambda x: x + 2, X), tape(lambda x: x + 1, M)]
    assert len({x.digest for x in others}) == 3


@pytest.mark.parametrize(
    "function",
    [jnp.linalg.svd, lambda x: x.at[0].apply(jnp.sin), lambda x: jax.debug.print("{}", x)],
)
def test_what_numpy_does_not_know_is_refused(function):
    with pytest.raises(Untranslatable):
        tape(function, np.eye(2))


def test_a_run_stops_when_its_budget_is_spent():
    with pytest.raises(OverBudget):
        interpreted(lambda x: lax.while_loop(lambda y: y > 0, jnp.exp, x), X[8], budget=1e3)

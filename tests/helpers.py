"""Comparisons and small independent references that the tests share."""

from contextlib import contextmanager

import jax
import numpy as np

from jaxrisk.programs import program, stage

KEY = jax.random.key(2026)


def close(actual, expected, rtol=1e-9, atol=0.0):
    actual = np.asarray(actual, float)
    assert actual.size
    expected = np.asarray(expected, float)
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def slope(function, x, step=1e-5):
    """A central difference with a relative step, extrapolated to fourth order."""
    h = step * (abs(x) or 1)
    change = lambda h: (np.asarray(function(x + h)) - np.asarray(function(x - h))) / (2 * h)
    return (4 * change(h) - change(2 * h)) / 3


def var_and_tvar(values, probs, level):
    """By the definitions, from a list of outcomes."""
    order = np.argsort(values)
    var = values[order][np.searchsorted(np.cumsum(probs[order]), level - 1e-13)]
    return var, var + probs @ np.maximum(values - var, 0) / (1 - level)


@contextmanager
def _counting(ending):
    seen = []

    def listen(event, duration, **details):
        if event.endswith(ending):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def counting_compiles():
    """A list that gains an entry for each program that XLA compiles."""
    return _counting("backend_compile_duration")


def counting_traces():
    """A list that gains the name of each function that JAX traces."""
    return _counting("jaxpr_trace_duration")


def outcomes_of(copula, cdfs):
    """Every outcome of whole-number lines, and its probability by differencing the cdf."""
    corners = np.stack(np.meshgrid(*(np.append(0, cdf) for cdf in cdfs), indexing="ij"), axis=-1)
    probs = np.asarray(copula.cdf(corners))
    for axis in range(len(cdfs)):
        probs = np.diff(probs, axis=axis)
    return np.indices(probs.shape).reshape(len(cdfs), -1).T, probs.ravel()


def shares_by_enumeration(outcomes, probs, level):
    """Each line's share of TVaR, from a row of lines for each outcome."""
    totals = outcomes.sum(axis=1)
    var, _ = var_and_tvar(totals, probs, level)
    above, at = probs * (totals > var), probs * (totals == var)
    return (above + at * (1 - level - above.sum()) / at.sum()) @ outcomes / (1 - level)


@contextmanager
def in_numpy():
    """For large programs that run only a few times, which would not repay compiling them."""
    kept, before = program._COMPILING, set(program.programs)
    program._COMPILING = 1e8, 0.0
    try:
        yield
    finally:
        program._COMPILING = kept
        for name in program.programs.keys() - before:
            own = program.programs[name]
            if own._executable is None:
                own.__init__(name, own.tape)  # the usual budget, for the tests that follow


def interpreted(function):
    """`function` as one program, for a test of its formulas that need not wait for XLA."""
    staged = stage(function)

    def call(*args):
        with in_numpy():
            return staged(*args)

    return call


def check_slopes(figures, at, step, atol, reverse=True):
    """Against a difference over `step`, which should span several points of the grid."""
    weights = np.random.default_rng(0).normal(size=16)
    mixed = lambda x: weights[: len(found := figures(x))] @ found
    both = jax.value_and_grad(mixed) if reverse else lambda x: jax.jvp(mixed, (x,), (1.0,))
    with in_numpy():
        below, above = map(stage(mixed), (at - step, at + step))
        close(stage(both)(at)[1], (above - below) / (2 * step), 0, atol)

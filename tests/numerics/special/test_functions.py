import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special as scipy_special
from scipy.special import ndtri

from jaxrisk.numerics.special import elementary, normal, saddle_point
from jaxrisk.numerics.special.incomplete_beta import beta_tails
from jaxrisk.numerics.special.incomplete_gamma import gamma_quantile, gamma_tails
from jaxrisk.numerics.special.logspace import LogTails
from jaxrisk.numerics.special.normal import upper_normal_quantile
from jaxrisk.numerics.special.quantiles import student_log_quantile
from jaxrisk.numerics.sums import first_with_sum_after
from jaxrisk.programs import stage
from tests.helpers import close, in_numpy

mp.mp.dps = 50
ULP = 2.0**-52
RANDOM = np.random.default_rng(1)


def exact(function, *arrays):
    return [float(function(*map(mp.mpf, args))) for args in zip(*arrays, strict=True)]


def test_log_is_good_to_two_ulp():
    x = np.concatenate(
        [
            10 ** RANDOM.uniform(-307, 308, 500),
            RANDOM.uniform(0.5, 2, 1000),
            1 + ULP * np.arange(-9, 9),
        ]
    )
    close(jax.jit(elementary.log)(x), exact(mp.log, x), 2 * ULP)
    edges = elementary.log(jnp.array([0, np.inf, -1, np.nan]))
    np.testing.assert_array_equal(edges, [-np.inf, np.inf, np.nan, np.nan])


def test_sine_and_cosine_are_good_to_three_ulp():
    x = np.concatenate([np.linspace(-np.pi / 2, np.pi / 2, 1001), 10.0 ** np.arange(-200, 0, 7)])
    close(jax.jit(elementary.sin)(x), exact(mp.sin, x), 3 * ULP)
    close(jax.jit(elementary.cos)(x), exact(mp.cos, x), 0, 3 * ULP)


def test_the_exponential_of_draws_is_good_to_two_ulp():
    x = np.concatenate([RANDOM.uniform(-708, 709.7, 500), RANDOM.normal(size=500), [709.78]])
    close(jax.jit(elementary.real_exp)(x), exact(mp.exp, x), 2 * ULP)
    edges = elementary.real_exp(jnp.array([0, -np.inf, -800, 709.79, np.inf, np.nan]))
    np.testing.assert_array_equal(edges, [1, 0, 0, np.inf, np.inf, np.nan])


def test_expm1_of_a_long_array_is_good_to_two_ulp_and_has_its_slope():
    x = -np.concatenate([np.linspace(0.01, 45, 500), 10.0 ** np.linspace(-300, 3, 495)])
    long = np.resize(np.append(x, [0, -np.inf, np.nan]), 2**16)
    with_slope = jax.jit(lambda x: jax.jvp(elementary.expm1_of_negative, (x,), (jnp.ones(2**16),)))
    value, slope = map(np.asarray, with_slope(long))
    close(value[: len(x)], exact(mp.expm1, x), 2 * ULP)
    close(slope[: len(x)], exact(mp.exp, x), 0, 2 * ULP)
    np.testing.assert_array_equal(value[len(x) : len(x) + 3], [0, -1, np.nan])


def test_complex_exponential_loses_only_the_rounding_of_its_argument():
    z = RANDOM.uniform(-600, 1, 999) + 1j * RANDOM.normal(size=999) * 10 ** RANDOM.uniform(
        -3, 5, 999
    )
    error = np.abs(np.asarray(jax.jit(elementary.exp)(z)) / np.exp(z) - 1)
    assert (error <= ULP * (4 + np.abs(z.imag))).all()


def test_normal_tails():
    z = np.arange(-37 * 16, 37 * 16) / 16  # whose squares are exact
    lower, upper = jax.jit(normal.normal_tails)(z)
    close(lower, exact(mp.ncdf, z), 5 * ULP)
    close(upper, exact(mp.ncdf, -z), 5 * ULP)


def test_poisson_logpmf_keeps_its_digits_at_any_mean():
    k = 10 ** RANDOM.uniform(-6, 12, 400)
    mean = k * np.exp(RANDOM.normal(size=400) * np.minimum(3, 10 / np.sqrt(k)))
    want = exact(lambda k, mean: k * mp.log(mean) - mean - mp.loggamma(k + 1), k, mean)
    close(saddle_point.poisson_logpmf(k, mean), want, 1e-14, 1e-14)


def gamma_points(shape):
    tails = np.array([1e-280, 1e-60, 1e-12, 1e-4, 0.05, 0.3, 0.5])
    seams = np.outer([3, shape + 1, 0.3 * shape, 2.35 * shape], [0.999, 1.001]).ravel()
    x = [scipy_special.gammaincinv(shape, tails), scipy_special.gammainccinv(shape, tails), seams]
    x = np.concatenate([*x, np.full(1, shape)])
    usable = (x > 1e-290) & (
        np.minimum(scipy_special.gammainc(shape, x), scipy_special.gammaincc(shape, x)) > 1e-290
    )
    return np.where(usable, x, shape)


def gamma_tail(a, x, upper):
    return mp.gammainc(a, *((x, mp.inf) if upper else (0, x)), regularized=True)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.01, 0.5, 1.0, 2.0, 7.3, 11.99, 12.0, 40.0, 1000.0])
def test_incomplete_gamma_and_its_derivatives(shape):
    x, a = gamma_points(shape), jnp.asarray(shape)
    tails = gamma_tails(a, x)
    for ours, more, upper in zip(tails, [0, 0, 1, 1], [False, True] * 2, strict=True):
        want = [gamma_tail(mp.mpf(shape) + more, point, upper) for point in x]
        close(ours, want, max(5e-13, 2e-13 / shape), 1e-305)  # the accuracy that the docs state
    smaller = lambda a: jnp.where(x > shape, gamma_tails(a, x).upper, gamma_tails(a, x).lower)
    for order, derivative in [(1, jax.jacrev(smaller)), (2, jax.jacfwd(jax.jacrev(smaller)))]:
        want = [mp.diff(lambda a, p=p: gamma_tail(a, p, p > shape), shape, order) for p in x[::3]]
        close(derivative(a)[::3], want, 1e-8, 1e-14 * (order == 2) + 1e-305)


@pytest.mark.parametrize("shape", [1e-3, 0.05, 1.0, 3.5, 12.0, 1e3, 1e9])
def test_gamma_quantile_inverts_the_tails(shape):
    tails = np.array([1e-300, 1e-100, 1e-15, 1e-3, 0.2, 0.5])
    lower, upper = np.concatenate([tails, 1 - tails]), np.concatenate([1 - tails, tails])
    x = gamma_quantile(jnp.asarray(shape), lower, upper)
    back, representable = gamma_tails(jnp.asarray(shape), x), np.asarray(x > 1e-300)
    close(back.lower[representable], lower[representable], 1e-9)
    close(back.upper[representable], upper[representable], 1e-9)
    assert (scipy_special.gammainc(shape, 1e-300) >= lower[~representable]).all()


@pytest.mark.parametrize(
    ("a", "b"), [(1, 1), (2, 9), (0.01, 3e4), (3e4, 0.5), (40, 3), (500, 700), (3e7, 6e7)]
)
def test_incomplete_beta(a, b):
    x = scipy_special.betaincinv(a, b, [1e-30, 1e-6, 0.1, 0.4, 0.5, 0.6, 0.9, 0.999, 1 - 1e-9])
    x = np.append(np.clip(x, 1e-200, 1 - 1e-12), (a + 1) / (a + b + 2) * np.array([1 - 1e-9, 1]))
    lower, upper = beta_tails(jnp.asarray(a, float), jnp.asarray(b, float), x, 1 - x)
    close(lower, scipy_special.betainc(a, b, x), 1e-10)
    close(upper, scipy_special.betaincc(a, b, x), 1e-10)


@pytest.mark.slow
def test_incomplete_beta_has_the_right_slope_at_a_whole_shape():
    ours = jax.grad(
        lambda b: beta_tails(jnp.asarray(6.0), b, jnp.asarray(0.6), jnp.asarray(0.4))[0]
    )
    close(ours(2.0), mp.diff(lambda b: mp.betainc(6, b, 0, 0.6, regularized=True), 2), 1e-11)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda a, x: gamma_tails(a, x).next_upper, lambda a, x: gamma_tail(a + 1, x, True)),
        (
            lambda a, x: beta_tails(a, 2 * a, x, 1 - x)[0],
            lambda a, x: mp.betainc(a, 2 * a, 0, x, regularized=True),
        ),
    ],
    ids=["gamma", "beta"],
)
def test_the_tails_have_mixed_derivatives_in_either_order(ours, theirs):
    hessian = stage(jax.hessian(lambda p: ours(*p)))
    for point in (0.3, 1e-4), (1.7, 0.5), (1.7, 0.9):
        want = [[mp.diff(theirs, point, (2 - i - j, i + j)) for j in (0, 1)] for i in (0, 1)]
        with in_numpy():
            close(hessian(np.array(point)), want, 1e-9)


def test_the_tails_keep_their_curvature_near_zero_at_a_shape_of_one():
    one, three = jnp.asarray(1.0), jnp.asarray(3.0)
    tails = lambda x: jnp.stack([gamma_tails(one, x).lower, beta_tails(one, three, x, 1 - x)[0]])
    bends = stage(jax.jacfwd(jax.jacfwd(tails)))
    for x in 1e-20, 1e-100:
        with in_numpy():
            close(bends(x), [-1, -6], 1e-12)


@pytest.mark.parametrize("size", [1, 2, 17, 1000])
def test_one_search_and_many_agree_with_a_plain_scan(size):
    x = RANDOM.integers(0, 3, size).astype(float)
    x[size // 2] = 1
    limits = np.arange(x.sum() + 1)
    after = x.sum() - np.cumsum(x)
    want = [np.argmax((after <= limit) & (np.cumsum(x) > 0)) for limit in limits]
    np.testing.assert_array_equal(jax.jit(first_with_sum_after)(x, limits), want)
    np.testing.assert_array_equal(
        jax.jit(jax.vmap(first_with_sum_after, (None, 0)))(x, limits), want
    )


def test_incomplete_beta_with_shapes_far_apart():  # SciPy is off by 2e-8 here
    x, n = np.array([2e-9, 5.9e-9, 6.1e-9, 1e-8, 3e-8]), 10**9 + 4
    want = exact(lambda x: sum(mp.binomial(n, k) * x**k * (1 - x) ** (n - k) for k in range(5)), x)
    close(beta_tails(jnp.asarray(5.0), jnp.asarray(1e9), x, 1 - x)[1], want, 1e-13)


@pytest.mark.parametrize("size", [50, 4096])  # a long array takes the polynomial kernels
def test_normal_quantile_and_log1p(size):
    tails = np.geomspace(1e-300, 0.5, size)
    close(upper_normal_quantile(jnp.asarray(tails)), -ndtri(tails), 1e-14, 1e-15)
    x = np.concatenate([-tails, 1 / tails, tails])
    close(elementary.log1p(jnp.asarray(x)), [mp.log1p(value) for value in x], 1e-15)


@pytest.mark.parametrize("df", [3, 100, 1000, 1e4])
def test_a_t_quantile_beyond_the_range_of_floats(df):
    log_tails = np.array([-590.0, -700, -2000])
    levels = LogTails(jnp.zeros(3), jnp.asarray(log_tails))
    _, log_sizes = jax.jit(student_log_quantile)(float(df), levels)
    shares = [df / (df + mp.exp(2 * x)) for x in map(mp.mpf, np.asarray(log_sizes))]
    tails = [mp.betainc(df / 2, 0.5, 0, share, regularized=True) / 2 for share in shares]
    close([mp.log(tail) for tail in tails], log_tails, 2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("df", [0.1, 1, 4.5, 60, 1e5])
def test_the_t_quantile_and_its_slope_in_the_degrees_of_freedom(df):
    def beyond(df, log_size):
        return mp.betainc(df / 2, 0.5, 0, df / (df + mp.exp(2 * log_size)), regularized=True) / 2

    tails = np.array([0.5 - 1e-9, 0.49, 0.46, 0.3, 1e-3, 1e-30])
    solve = lambda df: student_log_quantile(df, LogTails.of(1 - tails, tails))[1]
    log_sizes, slopes = map(np.asarray, jax.jvp(jax.jit(solve), (float(df),), (1.0,)))
    for tail, x, slope in zip(tails, map(mp.mpf, log_sizes), slopes, strict=True):
        partial = lambda order, x=x: mp.diff(beyond, (mp.mpf(df), x), order)
        close(beyond(mp.mpf(df), x), tail, 1e-11)
        close(slope, -partial((1, 0)) / partial((0, 1)), 1e-8, 1e-14)

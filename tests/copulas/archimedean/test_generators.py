import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxrisk as rk
from jaxrisk.copulas.archimedean.generator import Generator, Wait
from tests.copulas import definitions
from tests.helpers import close, slope

THETAS = {
    rk.Clayton: [-0.7, 1e-9, 2, 60],
    rk.Gumbel: [1, 1 + 1e-9, 2, 30],
    rk.Frank: [-40, -2, 1e-9, 5, 200],
    rk.Joe: [1, 3, 30],
    rk.AMH: [-1, 0, 0.5, 0.999],
}
by_family = pytest.mark.parametrize("family", THETAS)


@by_family
def test_psi_and_its_inverse(family):
    u = np.array([1e-4, 0.01, 0.3, 0.9, 1 - 1e-9])
    for generator in map(family, THETAS[family]):
        with mp.workdps(400):
            t = np.array([float(definitions.psi_inv(generator, mp.mpf(x))) for x in u])
            close(generator.psi(t), [definitions.psi(generator, mp.mpf(x)) for x in t], 1e-11)
        close(generator.psi_inv(u), t, 1e-11)
        close(generator.psi(generator.psi_inv(np.array([0, 1, 0, 1, 0]))), [0, 1, 0, 1, 0], 0)


def debye(theta):
    return mp.quad(lambda t: t / mp.expm1(t), mp.linspace(0, theta, 20)) / theta


@pytest.mark.parametrize(
    ("family", "thetas", "tau"),
    [
        (rk.Clayton, [-1, 0.5, 1e4], lambda a: a / (a + 2)),
        (rk.Gumbel, [1.5, 50], lambda a: 1 - 1 / a),
        (rk.Frank, [-20, 0.01, 5, 500], lambda a: 1 + 4 * (debye(a) - 1) / a),
        (rk.Joe, [1.01, 3, 200], lambda a: 1 + 2 * (mp.psi(0, 2) - mp.psi(0, 2 / a + 1)) / (2 - a)),
        (
            rk.AMH,
            [-1, 0.3, 0.999],
            lambda a: 1 - 2 * (a + (1 - a) ** 2 * mp.log1p(-a)) / (3 * a * a),
        ),
    ],
)
def test_tau_and_its_inverse(family, thetas, tau):
    for theta in thetas:
        expected = float(tau(mp.mpf(theta)))
        close(family(theta).tau(), expected, 1e-10)
        close(family.from_tau(expected).theta, theta, 1e-9)
    assert family.from_tau(0).tau() == 0
    theta_of = lambda tau: family.from_tau(tau).theta
    close(jax.grad(theta_of)(0.2), slope(theta_of, 0.2), 1e-7)


@by_family
def test_tail_coefficients_are_the_limits(family):
    generator = family(0.7 if family is rk.AMH else 2.5)
    with mp.workdps(900):
        low, high = mp.mpf(10) ** -200, 1 - mp.mpf(10) ** -200
        both = lambda u: definitions.cdf(rk.Archimedean(generator, 2), [u, u])
        limits = both(low) / low, (1 - 2 * high + both(high)) / (1 - high)
    close(generator.tail_coefficients(), limits, 1e-12, 1e-50)


@pytest.mark.parametrize("family", [rk.Clayton, rk.Gumbel, rk.Frank])
def test_the_quick_formula_for_draws_is_the_general_one(family):
    rng = np.random.default_rng(0)
    for theta, reach in [(0, 30), (1e-9, 30), (3, 30), (2000, 1500)]:
        generator = family(theta + family._independence)
        # Clayton's frailty may be tiny, and Frank's is 1 or more.
        units = (
            rng.uniform(-30, reach, 500) if family is rk.Clayton else rng.uniform(-reach, 0, 500)
        )
        wait = Wait(jnp.asarray(rng.exponential(size=500)), jnp.asarray(units))
        close(generator._tails(wait), Generator._tails(generator, wait), 1e-10, 1e-300)

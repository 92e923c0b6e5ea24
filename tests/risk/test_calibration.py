import jax
import numpy as np
import pytest

import jaxrisk as rk
from tests.helpers import close

LOSSES = rk.Losses.from_sample([22, 28, 36, 40, 40, 40, 40, 55, 65, 100])


def test_published_distortions():
    """Major and Mildenhall, CAS Monograph 15: the price at a 15% cost of capital."""
    price = 61.6 / 1.15
    close(rk.calibrate(rk.Wang, LOSSES, price).shift, 0.342731, 1e-5)
    close(rk.calibrate(rk.ProportionalHazard, LOSSES, price).s, 0.720479, 1e-5)
    close(rk.calibrate(rk.DualPower, LOSSES, 46.6).s, 1, 1e-7)


@pytest.mark.parametrize(
    ("family", "inverse"),
    [
        (rk.VaR, lambda x: -np.expm1(-x)),
        (rk.TVaR, lambda x: -np.expm1(1 - x)),
        (rk.Cantelli, lambda x: (x - 1) ** 2 / (1 + (x - 1) ** 2)),
    ],
)
def test_levels_in_any_unit(family, inverse):
    for unit in 1e-9, 1e9:
        close(rk.calibrate(family, rk.Exponential(1 / unit), 9 * unit).level, inverse(9), 1e-10)


def test_slopes_in_the_target_and_the_law():
    rho = lambda target, rate: rk.calibrate(rk.Entropic, rk.Poisson(rate), target).rho
    target = 2 * np.expm1(0.5) / 0.5
    rise = (2 * np.exp(0.5) - target) / 0.5
    close(jax.jit(jax.value_and_grad(rho))(target, 2.0), [0.5, 1 / rise], 1e-8)
    level = lambda mean: rk.calibrate(rk.VaR, rk.Exponential(1 / mean), 3).level
    close(jax.jit(jax.hessian(level))(1.0), -3 * np.exp(-3), 1e-7)


@pytest.mark.parametrize(
    ("family", "target"), [(rk.Wang, 101), (rk.ProportionalHazard, 40), (rk.VaR, 50)]
)
def test_a_target_out_of_reach(family, target):
    with pytest.raises(ValueError, match=f"target of {target}"):
        rk.calibrate(family, LOSSES, target)


@pytest.mark.parametrize("family", [rk.Mean, rk.Wang(1), rk.Distortion])
def test_a_family_needs_one_parameter(family):
    with pytest.raises(TypeError, match="one parameter"):
        rk.calibrate(family, LOSSES, 50)

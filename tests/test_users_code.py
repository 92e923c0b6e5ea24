"""A user's function acts as it would in plain Python, or is told why it cannot."""

import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from tests.helpers import KEY, close, counting_compiles

SAMPLE = np.random.default_rng(0).exponential(size=(500, 2))
SETTING = {}


class Loaded(eqx.Module):
    def __call__(self, losses):
        return SETTING["k"] * losses.mean()


@pytest.mark.parametrize(
    "measure", [lambda x: SETTING["k"] * x.mean(), Loaded()], ids=["function", "module"]
)
def test_a_measure_sees_a_changed_global(measure):
    losses = rk.Losses.from_sample(SAMPLE)
    for k in 2, 3:
        SETTING["k"] = k
        close(rk.allocate(measure, losses), k * SAMPLE.mean(axis=0))
        close(rk.standard_error(measure, losses), k * stats.sem(SAMPLE.sum(axis=1)))


def test_a_distortion_and_a_sweep_see_a_changed_global():
    SETTING["k"] = 0.9
    premium, mean = rk.Distortion(lambda v: v ** SETTING["k"]), lambda x: SETTING["k"] * x
    for k in 0.5, 0.25:
        SETTING["k"] = k
        close(premium(rk.Exponential(1)), 1 / k, 1e-6)
        close(jax.vmap(lambda rate: premium(rk.Exponential(rate)))(np.ones(1)), 1 / k, 1e-6)
        close(rk.sweep(mean, [1, 2]), [k, 2 * k])


@pytest.mark.parametrize(
    "use",
    [
        lambda f: rk.sweep(f, [0.5]),
        lambda f: rk.Distortion(f)(rk.Exponential(1)),
        lambda f: rk.allocate(f, rk.Losses.from_sample(SAMPLE)),
    ],
    ids=["sweep", "Distortion", "allocate"],
)
def test_a_function_is_not_kept_alive(use):
    function = lambda x: x.mean() if isinstance(x, rk.Losses) else x
    use(function)
    reference = weakref.ref(function)
    del function
    gc.collect()
    assert reference() is None


def test_the_same_steps_are_not_compiled_again():
    draw = lambda: rk.sweep(lambda x: jax.random.normal(KEY) * x, [1.0, 2.0])
    first = draw()
    with counting_compiles() as compiles:
        close(draw(), first)
    assert not compiles


def test_a_sweep_takes_methods_keys_and_integers():
    close(rk.sweep(rk.Lognormal(0, 1).ppf, [0.5, 0.9]), stats.lognorm(1).ppf([0.5, 0.9]))
    close(rk.sweep(lambda i: jnp.array([5.0, 7.0])[i], [1, 0]), [7, 5])
    close(rk.sweep(lambda n: n**-1, [1, 2]), [1, 0.5])
    close(rk.sweep(lambda i, x: jnp.ones(2)[i] * x**2, [0], [5 * 10**9]), [2.5e19])
    draw, keys = lambda key: rk.Exponential(1).sample(key, 2), jax.random.split(KEY, 3)
    close(rk.sweep(draw, list(keys)), rk.sweep(draw, keys))
    close(rk.sweep(draw, keys), [draw(key) for key in keys])
    close(rk.sweep(lambda seed: draw(jax.random.key(seed)), [2026]), [draw(KEY)])


@pytest.mark.parametrize(
    "call",
    [
        lambda: rk.sweep(lambda x: np.log(x), [1.0]),
        lambda: rk.allocate(lambda x: float(x.mean()), rk.Losses.from_sample(SAMPLE)),
        lambda: rk.fit(rk.Exponential(1), [1, 2]).standard_error(lambda law: np.log(law.mean())),
        lambda: rk.ExchangeableBernoulli.extremes(3, 0.5).map(lambda law: float(law.mean())),
        lambda: rk.allocate(lambda x: x.values[x.values > 1].sum(), rk.Losses.from_sample(SAMPLE)),
        lambda: rk.sweep(lambda i: {0: 1.0}[i], [0]),
        lambda: rk.Distortion(lambda v: min(2 * v, 1)),
    ],
    ids=["sweep", "allocate", "a fit's figure", "extremes", "a mask", "a dict", "Distortion"],
)
def test_a_function_written_with_numpy_is_told_what_to_use(call):
    with pytest.raises(TypeError, match=r"written with jax\.numpy"):
        call()

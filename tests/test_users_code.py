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


@pytest.mark.slow
def test_a_distortion_and_a_sweep_see_a_changed_global():
    SETTING["k"] = 0.9
    premium, mean = rk.Distortion(lambda v: v ** SETTING["k"]), lambda x: SETTING["k"] * x
    for k in 0.5, 0.25:
        SETTING["k"] = k
        close(premium(rk.Exponential(1)), 1 / k, 1e-6)
        close(jax.vmap(lambda rate: premium(rk.Exponential(rate)))(np.ones(1)), 1 / k, 1e-6)
        close(rk.sweep(mean, [1, 2]), [k, 2 * k])


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_law_of_ones_own_sees_a_changed_global():
    setting = {}

    class Converted(rk.CustomSeverity):
        scale: float = rk.parameter()

        def log_density(self, x):
            return -x / (self.scale * setting["rate"]) - jnp.log(self.scale * setting["rate"])

        def survival(self, x):
            return jnp.exp(-x / (self.scale * setting["rate"]))

    class Plain(eqx.Module):
        mean: float

        def logpdf(self, x):
            return -((x - self.mean * setting["rate"]) ** 2) / 2

    setting["rate"] = 1.0
    model = rk.Compound(rk.Poisson(2), Converted(100))
    for setting["rate"] in 1.0, 2.0:
        close(rk.Mean()(model), 200 * setting["rate"], 1e-7)
        close(rk.fit(Plain(1.0), [3, 5]).params["mean"], 4 / setting["rate"], 1e-7)


def test_a_sweep_reads_its_own_table():
    for least in 100, 200:
        claim = rk.Discrete.from_sample(least + np.linspace(0, 2, 500))
        mean = lambda rate, claim=claim: rk.Compound(rk.Poisson(rate), claim).mean()
        close(rk.sweep(mean, [1.0]), [least + 1])


class Capped(rk.CustomSeverity):
    rate: float = rk.parameter()
    cap: float = rk.parameter()

    def log_density(self, x):
        return jnp.log(self.rate) - self.rate * x

    def survival(self, x):
        return jnp.exp(-self.rate * x)

    def upper_end(self):
        return self.cap


@pytest.mark.slow
def test_mass_at_the_upper_end_is_an_atom():
    def figures(law):
        losses = rk.aggregate(rk.Compound(rk.Poisson(0.5), law))
        joined = rk.Portfolio([law] * 2, rk.Archimedean(rk.Clayton(1), 2))
        return [
            *(law.mean(), law.var(), law.skew(), law.cgf(1), *law.ppf([0.3, 0.7])),
            *(rk.TVaR(0.5)(law), rk.Wang(0.3)(law), rk.Layer(law, 0.5, 1).mean()),
            *(law.scaled(3).var(), losses.pmf(1), rk.loglik(law, [0.2, 1.0])),
            joined.sample(KEY, 1000).mean(),
        ]

    close(figures(Capped(1, 1)), figures(rk.Layer(rk.Exponential(1), 0, 1)), 1e-7)
    close(jax.grad(lambda cap: Capped(1, cap).mean())(1.0), np.exp(-1), 1e-7)
    close(rk.fit(Capped(1, 1), [0.2, 0.8, 1], fixed="cap").params["rate"], 1, 1e-7)
    close(Capped(1, 1).scaled(2).pmf([1, 2]), [0, np.exp(-1)], 1e-7)
    x = Capped(1, 1).sample(KEY, 100)
    laws = Capped(1, 1), rk.Layer(rk.Exponential(1), 0, 1)
    fits = rk.fit(laws[0], x, fixed="cap"), rk.fit(laws[1], x)
    close(*(rk.goodness_of_fit(fit, KEY, 3).statistic for fit in fits), 1e-5)


def test_a_doubted_cgf_stays_doubted_in_what_is_built_on_it():
    far = Capped(1, 2000)
    for law in far, far.scaled(1.2), rk.Discounted(rk.PoissonProcess(1), far, 1, 0.01):
        with pytest.warns(rk.AccuracyWarning, match="too far in the tail"):
            law.cgf(0.995)

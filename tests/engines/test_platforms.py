"""What differs between a CPU and a GPU, or with the number of cores, must change no answer."""

import math
from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk as rk
from jaxrisk.engines import simulate as engine
from jaxrisk.numerics.loops import cores
from jaxrisk.numerics.random import blocks
from jaxrisk.numerics.random.alias_method import AliasTable
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.scatter import added_at
from jaxrisk.programs import disk, program, staging
from jaxrisk.programs.tapes import interpreter
from tests.helpers import KEY, close, in_numpy

CLAIMS = rk.Compound(rk.Poisson(3), rk.Exponential(1))


@contextmanager
def laid_out_for_a_gpu():
    staging._keeper.release()
    with patch("jax.default_backend", lambda: "gpu"), patch.object(disk, "_path", lambda _: None):
        try:
            yield
        finally:
            staging._keeper.release()


def test_beside_a_gpu_numpy_runs_a_light_stage_until_the_crossings_would_pay_for_compiling():
    light, x = staging.stage(lambda x: 2 * x + 1), jax.device_put(np.arange(3.0))
    is_compiled = lambda: any(one._executable for one in program.programs.values())
    with laid_out_for_a_gpu():
        for calls, expected in (10, False), (300, True):
            for _ in range(calls):
                close(light(x), [1, 3, 5])
            assert is_compiled() == expected


@pytest.mark.slow
def test_a_gpus_layout_gives_the_same_paths_and_table():
    joined = rk.Portfolio([rk.Lognormal(0, 1)] * 2, rk.Archimedean(rk.Gumbel(2), 2))
    book = rk.Portfolio([rk.Compound(rk.Poisson(10), rk.Lognormal(0, 1)), joined])
    run = lambda: (
        book.sample(KEY, 140_000),
        rk.simulate(book, KEY, 100_000, start=50_000).parts,
        rk.aggregate(CLAIMS, rk.Grid(2**-11, 2**17)).sf(np.arange(20)),
    )
    with laid_out_for_a_gpu():
        assert blocks.blocks_abreast(2, 100_000, 8192) == 16
        abreast = jax.device_get(run())
    for got, want in zip(abreast, run(), strict=True):
        close(got, want, 1e-9)


@pytest.mark.slow
def test_a_gpus_layout_gives_the_same_tied_years():
    book = rk.Portfolio([CLAIMS] * 2, rk.Archimedean(rk.Gumbel(2), 2))
    net = rk.Reinsured(book, [rk.Treaty(1, 1, reinstatements=[])]).then([rk.Treaty(0.5, 3)]).net
    with laid_out_for_a_gpu():
        abreast = jax.device_get(net.sample(KEY, 500))
    close(abreast, net.sample(KEY, 500), 1e-9, 1e-9)


@pytest.mark.slow
def test_any_number_of_cores(monkeypatch):
    def run(count):
        for module in engine, blocks:
            monkeypatch.setattr(module, "core_count", lambda: count)
        return rk.simulate(CLAIMS, KEY, 200_001, start=3).parts, CLAIMS.sample(KEY, 200_001)

    (parts, paths), (more_parts, more_paths) = run(1), run(5)
    close(more_parts, parts, 1e-12)
    assert np.array_equal(paths, more_paths)
    close(jax.jit(lambda key: CLAIMS.sample(key, 20_000))(KEY), paths[:20_000], 1e-14)


def test_a_fit_on_any_number_of_cores(monkeypatch):
    amounts = np.random.default_rng(3).lognormal(1, 0.5, 20_000)
    logs = np.log(amounts)
    for count in 1, 3:
        monkeypatch.setattr(cores, "core_count", lambda count=count: count)
        fit = rk.fit(rk.Lognormal(0, 1), amounts)
        close(list(fit.params.values()), [logs.mean(), logs.std()], 1e-9)
        close(list(fit.stderr.values()), logs.std() / np.sqrt([20_000, 40_000]), 1e-6)


def test_work_on_every_core_may_itself_ask_for_every_core():
    squares = lambda count: cores.map_on_cores(lambda x: x * x, range(count), 8)
    counts = range(2 * cores.core_count() + 2)
    assert cores.on_cores(squares, counts) == [[x * x for x in range(n)] for n in counts]


def test_a_key_gives_the_paths_of_sampler_version_1():
    """If this must change, raise SAMPLER_VERSION. The figures are those of the first release."""
    close(
        CLAIMS.sample(KEY, 10_000)[np.array([0, 9999]), 0],
        [3.371791912643066, 1.44891967722412],
        1e-12,
    )


@pytest.mark.parametrize("weights", [[1, 1, 4, 4], [1, 4, 6, 4, 1], [1] * 7, [3, 0, 1, 2, 0, 6]])
def test_rounding_breaks_no_tie_in_an_alias_table(weights):
    draw = lambda weights: AliasTable.of(weights).draw(Stream.from_key(KEY), 20_000)
    first = draw(np.array(weights, float))
    close(np.bincount(first) / 20_000, weights / np.sum(weights), 0.1)
    for noise in np.random.default_rng(0).normal(1, 2e-15, (20, len(weights))):
        assert np.array_equal(draw(weights * noise), first)


@pytest.mark.slow
def test_runs_whose_bins_differ_are_not_merged():
    first, second = (rk.simulate(CLAIMS, KEY, 100, start=k) for k in (0, 100))
    moved = replace(second, run=second.run._replace(knots=1.001 * second.run.knots))
    with pytest.raises(ValueError, match="bins differ"):
        first.merge(moved)


@pytest.mark.parametrize("law", [rk.Exponential(1), rk.Poisson(1), rk.Pareto(200, 20)], ids=repr)
def test_subnormal_numbers_may_be_kept_as_on_a_gpu(law, monkeypatch):
    """NumPy keeps them, unless the interpreter flushes them."""
    monkeypatch.setattr(interpreter, "_flushed", lambda x: x)
    with in_numpy():
        rounded = rk.discretize(law, rk.Grid(1, 1031))
    probs = np.asarray(rounded.probs)
    assert ((probs > 0) & (probs < 1e-308)).any()
    close(np.asarray(rounded.values) @ probs, law.mean())


def test_a_gpus_sums_by_index_do_not_depend_on_the_order():
    random = np.random.default_rng(0)
    index, terms = random.integers(6, size=5000), random.lognormal(0, 9, 5000)
    terms *= 1e-200 ** (index == 1) * np.where(index == 2, random.choice([-1, 1], 5000), 1)
    terms[[np.argmax(index == 3), np.argmax(index == 4)]] = np.inf, np.nan
    order = random.permutation(5000)
    with patch("jax.default_backend", lambda: "gpu"):
        sums = jax.jit(lambda index, terms: added_at(jnp.zeros(5), index, terms))
        first, shuffled = sums(index, terms), sums(index[order], terms[order])
        slopes = jax.grad(lambda terms: sums(index, terms)[0])(terms)
    assert np.array_equal(first, shuffled, equal_nan=True)
    close(first[:4], [math.fsum(terms[index == i]) for i in range(4)], 1e-13)
    assert np.isnan(first[4])
    assert np.array_equal(slopes, index == 0)


@pytest.mark.slow
def test_a_gpus_layout_gives_the_same_slopes_and_pads_no_sweep():
    book = lambda rate: rk.Compound(rk.Poisson(rate), rk.Gamma(2, rate))
    slope = lambda: jax.grad(lambda rate: rk.TVaR(0.9)(rk.simulate(book(rate), KEY, 9000)))(2.0)
    seen = []

    def double(x):
        jax.debug.callback(seen.append, x)
        return 2 * x

    with laid_out_for_a_gpu():
        abreast = slope()
        close(rk.sweep(double, [1, 2, 3]), [2, 4, 6])
    close(abreast, slope(), 1e-9)
    assert len(seen) == 3


def test_a_batch_may_be_empty():
    draws = jax.vmap(lambda rate: rk.Compound(rk.Poisson(rate), rk.Gamma(rate, 1)).sample(KEY, 4))
    assert jax.eval_shape(draws, np.zeros(0)).shape == (0, 4, 1)


def test_every_thread_keeps_to_the_chosen_device():
    with jax.default_device(device := jax.devices()[-1]):
        assert cores.on_cores(lambda _: jax.config.jax_default_device, range(3)) == [device] * 3


@pytest.mark.parametrize(
    ("groups", "files", "quota"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "50000 100000"}, 0.5),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("2:cpu,cpuacct:/x", {"cpu,cpuacct/cpu.cfs_quota_us": "300000"}, 3),
        ("2:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "-1"}, math.inf),
    ],
)
def test_a_containers_quota(tmp_path, groups, files, quota):
    files = files | {"cpu,cpuacct/cpu.cfs_period_us": "100000", "../../../proc/self/cgroup": groups}
    for name, text in files.items():
        (path := (tmp_path / "sys/fs/cgroup" / name).resolve()).parent.mkdir(
            parents=True, exist_ok=True
        )
        path.write_text(text + "\n")
    assert cores.cpu_quota(tmp_path) == quota

"""What differs between a CPU and a GPU, or with the number of cores, must change no answer."""

from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

import jax
import numpy as np
import pytest

import jaxrisk as rk
from jaxrisk.engines import simulate as engine
from jaxrisk.numerics.loops import cores
from jaxrisk.numerics.random import blocks
from jaxrisk.numerics.random.alias_method import AliasTable
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.programs import disk, interpreter, stage
from tests.helpers import KEY, close, in_numpy

CLAIMS = rk.Compound(rk.Poisson(3), rk.Exponential(1))


@contextmanager
def laid_out_for_a_gpu():
    stage._keeper.release()
    with patch("jax.default_backend", lambda: "gpu"), patch.object(disk, "_path", lambda _: None):
        try:
            yield
        finally:
            stage._keeper.release()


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
        assert blocks.blocks_abreast(2, 100_000) == 16
        abreast = jax.device_get(run())
    for got, want in zip(abreast, run(), strict=True):
        close(got, want, 1e-9)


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

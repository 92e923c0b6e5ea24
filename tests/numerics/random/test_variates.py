import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrisk.numerics.random import variates
from jaxrisk.numerics.random.alias_method import AliasTable
from jaxrisk.numerics.random.streams import Stream
from tests.helpers import KEY, close

STREAM = Stream.from_key(KEY)


def test_stream_is_splitmix64():
    state, words = 1234567, []
    for _ in range(5):
        z = ((state ^ state >> 30) * 0xBF58476D1CE4E5B9) % 2**64
        z = ((z ^ z >> 27) * 0x94D049BB133111EB) % 2**64
        words.append(z ^ z >> 31)
        state = (state + 0x9E3779B97F4A7C15) % 2**64
    assert Stream(jnp.uint64(1234567)).bits(5).tolist() == words


def test_branches_and_neighbouring_keys_are_uncorrelated():
    streams = [STREAM, STREAM.branch(0).branch(1), STREAM.branch(1).branch(0)]
    streams += [STREAM.branch(i) for i in range(8)]
    streams += [Stream.from_key(jax.random.key(seed)) for seed in range(8)]
    draws = np.array([stream.uniform(50_000) for stream in streams])
    assert len(np.unique(draws)) == draws.size
    close(np.corrcoef(draws), np.eye(len(streams)), atol=4.5 / np.sqrt(50_000))
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-3


def test_uniforms_near_zero_keep_all_their_bits(monkeypatch):
    monkeypatch.setattr(Stream, "bits", lambda *_: jnp.array([0, 5, 2**64 - 1], jnp.uint64))
    close(STREAM.uniform(3), [2.0**-65, 5.5 * 2.0**-64, 1 - 2.0**-53], 0)


def test_the_two_normals_of_a_pair_are_independent():
    first, second = np.asarray(variates.normal(STREAM, 10**6)).reshape(2, -1)
    edges = stats.norm.ppf(np.linspace(0, 1, 21)[1:-1])
    cells = np.bincount(20 * np.digitize(first, edges) + np.digitize(second, edges))
    assert stats.chisquare(cells).pvalue > 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_alias_table_holds_exactly_the_weights(seed):
    random = np.random.default_rng(seed)
    weights = [
        np.ones(64),
        np.eye(64)[7],
        random.integers(0, 3, 64).astype(float),
        np.tile([1.0, 3.0], 32),
        10 ** random.uniform(-30, 0, 64),
        random.pareto(0.7, 64),
    ][seed]
    keep, alias = map(np.asarray, jax.jit(AliasTable.of)(weights))
    held = keep + np.bincount(alias, 1 - keep, 64)
    close(held / 64, weights / weights.sum(), 1e-12)

import subprocess
import sys
import time

import jax
import pytest

import jaxrisk as rk
from jaxrisk.engines import checkpoint
from tests.helpers import KEY, close

CLAIMS = rk.Compound(rk.Poisson(3), rk.Exponential(1))

ENDLESS = """
import sys, jax, jaxrisk as rk
from jaxrisk.engines import checkpoint, simulate
checkpoint._LEAST_PAUSE = checkpoint._PAUSE_A_WRITE = simulate._DRAWS_A_CALL = 0
model = rk.Compound(rk.Poisson(3), rk.Exponential(1))
rk.simulate(model, jax.random.key(2026), 10**12, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_a_killed_run_goes_on_to_the_same_answer(tmp_path):
    file = tmp_path / "run"
    process = subprocess.Popen([sys.executable, "-c", ENDLESS, file])
    try:
        seen = set()
        while len(seen) < 5 and process.poll() is None:  # each reading races with the writes
            seen |= {int(rk.load(file).diagnostics.paths)} if file.exists() else set()
            time.sleep(0.01)
    finally:
        process.kill()
    assert process.wait() == -9
    paths = int(rk.load(file).diagnostics.paths) + 12_345
    resumed, unbroken = (rk.simulate(CLAIMS, KEY, paths, checkpoint=x) for x in (file, None))
    close(resumed.parts, unbroken.parts, 1e-11)
    close(rk.simulate(CLAIMS, KEY, paths, checkpoint=file).probs, unbroken.probs, 1e-14)


def test_a_checkpoint_of_another_run_is_refused_and_left(tmp_path, monkeypatch):
    file = tmp_path / "run"
    rk.simulate(CLAIMS, KEY, 1000, checkpoint=file)
    content, other = file.read_bytes(), rk.Compound(rk.Poisson(3 + 1e-9), rk.Exponential(1))
    run = lambda **changes: rk.simulate(
        **{"model": CLAIMS, "key": KEY, "paths": 2000, "checkpoint": file, **changes}
    )
    for cause, changes in {
        "another model": {"model": other},
        "different keys": {"key": jax.random.key(1)},
        "tail mode": {"tail": True},
        "up to 999": {"paths": 999},
        "from 5": {"start": 5},
    }.items():
        with pytest.raises(ValueError, match=cause):
            run(**changes)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda key: run(key=key))(KEY)
    monkeypatch.setattr(checkpoint, "SAMPLER_VERSION", 2)
    with pytest.raises(ValueError, match="sampler version"):
        run()
    assert file.read_bytes() == content
    rk.save(CLAIMS, file)
    with pytest.raises(ValueError, match="no run"):
        run()


def test_a_failed_write_loses_no_paths(tmp_path, monkeypatch):
    model, failures = rk.Exponential(1), [OSError("the disk is full")] * 4

    def save(*arguments):
        if failures:
            raise failures.pop()
        rk.save(*arguments)

    monkeypatch.setattr("jaxrisk.engines.checkpoint.save", save)
    monkeypatch.setattr("jaxrisk.engines.checkpoint._LAST_TRIES", (0.0, 0.0, 0.01))
    for is_written in False, True:
        with pytest.warns(UserWarning, match="the disk is full"):
            losses = rk.simulate(model, KEY, 1000, checkpoint=tmp_path / "run")
        assert losses.diagnostics.paths == 1000
        assert (tmp_path / "run").exists() == is_written

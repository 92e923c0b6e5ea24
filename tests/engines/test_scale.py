"""One answer however a run is divided: by ranges, devices or processes."""

import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxrisk as rk
from jaxrisk.engines import simulate as engine
from tests.helpers import KEY, close

CLAIMS = rk.Compound(rk.Poisson(3), rk.Exponential(1))
TAIL = rk.TVaR(0.99)


@pytest.mark.slow
def test_ranges_merge_in_any_order():
    first, second, third = (
        rk.simulate(CLAIMS, KEY, n, start=k) for k, n in [(0, 7), (7, 20_000), (20_007, 993)]
    )
    whole, joined = rk.simulate(CLAIMS, KEY, 21_000), third.merge(first).merge(second)
    close(joined.probs, whole.probs, 1e-13)
    close(joined.parts, whole.parts, 1e-12)
    close(rk.standard_error(TAIL, joined), rk.standard_error(TAIL, whole), 1e-10)
    close(
        jax.jit(lambda key: TAIL(rk.simulate(CLAIMS, key, 20_000, start=7)))(KEY),
        TAIL(second),
        1e-12,
    )


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: rk.simulate(CLAIMS, KEY, 10, start=95), "overlap.*95 to 99"),
        (
            lambda: rk.simulate(rk.Compound(rk.Poisson(4), rk.Exponential(1)), KEY, 10, start=100),
            "different models",
        ),
        (lambda: rk.simulate(CLAIMS, jax.random.key(1), 10, start=100), "different keys"),
        (lambda: rk.simulate(CLAIMS, KEY, 10, start=100).scaled(2), "scaled"),
        (lambda: rk.Losses.from_sample([1, 2]), "results of simulate"),
    ],
)
def test_runs_that_do_not_belong_together(other, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rk.simulate(CLAIMS, KEY, 100).merge(other())


def test_path_numbers_past_32_bits():
    runs = [
        rk.simulate(CLAIMS, KEY, 5000, start=start) for start in (0, 2**32, 2**45, 2**45 + 5000)
    ]
    assert len({float(run.mean()) for run in runs}) == 4
    close(
        runs[2].merge(runs[3]).mean(), rk.simulate(CLAIMS, KEY, 10_000, start=2**45).mean(), 1e-13
    )


def test_paths_with_very_many_claims_are_drawn_a_few_at_a_time():
    model = rk.Compound(rk.Poisson(1e5), rk.Exponential(1))
    paths = np.asarray(model.sample(KEY, 400))[:, 0]
    close(rk.simulate(model, KEY, 100, start=300).mean(), paths[300:].mean(), 1e-13)
    close([paths.mean(), paths.std()], [1e5, 2e5**0.5], 0, 70)


def test_an_interrupted_run_hands_back_its_paths(monkeypatch):
    calls, share = [], engine._share

    def interrupted(*args):
        calls.append(args)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return share(*args)

    monkeypatch.setattr(engine, "_DRAWS_A_CALL", 0)
    monkeypatch.setattr(engine, "_DRAWS_ON_A_GPU", 0)
    monkeypatch.setattr(engine, "core_count", lambda: 1)
    monkeypatch.setattr(engine, "_share", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        rk.simulate(CLAIMS, KEY, 10**9)
    done = caught.value.losses
    close(TAIL(done), TAIL(rk.simulate(CLAIMS, KEY, done.diagnostics.paths)), 1e-12)


def test_the_bar_shows_only_when_watched_or_asked_for(capsys):
    rk.simulate(CLAIMS, KEY, 1000)
    assert capsys.readouterr() == ("", "")
    rk.simulate(CLAIMS, KEY, 1000, progress=True)
    assert "paths/s" in capsys.readouterr().err


def test_a_sweep_is_vmap_and_names_the_rows_that_fail():
    rates = np.linspace(1, 2, 70)
    moments = lambda rate, shape: {"mean": rk.Gamma(shape, rate).mean()}
    close(rk.sweep(moments, rates, rates**2)["mean"], rates)
    with pytest.warns(rk.AccuracyWarning, match="first being row 1"):
        rk.sweep(moments, [1, -1], [1, 1])


JOB = """
import numpy as np, jaxrisk as rk
model = rk.Compound(rk.Poisson(3), rk.Exponential(1))
losses = rk.simulate(model, jax.random.key(2026), 100_003, start=5)
swept = rk.sweep(lambda rate: rk.Exponential(rate).mean(), np.arange(1, 201))
print("answer", float(rk.TVaR(0.99)(losses)), swept @ np.arange(1, 201), flush=True)
"""


def launch(code):
    # The processes must reach each other directly.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["JAX_PLATFORMS"] = "cpu"  # only a CPU can be split into devices
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(
        [sys.executable, "-c", f"import jax\n{code}"], env=environment, text=True, **pipes
    )


def gives_the_answer(output):
    expected = TAIL(rk.simulate(CLAIMS, KEY, 100_003, start=5))
    for answer in output.split("answer")[1:]:
        close(answer.split()[:2], [expected, 200], 1e-12)


@pytest.mark.slow
def test_four_devices():
    in_a_mesh = """
with jax.set_mesh(jax.make_mesh((2, 2), ("a", "b"))):
    model = rk.Compound(rk.Poisson(3), rk.Exponential(1))
    tail = lambda key, **more: rk.TVaR(0.99)(rk.simulate(model, key, 100_003, start=5, **more))
    key, mesh = jax.random.key(2026), jax.sharding.get_mesh()
    tails = tail(key), jax.jit(lambda key: tail(key, mesh=mesh))(key)
    swept = rk.sweep(lambda rate: rk.Exponential(rate).mean(), np.arange(1, 201))
    for x in tails:
        print("answer", float(x), swept @ np.arange(1, 201))
"""
    process = launch(f"jax.config.update('jax_num_cpu_devices', 4){JOB}{in_a_mesh}")
    output, errors = process.communicate(timeout=300)
    assert process.returncode == 0, errors
    gives_the_answer(output)


@pytest.mark.slow
def test_two_processes_agree_and_the_death_of_one_ends_the_other():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    joining = (
        "jax.distributed.initialize({0!r}, 2, {1}, coordinator_bind_address={0!r}, "
        "cluster_detection_method='deactivate', heartbeat_timeout_seconds=20, "
        "shutdown_timeout_seconds=20)"
    )
    endless = """
import os, threading
host = jax.process_index()
for job in (
    lambda: rk.simulate(model, jax.random.key(host), 1000),
    lambda: rk.simulate(rk.Discrete([1, 1e6 + host], [1 - 1e-9, 1e-9]), jax.random.key(0), 1000),
    lambda: rk.sweep(lambda x: x + host, [1.0, 2.0]),
    lambda: rk.sweep(lambda x: x, [1.0, host]),
):
    try:
        job()
    except ValueError as error:
        print(error, flush=True)
if jax.process_index() == 1:
    threading.Timer(1, os._exit, [9]).start()
print("total", rk.simulate(model, jax.random.key(0), 10**13).mean())
"""
    processes = [launch(joining.format(address, i) + JOB + endless) for i in (0, 1)]
    try:
        results = [process.communicate(timeout=300) for process in processes]
    finally:
        for process in processes:
            process.kill()
    for process, (output, errors) in zip(processes, results, strict=True):
        assert "answer" in output, errors
        gives_the_answer(output)
        assert output.count("the hosts were given different") == 4
        assert process.returncode != 0
        assert "total" not in output

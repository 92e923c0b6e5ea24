"""The folder of stored programs: a second run is quick, and no trouble with it is ever seen."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import optimize, stats

from jaxrisk.programs import disk


def tail_mean():
    """The script's answer, from the gamma laws of the totals of 1, 2, ... claims."""
    k = np.arange(1, 60)
    beyond = lambda x, extra: stats.poisson(3).pmf(k) * stats.gamma(k + extra).sf(x)
    quantile = optimize.brentq(lambda x: beyond(x, 0).sum() - 0.01, 0, 50)
    return k @ beyond(quantile, 1) / 0.01


SCRIPT = """
import jax, numpy as np, jaxrisk as rk
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
losses = rk.aggregate(rk.Compound(rk.Poisson(3), rk.Exponential(1)), rk.Grid(2**-7, 2**13))
assert jax.typeof(losses.grid.step) == jax.typeof(np.ones(()))
print(repr(float(rk.TVaR(0.99)(losses))), bool(events))
"""


def start(home, before="", **variables):
    environment = {name: x for name, x in os.environ.items() if not name.startswith("JAX")}
    return subprocess.Popen(
        [sys.executable, "-c", before + SCRIPT],
        env={**environment, "XDG_CACHE_HOME": str(home), **variables},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    """The answer, and whether anything was traced or compiled."""
    output, noise = process.communicate()
    assert (process.returncode, noise) == (0, "")
    answer, built = output.split()
    assert float(answer) == pytest.approx(tail_mean(), rel=1e-5)
    return answer, built == "True"


@pytest.mark.slow
def test_runs_at_once_then_again_then_with_damaged_files(tmp_path):
    first, twin = map(finish, [start(tmp_path), start(tmp_path)])
    assert first[1] or twin[1]
    assert finish(start(tmp_path)) == (twin[0], False) == (first[0], False)
    for i, path in enumerate(sorted((tmp_path / "jaxrisk").iterdir())):
        content = path.read_bytes()
        flipped = content[:-9] + bytes([content[-9] ^ 1]) + content[-8:]
        path.write_bytes([content[: len(content) // 2], flipped, b""][i % 3])
    assert finish(start(tmp_path)) == (first[0], True)
    assert finish(start(tmp_path)) == (first[0], False)


@pytest.mark.slow
def test_a_stored_program_that_calls_lapack(tmp_path):
    draws = "import jax, jaxrisk as rk; copula = rk.Gaussian([[1, 0.5], [0.5, 1]])\n"
    draws += "assert copula.sample(jax.random.key(0), 4).max() < 1"
    assert finish(start(tmp_path, draws))[0] == finish(start(tmp_path, draws))[0]


@pytest.mark.slow
def test_a_full_disk_and_a_folder_that_cannot_be_made(tmp_path):
    (tmp_path / "file").touch()
    no_room = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    full, blocked = map(finish, [start(tmp_path, no_room), start(tmp_path / "file")])
    assert full == blocked
    assert not list((tmp_path / "jaxrisk").iterdir())


def test_importing_loads_nothing_else_and_touches_no_file(tmp_path):
    script = "import sys, jax; old = {*sys.modules}; import jaxrisk; print(*{*sys.modules} - old)"
    variables = {**os.environ, "XDG_CACHE_HOME": str(tmp_path)}
    loaded = subprocess.check_output([sys.executable, "-c", script], env=variables, text=True)
    assert loaded.split() == ["jaxrisk"]
    assert not list(tmp_path.iterdir())


@pytest.fixture
def folder(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    yield tmp_path / "jaxrisk"
    disk._setting.cache_clear()


def test_the_folder_is_private(folder):
    disk.write("name", lambda: 1)
    assert disk.read("name") == 1
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    assert disk.read("name") is None


@pytest.mark.parametrize(
    ("option", "value"),
    [("jax_enable_compilation_cache", False), ("jax_compilation_cache_dir", "x")],
)
def test_the_switch_or_a_cache_of_the_users_turns_it_off(folder, option, value):
    before = getattr(jax.config, option)
    jax.config.update(option, value)
    try:
        disk.write("name", lambda: 1)
    finally:
        jax.config.update(option, before)
    assert not folder.exists()


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [(jax, "__version__", "9"), (disk, "_processor", lambda: "other"), (disk, "_IMPORTED", {})],
    ids=["another JAX", "another CPU", "another jaxrisk"],
)
def test_another_setting_does_not_read_the_files(folder, monkeypatch, module, name, value):
    disk.write("name", lambda: 1)
    monkeypatch.setattr(module, name, value)
    disk._setting.cache_clear()
    assert disk.read("name") is None


def test_the_files_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 10**5)
    for i in range(40):
        disk.write(f"name {i}", lambda: bytes(10**4))
        assert disk.read("name 0")
        for path in folder.iterdir():  # the clock of a file system may be too coarse to order them
            os.utime(path, (0, path.stat().st_mtime - 1))
    assert sum(path.stat().st_size for path in folder.iterdir()) <= 10**5
    assert disk.read("name 39")
    assert disk.read("name 1") is None


def test_a_users_code_is_never_named():
    assert disk.name_of((disk.read, 1.5, "a")) == disk.name_of((disk.read, 1.5, "a")) is not None
    assert disk.name_of(test_a_users_code_is_never_named) is None


def test_jaxs_options_are_in_the_key(folder):
    disk.write("name", lambda: 1)
    with jax.default_matmul_precision("highest"):
        assert disk.read("name") is None
    assert disk.read("name") == 1


@pytest.mark.slow
def test_the_same_steps_on_other_devices_are_another_program():
    script = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
from jaxrisk.engines.devices import _all_equal, device_line
for devices in jax.devices()[:2], jax.devices()[2:]:
    line = device_line(jax.sharding.Mesh(np.array(devices), ("x",)))
    assert _all_equal(np.zeros(2, np.int32), line).devices() == set(devices)
"""
    subprocess.run([sys.executable, "-c", script], check=True)

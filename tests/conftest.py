from collections import defaultdict

import jax
import pytest


def pytest_addoption(parser):
    parser.addoption(
        "--end-cases", action="store_true", help="of each slow test, run the first and last case"
    )


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--end-cases"):
        return
    cases = defaultdict(list)
    for item in items:
        if item.get_closest_marker("slow"):
            cases[item.nodeid.partition("[")[0]].append(item)
    between = {item for group in cases.values() for item in group[1:-1]}
    config.hook.pytest_deselected(items=list(between))
    items[:] = [item for item in items if item not in between]


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """A process that keeps every program it has compiled runs out of memory maps."""
    yield
    jax.clear_caches()

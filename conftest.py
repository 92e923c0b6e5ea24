import gc
import os
import shutil
import tempfile


def pytest_configure(config):
    """A run starts with no stored programs, and its workers share those that it makes."""
    os.environ["MPLBACKEND"] = "agg"
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # they slow XLA's compiler
    gc.set_threshold(200_000, 50, 100)  # traces are many objects that last
    if kept := os.environ.get("JAXRISK_TEST_CACHE"):
        os.environ["XDG_CACHE_HOME"] = kept
    elif not hasattr(config, "workerinput"):
        folder = os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))

import os
import shutil
import tempfile


def pytest_configure(config):
    """A run starts with no stored programs, and its workers share those that it makes."""
    os.environ["MPLBACKEND"] = "agg"
    if not hasattr(config, "workerinput"):
        folder = os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))

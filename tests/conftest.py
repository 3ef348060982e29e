"""Settings for the whole run. They go through the environment, so workers and subprocesses share them."""

import os
import shutil
import tempfile
from functools import partial


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        folder = tempfile.mkdtemp(prefix="nabc-tests-")
        config.add_cleanup(partial(shutil.rmtree, folder, ignore_errors=True))
        os.environ.update(
            JAX_NUM_CPU_DEVICES="2",
            JAX_COMPILATION_CACHE_DIR=os.path.join(folder, "jax"),
            JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
            NABC_CACHE_DIR=os.path.join(folder, "nabc"),
            MPLBACKEND="agg",
        )

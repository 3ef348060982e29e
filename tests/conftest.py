"""Settings for the whole run. They go through the environment, so workers and subprocesses share them."""

import gc
import os
import shutil
import tempfile
from functools import partial

# The longest files start first, so that no worker is left alone with one at the end.
LONGEST = ("test_figures.py", "test_docs.py", "test_ma1.py", "test_host.py", "test_normal_calibration.py")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in LONGEST)


def pytest_configure(config):
    gc.set_threshold(200_000, 50, 100)  # tracing makes many objects, and few cycles
    if not hasattr(config, "workerinput"):
        folder = tempfile.mkdtemp(prefix="nabc-tests-")
        config.add_cleanup(partial(shutil.rmtree, folder, ignore_errors=True))
        os.environ.update(
            JAX_NUM_CPU_DEVICES="2",
            JAX_COMPILATION_CACHE_DIR=os.path.join(folder, "jax"),
            JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
            NABC_CACHE_DIR=os.path.join(folder, "nabc"),
            XLA_FLAGS=f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_parallel_codegen_split_count=1",  # no core is spare
            OMP_NUM_THREADS="1",
            MPLBACKEND="agg",
        )

"""Settings for the whole run. They go through the environment, so workers and subprocesses share them."""

import gc
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from importlib.metadata import version
from pathlib import Path

import pytest

# The longest files start first, so that no worker is left alone with one at the end.
LONGEST = ("test_figures.py", "test_docs.py", "test_ma1.py", "test_host.py", "test_normal_calibration.py")
SLOW = {line for line in Path(__file__).with_name("slow.txt").read_text().splitlines() if line and line[0] != "#"}


def pytest_addoption(parser):
    parser.addoption("--quick-compile", action="store_true", help="keep what is compiled for the next run")


@pytest.hookimpl(tryfirst=True)  # before `-m` chooses
def pytest_collection_modifyitems(items):
    for item in items:
        file = item.path.name
        if SLOW & {file, f"{file}::{item.originalname}", f"{file}::{item.name}"}:
            item.add_marker(pytest.mark.slow)
    items.sort(key=lambda item: item.path.name not in LONGEST)


def xla_flags():
    """Most of the tests' time is compiling, so XLA optimises less. One test runs the README without these."""
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]  # no core is spare
    flags += ["--xla_backend_optimization_level=1", "--xla_llvm_disable_expensive_passes=true"]
    if version("jaxlib").startswith("0.10."):  # XLA aborts at a flag that it lacks, and this one may go
        flags.append("--xla_cpu_use_fusion_emitters=false")
    return " ".join(flags)


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left out of `make test-quick`; `make test` runs it")
    gc.set_threshold(200_000, 50, 100)  # tracing makes many objects, and few cycles
    if not hasattr(config, "workerinput"):
        folder, quick = tempfile.mkdtemp(prefix="nabc-tests-"), config.getoption("--quick-compile")
        config.add_cleanup(partial(shutil.rmtree, folder, ignore_errors=True))
        compiled = config.rootpath / ".pytest_cache" / "jax" if quick else Path(folder, "jax")
        os.environ.update(
            JAX_NUM_CPU_DEVICES="2",
            JAX_COMPILATION_CACHE_DIR=str(compiled),
            JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
            NABC_CACHE_DIR=os.path.join(folder, "nabc"),
            XLA_FLAGS=xla_flags(),
            OMP_NUM_THREADS="1",
            MPLBACKEND="agg",
        )
        # ArviZ 0.x writes a file at its first import of each day, and fails if two workers do so at once.
        if config.getoption("numprocesses", None):
            subprocess.run([sys.executable, "-c", "import arviz"], capture_output=True, check=False)

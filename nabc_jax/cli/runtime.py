"""Settings of JAX that a command may change and a library may not."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..storage.compilation_cache import enable_compilation_cache


def usable_cores(quota_file: Path = Path("/sys/fs/cgroup/cpu.max")) -> int:
    """The cores that this process may run on, within any container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, quota_file.read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores


def start_jax(devices: int | None = None) -> None:
    """Give JAX a device for each core, up to `devices`, and a compilation cache. The user's own JAX settings win."""
    import jax

    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen:
        with suppress(RuntimeError):  # JAX has started, because a program called `main`
            jax.config.update("jax_num_cpu_devices", min(usable_cores(), devices or math.inf))
    enable_compilation_cache()


@contextmanager
def precision(x64: bool) -> Iterator[None]:
    """Turn float64 on if asked, for every thread, which `jax.enable_x64` would not do."""
    import jax

    before = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", x64 or before)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)

"""Work on several networks at once."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax


def in_parallel(function: Callable[..., Any], jobs: Sequence[Any]) -> list[Any]:
    """Compiled code releases the interpreter, so threads use every core, and every accelerator of this process."""
    devices = jax.local_devices()
    if devices[0].platform == "cpu":  # they share the cores, and each would compile its own copy
        devices = devices[:1]

    def run(number: int) -> Any:
        with jax.default_device(devices[number % len(devices)]), jax.enable_x64(False):
            return function(jobs[number])

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    pool = ThreadPoolExecutor(min(len(jobs), 2 * cores - 1))  # so that three jobs keep two cores busy to the end
    try:
        return list(pool.map(run, range(len(jobs))))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)

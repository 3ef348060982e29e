"""What the benchmarks report, and how they time it."""

import os
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Measurement(NamedTuple):
    """One figure. `met` is None where there is no target."""

    name: str
    value: float
    target: str
    met: bool | None
    detail: str

    @classmethod
    def at_least(cls, name: str, value: float, bound: float, detail: str) -> "Measurement":
        """A figure that should reach `bound`."""
        return cls(name, float(value), f"at least {bound:g}", bool(value >= bound), detail)

    @classmethod
    def at_most(cls, name: str, value: float, bound: float, detail: str) -> "Measurement":
        """A figure that should stay within `bound`."""
        return cls(name, float(value), f"at most {bound:g}", bool(value <= bound), detail)


def use_every_core() -> None:
    """Give JAX a CPU device for each core. Call it before any JAX work."""
    jax.config.update("jax_num_cpu_devices", cores())


def counted_cores() -> str:
    """As "1 core" or "2 cores"."""
    return f"{cores()} core{'s' * (cores() > 1)}"


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    """Call a module's function in a new process, whose peak memory is then its own."""
    with ProcessPoolExecutor(1, get_context("spawn"), use_every_core) as pool:
        return pool.submit(function, *args).result()


def peak_megabytes() -> float:
    """This process's peak resident memory, on Linux. `getrusage` would report its parent's, if that was higher."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def seconds(function: Callable[[], Any]) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def best_time(function: Callable[[], Any], repeats: int = 5) -> float:
    """The least wall time of `repeats` calls, after one call that warms the function up."""
    return best_times([function], repeats)[0]


def best_times(functions: list[Callable[[], Any]], repeats: int = 5) -> list[float]:
    """`best_time` of rivals, which take turns so that a busy spell of the machine hits them alike."""
    rounds = [[seconds(function) for function in functions] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]

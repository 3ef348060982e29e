"""Run networks on many examples: compiled, in chunks that stay in a core's cache, and on threads.

On a CPU, threads are faster than `vmap`, which leaves cores idle.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import cache, partial
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ...numerics.arrays import array_namespace
from ...numerics.compiling import known_options
from ...numerics.rows import in_chunks

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

# Each network has a thread of its own. Sharing its tiny kernels out among the cores would cost a third more time.
_ONE_THREAD = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,  # where the processor has such vectors, they save a tenth
}
_this_thread = threading.local()
_compiling = threading.Lock()


@cache
def _jit(function: Callable[..., Outcome], static_arguments: int) -> Callable[..., Outcome]:
    options = known_options(_ONE_THREAD) if jax.default_backend() == "cpu" else {}
    return jax.jit(function, static_argnums=range(static_arguments), compiler_options=options)


def compiled(function: Callable[..., Outcome], static_arguments: int = 0) -> Callable[..., Outcome]:
    """A function under `jax.jit`, to run on one thread. Every call gives the same one, so that it compiles once."""
    with _compiling:
        return _jit(function, static_arguments)


def _call_method(method: str, density: PyTree, examples: tuple[PyTree, ...]) -> Array:
    return getattr(density, method)(*examples)


def compiled_method(density: PyTree, method: str) -> Callable[[tuple[PyTree, ...]], Array]:
    """One of a density's methods, compiled, as a function of the tuple of its arguments."""
    return partial(compiled(_call_method, 1), method, jax.device_put(density))


def evaluate(density: PyTree, method: str, examples: tuple[PyTree, ...], chunk: int) -> np.ndarray:
    """A density's method on a batch of examples: directly for JAX arrays, and `chunk` at a time for NumPy's."""
    if array_namespace(examples) is np:
        return in_chunks(compiled_method(density, method), examples, chunk)
    return getattr(density, method)(*examples)


def map_members(function: Callable[[Job], Outcome], members: Sequence[Job], inputs: PyTree) -> list[Outcome]:
    """A function of each member of an ensemble: on threads, unless the `inputs` that it reads are JAX's."""
    return in_parallel(function, members) if array_namespace(inputs) is np else list(map(function, members))


def in_parallel(function: Callable[[Job], Outcome], jobs: Sequence[Job]) -> list[Outcome]:
    """A function of each job, on threads and in float32.

    Compiled code releases the interpreter, so threads use every core, and every accelerator of this process.
    """
    devices = jax.local_devices()
    if devices[0].platform == "cpu":  # they share the cores, and each would compile its own copy
        devices = devices[:1]
    abandoned = threading.Event()

    def run(number: int) -> Outcome:
        _this_thread.abandoned = abandoned
        with jax.default_device(devices[number % len(devices)]), jax.enable_x64(False):
            return function(jobs[number])

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    pool = ThreadPoolExecutor(min(len(jobs), 2 * cores - 1))  # so that three jobs keep two cores busy to the end
    try:
        return list(pool.map(run, range(len(jobs))))
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def stop_if_abandoned() -> None:
    """End a job of `in_parallel` whose caller has stopped waiting for it, as after Ctrl-C."""
    abandoned = getattr(_this_thread, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise CancelledError

"""The executor that `--workers` or `--scheduler` asks for."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from ..errors import InputError, describe


def _start_worker() -> None:
    """Leave Ctrl-C to the command, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if parent := multiprocessing.parent_process():
        threading.Thread(target=lambda: (parent.join(), os._exit(1)), daemon=True).start()


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'nabc_jax[dask]'.") from None
    try:
        client = Client(address, timeout="20s")
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {describe(error)}") from error
    try:
        client.wait_for_workers(1, timeout=60)
    except TimeoutError:
        client.close()
        raise InputError(f"The Dask scheduler at {address} had no workers for a minute.") from None
    return client


@contextmanager
def opened_executor(host: bool, workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """None for a JAX simulator, whose workers are devices, and for a host simulator that stays in this process."""
    if scheduler is not None:
        if not host:
            raise InputError("--scheduler is for a HostSimulator, and this model's simulator is written in JAX.")
        with _dask_client(scheduler) as client:
            yield client
    elif host and (workers or 1) > 1:
        others = set(multiprocessing.active_children())
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker)
        try:
            yield pool
        finally:  # a simulation that is still running would hold up the answer, or Ctrl-C
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()
            pool.shutdown(cancel_futures=True)
    else:
        yield None

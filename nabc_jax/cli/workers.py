"""Where `--workers` or `--scheduler` asks for a host simulator to run."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any

from ..arguments import Executor
from ..errors import InputError, describe
from ..host import HostSimulator


def _dask_client(address: str) -> Executor:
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
def placed(simulate: Any, workers: int | None, scheduler: str | None) -> Iterator[tuple[Any, dict[str, Any]]]:
    """The simulator, and the sampler's arguments that place it. A JAX simulator's workers are its devices."""
    if not isinstance(simulate, HostSimulator):
        if scheduler is not None:
            raise InputError("--scheduler is for a HostSimulator, and this model's simulator is written in JAX.")
        yield simulate, {}
    elif scheduler is not None:
        with _dask_client(scheduler) as client:
            yield simulate, {"executor": client}
    else:
        if (workers or 1) > 1 and simulate.timeout is None:  # so that not even a first call can crash the command
            simulate = copy(simulate)
            simulate.timeout = math.inf
        yield simulate, {"workers": workers}

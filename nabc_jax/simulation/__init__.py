"""The one way to simulate, on devices or on the host, and the random streams that it draws from."""

from typing import Any

from ..errors import InputError
from ..problem.target import Target
from .backend import Backend, Batch, Status
from .device import device_backend
from .host import HostBackend

__all__ = ["Backend", "Batch", "Status", "backend_for"]


def backend_for(target: Target, executor: Any = None, batch_size: int | None = None, *, fused: bool = False) -> Backend:
    """The backend for this simulator. `fused` says that all proposals come from the prior, drawn where they run."""
    if not target.simulator.traced:
        return HostBackend(target, executor, batch_size)
    if executor is not None:
        raise InputError("executor is for a HostSimulator; a JAX simulator is sharded over jax.devices().")
    return device_backend(target, batch_size, fused)

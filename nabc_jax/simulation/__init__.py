"""The one way to simulate, on devices or on the host, and the random streams that it draws from."""

from ..arguments import Executor, whole_number
from ..errors import InputError
from ..host.calls import Status
from ..problem.simulators.pretrained import Pretrained
from ..problem.simulators.table import Stored
from ..problem.targets.joint import JointTarget
from ..problem.targets.target import Target
from .backend import Backend, Batch
from .device import device_backend
from .host import HostBackend
from .stored import NoSimulations, TableBackend

__all__ = ["Backend", "Batch", "Status", "backend_for", "require_place"]


def require_place(executor: object, workers: int | None) -> int | None:
    """Check the two arguments that say where simulations run, whatever the simulator. Returns `workers` as an int."""
    if workers is not None:
        workers = whole_number("workers", workers)
        if executor is not None:
            raise InputError("Give either workers or an executor, not both.")
    if executor is not None and (isinstance(executor, type) or not callable(getattr(executor, "submit", None))):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}. It is where a "
            "HostSimulator runs."
        )
    return workers


def backend_for(
    target: Target,
    executor: Executor | None = None,
    batch_size: int | None = None,
    *,
    workers: int | None = None,
    fused: bool = False,
) -> Backend:
    """The backend for this simulator. `fused` says that all proposals come from the prior, drawn where they run."""
    workers = require_place(executor, workers)
    if isinstance(target, JointTarget) and isinstance(target.simulator, Stored):
        return TableBackend(target, target.simulator)
    if isinstance(target.simulator, Pretrained):
        return NoSimulations(target)
    if not target.simulator.traced:
        return HostBackend(target, executor, workers, batch_size)
    if executor is not None or (workers or 1) > 1:
        name = "workers" if executor is None else "executor"
        raise InputError(
            f"{name} is for a HostSimulator; a JAX simulator is sharded over jax.devices(). To use every core, set "
            "the variable JAX_NUM_CPU_DEVICES."
        )
    return device_backend(target, batch_size, fused)

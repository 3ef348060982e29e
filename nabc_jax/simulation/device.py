"""JAX simulators: one compiled step, vmapped over a block of proposals and sharded over the devices."""

import math
import re
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..errors import SimulatorError, describe
from ..numerics.rows import Rows, join, length, padded, take
from ..numerics.unstable import with_quick_draws
from ..problem.priors.prior import Theta
from ..problem.targets.target import Target, Values
from ..user_types import UserData
from . import streams
from .backend import Backend, Batch, Recorder, Scored, status_of

_CACHE_ELEMENTS = 2**17  # a block's largest array stays within a CPU core's second-level cache
_ACCELERATOR_ELEMENTS = 2**25
_LANES, _LANE_ELEMENTS = 64, 2**21


def natural_block(target: Target, fill_lanes: bool = False) -> int:
    """The proposals that one device simulates at once: a power of two.

    A long time series is made step by step, and a block sized for its whole length leaves vector units idle.
    `fill_lanes` widens the block for that.
    """
    on_cpu = jax.default_backend() == "cpu"
    fitting = (_CACHE_ELEMENTS if on_cpu else _ACCELERATOR_ELEMENTS) // target.footprint
    if fill_lanes and _LANES * target.footprint <= _LANE_ELEMENTS:
        fitting = max(fitting, _LANES)
    return min(1 << (max(fitting, 1).bit_length() - 1), 2**12 if on_cpu else 2**18)


def _shaped(target: Target, block: int, capacity: int) -> "DeviceBackend":
    which = ("backend", block, capacity, jax.device_count())
    if which not in target.compiled:
        target.compiled[which] = DeviceBackend(target, block, max(capacity // block, 1))
    return target.compiled[which]


def device_backend(target: Target, block: int | None, fused: bool) -> "DeviceBackend":
    """The target's backend of this shape. It lives as long as the problem, with its programs and its pace."""
    # Unless they are drawn there, parameters are sent to the devices, always a whole batch of them.
    capacity = 2**15 if fused else 2**16 // max(sum(x.size for x in target.prior.example.values()), 4)
    return _shaped(target, block or natural_block(target, fill_lanes=not fused), max(capacity // target.calls, 256))


def _parts(index: np.ndarray, theta: Theta | None, most: int) -> Iterator[tuple[np.ndarray, Theta | None]]:
    return (take((index, theta), slice(at, at + most)) for at in range(0, len(index), most))


def _stopped(error: Exception) -> str:
    """Errors from compiled code come wrapped in pages of traceback, among which the last message is the cause."""
    causes = re.findall(r"(?m)^[\w.]*(?:Error|Exception): *(\S.*)", str(error))
    cause = f"{causes[-1].rstrip('.')}." if causes else describe(error)
    return (
        f"The simulator stopped inside compiled code, at one of a batch of parameters: {cause} If an ODE solver gave "
        "up, let it return NaN there (in diffrax, pass throw=False), so that the simulation counts as failed and the "
        "run goes on; or allow it more steps."
    )


class DeviceBackend(Backend):
    """Each device loops over up to `blocks` blocks. That count is an argument, so no shape ever changes."""

    period, most_simulations, eagerness, patience = 0.25, math.inf, 2.0, 20_000

    def __init__(self, target: Target, block: int, blocks: int) -> None:
        super().__init__(target)
        self.block, self.blocks, self.devices = block, blocks, jax.device_count()
        self.smallest = self.devices * block
        self.largest = self.smallest * blocks
        self._shown = min(block, max(self.examples_wanted // self.devices, 1))
        if "simulator" not in target.compiled:
            target.compiled["simulator"] = with_quick_draws(target.data, target.prior.example)
        self._simulate_block = jax.jit(jax.vmap(self._one, (None, 0, 0)))
        self._scoring = self._program(lambda data, seen: target.score(target.values(data), seen), blocks)
        self._recordings: dict[Recorder, Callable[..., PyTree]] = {}
        self._value_blocks = min(blocks, max(_LANE_ELEMENTS // (block * target.footprint), 1))

    @cached_property
    def _valuing(self) -> Callable[..., PyTree]:
        return self._program(lambda data, _: {"values": self.target.values(data)}, self._value_blocks)

    def _recording(self, recorder: Recorder) -> Callable[..., PyTree]:
        if recorder not in self._recordings:
            self._recordings[recorder] = self._program(
                lambda data, _: {"values": self.target.values(data), "output": recorder(data)}, self._value_blocks
            )
        return self._recordings[recorder]

    def _program(self, keep: Callable[[PyTree, PyTree], Rows], most: int) -> Callable[..., PyTree]:
        """The step that keeps, of each simulation in up to `most` blocks, what `keep(data, references)` gives."""
        gathered = PartitionSpec() if jax.process_count() > 1 else PartitionSpec("devices")
        mesh = Mesh(np.array(jax.devices()), ("devices",))
        device = partial(self._device, jax.jit(jax.vmap(keep, (0, None))), most)
        step = jax.jit(jax.shard_map(device, mesh=mesh, in_specs=PartitionSpec(), out_specs=gathered, check_vma=False))

        def call(stream: np.ndarray, index: np.ndarray, theta: Theta | None, references: PyTree) -> PyTree:
            blocks = -(-len(index) // self.smallest)
            index, theta = padded((index, theta), most * self.smallest)
            return step(stream, np.int32(blocks), (streams.words(index), theta), references)

        return call

    def _one(self, stream: Array, index: Array, theta: Theta | None) -> tuple[dict, PyTree]:
        target, row = self.target, {}
        if theta is None:
            row["theta"] = theta = streams.draw_prior(target.prior, stream, index)
        data = target.compiled["simulator"](streams.key_of(stream, index, streams.SIMULATE), theta)
        if target.smooth:
            row["uniform"] = jax.random.uniform(streams.key_of(stream, index, streams.UNIFORM))
        return row, data

    def _device(
        self,
        keep: Callable[[UserData, PyTree], Rows],
        most: int,
        stream: Array,
        blocks: Array,
        proposals: PyTree,
        references: PyTree,
    ) -> PyTree:
        def simulate(number: PyTree) -> tuple[dict, PyTree]:
            start = (jax.lax.axis_index("devices") * blocks + number) * self.block
            part = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, self.block), proposals)
            return self._simulate_block(stream, *part)

        def zeros(shapes: PyTree, *leading: int) -> PyTree:
            return jax.tree.map(lambda x: jnp.zeros((*leading, *x.shape), x.dtype), shapes)

        def step(number: Array, state: PyTree) -> PyTree:
            # The branch is always taken. It makes XLA store the data, where it would simulate again for each use.
            rows, data = jax.lax.cond(blocks > 0, simulate, lambda _: zeros(shapes), number)
            rows = rows | keep(data, references)
            return jax.tree.map(lambda held, x: held.at[number].set(x), state[0], rows), data

        shapes = jax.eval_shape(simulate, blocks)
        rows = shapes[0] | jax.eval_shape(keep, shapes[1], references)
        rows, data = jax.lax.fori_loop(0, blocks, step, (zeros(rows, most), zeros(shapes[1])))
        out = rows, jax.vmap(self.target.values)(jax.tree.map(lambda x: x[: self._shown], data))
        return jax.lax.all_gather(out, "devices", tiled=True) if jax.process_count() > 1 else out

    def _rows(self, step: Callable[..., PyTree], most: int, index: np.ndarray, theta: Theta | None) -> Rows:
        if len(index) > most * self.smallest:
            return join([self._rows(step, most, *part) for part in _parts(index, theta, most * self.smallest)])
        blocks = -(-len(index) // self.smallest)

        def filled(buffer: Array) -> np.ndarray:
            used = np.asarray(buffer).reshape(self.devices, -1, *buffer.shape[1:])[:, :blocks]
            return used.reshape(blocks * self.smallest, *buffer.shape[2:])[: len(index)]

        try:
            return {"index": index, "theta": theta} | jax.tree.map(filled, step(index, theta)[0])
        except (RuntimeError, ValueError) as error:
            raise SimulatorError(_stopped(error)) from error

    def _simulate(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None) -> Batch:
        program = self._valuing if self.recorder is None else self._recording(self.recorder)
        rows = self._rows(partial(program, stream, references=None), self._value_blocks, index, theta)
        calls = np.full(len(index), self.target.calls)
        leaves, structure = jax.tree.flatten(rows.get("output"))
        outputs = [structure.unflatten(parts) for parts in zip(*leaves, strict=True)] or None
        return Batch(index, rows["theta"], rows["values"], status_of(rows["values"]), calls, outputs=outputs)

    def _score(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None, references: PyTree) -> Scored:
        return Scored(self._rows(partial(self._scoring, stream, references=references), self.blocks, index, theta))

    def for_target(self, target: Target, batch_size: int | None) -> Backend:
        return device_backend(target, batch_size, fused=False)

    def for_batches_of(self, rows: int) -> Backend:
        block = 1 << (-(-rows // self.devices) - 1).bit_length()
        return _shaped(self.target, block, block) if block < self.block else self

    def with_blocks_of(self, rows: int) -> Backend:
        block = self.for_batches_of(rows).smallest // self.devices
        is_wasteful = block < self.block and jax.default_backend() == "cpu"
        return _shaped(self.target, block, self.block * self.blocks) if is_wasteful else self

    def replay(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None, references: PyTree) -> Values:
        # The step also returns the values of the first few rows of each device's last block, so nothing compiles.
        if len(index) > (most := self.devices * self._shown):
            return join([self.replay(stream, *part, references) for part in _parts(index, theta, most)])
        lanes = np.arange(self.smallest)
        which = np.minimum(lanes // self.block * self._shown + lanes % self.block, len(index) - 1)
        values = self._scoring(stream, index[which], take(theta, which), references)[1]
        return jax.tree.map(lambda x: np.asarray(x)[: len(index)], values)

    def probe(self, draws: Theta) -> list[PyTree]:
        """With plain JAX's draws, so that a checkpoint does not depend on whether the quick ones work."""
        target = self.target

        def run(key: PRNGKeyArray, theta: Theta) -> PyTree:
            try:  # stored fingerprints were taken with the parameters sorted by name
                values = target.values(target.simulator.call(key, dict(theta), target.size))
            except Exception:
                values = target.values(target.data(key, theta))
            return values, target.distances(values)

        keys = jax.random.split(jax.random.key(0), length(draws))
        found = target.program("probe", lambda: jax.vmap(run))(keys, draws)
        return [take(jax.device_get(found), row) for row in range(length(draws))]

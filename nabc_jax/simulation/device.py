"""JAX simulators: one compiled step, vmapped over a block of proposals and sharded over the devices."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from ..numerics.rows import join, padded, take
from ..numerics.unstable.inverse_erf import with_quick_normals
from ..numerics.unstable.threefry import unrolled
from ..problem.prior import Theta
from ..problem.target import Target, Values
from . import streams
from .backend import Outcome, Runner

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


def device_runner(target: Target, block: int, capacity: int) -> "DeviceRunner":
    """The target's runner of this shape. It lives as long as the problem, with its programs and its pace."""
    which = ("runner", block, capacity, jax.device_count())
    if which not in target.compiled:
        target.compiled[which] = DeviceRunner(target, block, max(capacity // block, 1))
    return target.compiled[which]


def _simulator(target: Target) -> Callable[[Array, Theta], Any]:
    """The simulator at its size, with the quicker random numbers of a CPU wherever it takes them."""

    def plain(key: Array, theta: Theta) -> Any:
        return target.data(key, theta, target.size)

    if jax.default_backend() != "cpu":
        return plain
    quick = with_quick_normals(lambda key, theta: plain(unrolled(key), theta))
    # `jax.random.poisson` refuses an unrolled key, and gamma draws would be made one by one.
    with suppress(Exception):  # the plain simulator has traced, so the fault is not the user's
        program = jax.make_jaxpr(quick)(jax.random.key(0, impl="threefry2x32"), target.prior.example)
        if "random_gamma" not in str(program):
            return quick
    return plain


def _parts(index: np.ndarray, theta: Theta | None, most: int) -> Iterator[tuple[np.ndarray, Theta | None]]:
    return (take((index, theta), slice(at, at + most)) for at in range(0, len(index), most))


class DeviceRunner(Runner):
    """Each device loops over up to `blocks` blocks. That count is an argument, so no shape ever changes."""

    period = 0.25

    def __init__(self, target: Target, block: int, blocks: int) -> None:
        super().__init__(target)
        self.block, self.blocks, self.devices = block, blocks, jax.device_count()
        self.smallest = self.devices * block
        self.largest = self.smallest * blocks
        self._shown = min(block, max(self.examples_wanted // self.devices, 1))
        if "simulator" not in target.compiled:
            target.compiled["simulator"] = _simulator(target)
        self._simulate_block = jax.jit(jax.vmap(self._simulate, (None, 0, 0)))
        self._score_block = jax.jit(jax.vmap(lambda data, seen: target.score(target.values(data), seen), (0, None)))
        gathered = PartitionSpec() if jax.process_count() > 1 else PartitionSpec("devices")
        mesh = Mesh(np.array(jax.devices()), ("devices",))
        self._step = jax.jit(
            jax.shard_map(self._device, mesh=mesh, in_specs=PartitionSpec(), out_specs=gathered, check_vma=False)
        )

    def _simulate(self, stream: Array, index: Array, theta: Theta | None) -> tuple[dict, Any]:
        target, row = self.target, {}
        if theta is None:
            row["theta"] = theta = streams.draw_prior(target.prior, stream, index)
        data = target.compiled["simulator"](streams.key_of(stream, index, streams.SIMULATE), theta)
        if target.smooth:
            row["uniform"] = jax.random.uniform(streams.key_of(stream, index, streams.UNIFORM))
        return row, data

    def _device(self, stream: Array, blocks: Array, proposals: Any, references: Any) -> Any:
        def simulate(number: Any) -> tuple[dict, Any]:
            start = (jax.lax.axis_index("devices") * blocks + number) * self.block
            part = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, self.block), proposals)
            return self._simulate_block(stream, *part)

        def zeros(shapes: Any, *leading: int) -> Any:
            return jax.tree.map(lambda x: jnp.zeros((*leading, *x.shape), x.dtype), shapes)

        def step(number: Array, state: Any) -> Any:
            # The branch is always taken. It makes XLA store the data, where it would simulate again for each use.
            rows, data = jax.lax.cond(blocks > 0, simulate, lambda _: zeros(shapes), number)
            rows = rows | self._score_block(data, references)
            return jax.tree.map(lambda held, x: held.at[number].set(x), state[0], rows), data

        shapes = jax.eval_shape(simulate, blocks)
        rows = shapes[0] | jax.eval_shape(self._score_block, shapes[1], references)
        rows, data = jax.lax.fori_loop(0, blocks, step, (zeros(rows, self.blocks), zeros(shapes[1])))
        out = rows, jax.vmap(self.target.values)(jax.tree.map(lambda x: x[: self._shown], data))
        return jax.lax.all_gather(out, "devices", tiled=True) if jax.process_count() > 1 else out

    def _call(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None, references: Any) -> Any:
        blocks = -(-len(index) // self.smallest)
        index, theta = padded((index, theta), self.largest)
        return self._step(stream, np.int32(blocks), (streams.words(index), theta), references)

    def _run(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None, references: Any) -> Outcome:
        if len(index) > self.largest:
            parts = _parts(index, theta, self.largest)
            return Outcome(join([self._run(stream, *part, references).rows for part in parts]))
        blocks = -(-len(index) // self.smallest)

        def filled(buffer: Array) -> np.ndarray:
            used = np.asarray(buffer).reshape(self.devices, -1, *buffer.shape[1:])[:, :blocks]
            return used.reshape(blocks * self.smallest, *buffer.shape[2:])[: len(index)]

        rows = jax.tree.map(filled, self._call(stream, index, theta, references)[0])
        return Outcome({"index": index, "theta": theta} | rows)

    def replay(self, stream: np.ndarray, index: np.ndarray, theta: Theta | None, references: Any) -> Values:
        # The step also returns the values of the first few rows of each device's last block.
        if len(index) > (most := self.devices * self._shown):
            return join([self.replay(stream, *part, references) for part in _parts(index, theta, most)])
        lanes = np.arange(self.smallest)
        which = np.minimum(lanes // self.block * self._shown + lanes % self.block, len(index) - 1)
        values = self._call(stream, index[which], take(theta, which), references)[1]
        return jax.tree.map(lambda x: np.asarray(x)[: len(index)], values)

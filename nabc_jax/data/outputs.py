"""What a simulator returned, before any summary: kept so that it can serve other data, priors and summaries."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int, PyTree

from ..numerics.precision import is_traced
from ..user_types import UserData
from .named import columns_of, kind_of
from .observed import as_arrays
from .pairing import Pairing


def paired_output(output: UserData, observed: UserData, traced: bool) -> PyTree:
    """One simulation as a tree of arrays, in the layout of the observed data. A frame becomes a dict of columns."""
    is_frame = kind_of(observed) == "DataFrame"
    paired = Pairing(exact=False, named=is_frame, traced=traced, partial=True)(output, observed)
    if is_traced(paired):
        return paired
    return as_arrays(columns_of(paired) if kind_of(paired) == "DataFrame" else paired)


class Stacked(NamedTuple):
    """Outputs along a leading axis. Where their shapes differ, or one is missing, NaN fills them up."""

    data: PyTree
    shapes: PyTree | None  # of each output's own arrays, as `stack_outputs` records them; None if NaN fills nothing


def pack_outputs(numbers: Int[np.ndarray, " outputs"], outputs: list[PyTree]) -> dict[str, PyTree]:
    """Outputs of any lengths as flat arrays, which `numerics.rows.join` can join. Raises if their forms differ."""
    return {
        "index": numbers,
        "shapes": jax.tree.map(lambda *leaves: np.array([leaf.shape for leaf in leaves], int), *outputs),
        "values": jax.tree.map(lambda *leaves: np.concatenate([leaf.ravel() for leaf in leaves]), *outputs),
    }


def take_outputs(packed: dict[str, PyTree], marks: Bool[np.ndarray, " outputs"]) -> dict[str, PyTree]:
    """The packed outputs that are marked."""

    def kept(values: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        return values[np.repeat(marks, shapes.prod(axis=1))]

    return {
        "index": packed["index"][marks],
        "shapes": jax.tree.map(lambda shapes: shapes[marks], packed["shapes"]),
        "values": jax.tree.map(kept, packed["values"], packed["shapes"]),
    }


def stack_outputs(packed: dict[str, PyTree], numbers: Int[np.ndarray, " simulations"]) -> Stacked:
    """The packed outputs of the simulations with these rising numbers. One that has none is all NaN."""
    places = np.searchsorted(numbers, packed["index"])
    is_regular = len(places) == len(numbers) and all(np.all(x == x[:1]) for x in jax.tree.leaves(packed["shapes"]))

    def stack(values: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        if is_regular:
            return values.reshape(len(places), *shapes[0])[np.argsort(places)]
        stacked = np.full((len(numbers), *shapes.max(axis=0)), np.nan)
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        for place, shape, part in zip(places, shapes, np.split(values, ends[:-1]), strict=True):
            stacked[(place, *map(slice, shape))] = part.reshape(shape)
        return stacked

    def own_shapes(values: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """With a last column that is 1 for floats, 0 for whole numbers, and -1 where there is no output."""
        every = np.full((len(numbers), shapes.shape[1] + 1), -1)
        every[places] = np.column_stack([shapes, np.full(len(shapes), values.dtype.kind == "f")])
        return every

    parts = packed["values"], packed["shapes"]
    return Stacked(jax.tree.map(stack, *parts), None if is_regular else jax.tree.map(own_shapes, *parts))


def unstack_output(stacked: Stacked, number: int) -> PyTree:
    """One output as the simulator gave it, or all NaN if it gave none."""

    def trimmed(leaf: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        *shape, is_float = shapes[number]
        if is_float < 0:
            return leaf[number]
        output = leaf[(number, *map(slice, shape))]
        return output if is_float else output.astype(int)

    if stacked.shapes is None:
        return jax.tree.map(lambda leaf: leaf[number], stacked.data)
    return jax.tree.map(trimmed, stacked.data, stacked.shapes)

"""Split a tree of plain values into strict JSON and a list of arrays, so that no file needs pickle.

In a manifest None, str, bool, int and finite float stand for themselves. Anything else is an object whose
first key gives its kind: `dict` (a list of pairs), `list`, `tuple`, `float` (not finite) or `array`.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..errors import InputError


def _pack_array(value: PyTree, arrays: list[np.ndarray]) -> dict[str, PyTree]:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise InputError("A random key cannot be saved as it is: save jax.random.key_data(key).")
    array = np.asarray(value)
    node: dict[str, PyTree] = {"array": len(arrays)}
    if not (array.dtype.kind in "biufc" or jnp.issubdtype(array.dtype, jnp.number)):
        raise InputError(f"Only arrays of numbers can be saved, and this one holds {array.dtype}.")
    if array.dtype.isbuiltin == 2:  # bfloat16 and its kin, which file formats lack; float32 holds them exactly
        node["dtype"], array = array.dtype.name, array.astype(np.float32)
    arrays.append(array)
    return node | {"scalar": True} if isinstance(value, np.generic) else node


def _pack(value: PyTree, arrays: list[np.ndarray]) -> PyTree:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _pack_array(value, arrays)
    if isinstance(value, int | float):
        return value if isinstance(value, int) or math.isfinite(value) else {"float": repr(value)}
    if isinstance(value, Mapping):
        return {"dict": [[_pack(key, arrays), _pack(item, arrays)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [_pack(item, arrays) for item in value]}
    if jax.tree_util.all_leaves([value]):
        raise InputError(f"A {type(value).__name__} cannot be saved: use numbers, text, arrays, lists or dicts.")
    children = jax.tree_util.tree_leaves_with_path(value, is_leaf=lambda node: node is not value)
    if dataclasses.is_dataclass(value) and all(hasattr(path[0], "name") for path, _ in children):
        return _pack({path[0].name: child for path, child in children}, arrays)
    return _pack(tuple(child for _, child in children), arrays)


def pack(tree: PyTree) -> tuple[PyTree, list[np.ndarray]]:
    """A manifest of `tree`, and the arrays that it refers to.

    Named tuples become tuples, registered dataclasses dicts, and other pytrees tuples of their children.
    """
    arrays: list[np.ndarray] = []
    return _pack(tree, arrays), arrays


def unpack(manifest: PyTree, arrays: Sequence[np.ndarray]) -> PyTree:
    """The tree that `pack` was given, with NumPy arrays. A manifest that it cannot have made is an error."""
    match manifest:
        case None | str() | int() | float():
            return manifest
        case {"dict": list(pairs)}:
            return {unpack(key, arrays): unpack(item, arrays) for key, item in pairs}
        case {"list": list(items)}:
            return [unpack(item, arrays) for item in items]
        case {"tuple": list(items)}:
            return tuple(unpack(item, arrays) for item in items)
        case {"float": "nan" | "inf" | "-inf" as text}:
            return float(text)
        case {"array": int(index)} if 0 <= index < len(arrays):
            array = np.asarray(arrays[index])
            array = array.astype(jnp.dtype(manifest["dtype"])) if "dtype" in manifest else array
            return array[()] if manifest.get("scalar") else array
    raise InputError(f"The file is damaged: its manifest holds {str(manifest)[:60]}.")

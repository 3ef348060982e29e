"""Columns of text or dates as plain trees, since a file holds only arrays of numbers."""

import numpy as np
from jaxtyping import PyTree


def encode_column(column: np.ndarray) -> PyTree:
    """An array of any kind, as a tree that `tree.pack` takes. Objects that are not numbers become text."""
    if column.dtype.kind in "biuf":
        return column
    if column.dtype.kind in "Mm":
        return {"dtype": column.dtype.str, "ticks": column.astype(np.int64)}
    if column.dtype.kind == "O" and all(isinstance(cell, int | float | np.number) for cell in column.flat):
        return column.astype(float)
    if column.dtype.kind == "O" and all(hasattr(cell, "toordinal") for cell in column.flat):
        return encode_column(column.astype("datetime64[us]"))
    levels, codes = np.unique(column.astype(str), return_inverse=True)
    return {"levels": levels.tolist(), "codes": codes.reshape(column.shape).astype(np.int32)}


def decode_column(tree: PyTree) -> np.ndarray:
    """The array that `encode_column` was given."""
    if not isinstance(tree, dict):
        return tree
    return tree["ticks"].astype(tree["dtype"]) if "ticks" in tree else np.array(tree["levels"], str)[tree["codes"]]

"""A tree of plain values in one .npz file: its arrays and a JSON manifest that names its format. Nothing is pickled."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from .atomic import PathLike, atomic_path
from .tree import pack, unpack

CHECKPOINT = "nabc_jax checkpoint"
CHECKPOINT_VERSION = 4


class Header(NamedTuple):
    """What an archive says that it is."""

    format: str
    version: int


def write_archive(path: PathLike, header: Header, tree: PyTree) -> None:
    """Write an archive, whole or not at all."""
    manifest, arrays = pack(tree)
    text = json.dumps({"format": header.format, "version": header.version, "arrays": len(arrays), "tree": manifest})
    members = {str(number): array for number, array in enumerate(arrays)}
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, manifest=np.frombuffer(text.encode(), np.uint8), **members)  # pyright: ignore[reportArgumentType]


def read_header(path: PathLike) -> Header | None:
    """The header of an archive, or None if the file is not one, or cannot be read."""
    try:
        with Path(path).expanduser().open("rb") as file, np.load(file, allow_pickle=False) as archive:
            manifest = json.loads(archive["manifest"].tobytes())
        return Header(manifest["format"], int(manifest["version"]))
    except Exception:  # NumPy and zipfile raise many kinds for a foreign file
        return None


def read_archive(path: PathLike, entry: str | None = None) -> PyTree:
    """The tree in an archive, or one `entry` of it, whose arrays alone are then read. A damaged file raises."""
    with Path(path).expanduser().open("rb") as file, np.load(file, allow_pickle=False) as archive:
        manifest = json.loads(archive["manifest"].tobytes())
        tree = manifest["tree"] if entry is None else dict(manifest["tree"]["dict"])[entry]
        return unpack(tree, _Members(archive, manifest["arrays"]))  # pyright: ignore[reportArgumentType]


class _Members:
    """The arrays of an open archive, each read when it is asked for."""

    def __init__(self, archive: np.lib.npyio.NpzFile, count: int) -> None:
        self._archive = archive
        self._count = count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, number: int) -> np.ndarray:
        return self._archive[str(number)]

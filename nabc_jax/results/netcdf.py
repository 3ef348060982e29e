"""The result file: netCDF-4, with groups for ArviZ and one that holds the whole result for `load`.

docs/file-formats.md lists the groups. A change that older readers would misread needs a new `VERSION`.

The root's attributes are `format` ("nabc_jax result"), `format_version` and `nabc_jax_version`. The group `nabc_jax`
has two byte variables, each with a `crc32` attribute. `arrays` holds every array, end to end, little-endian and in C
order. `manifest` is JSON: its `arrays` lists each one's `dtype` and `shape`, and its `tree` holds the fields of the
result, in the notation of `storage/tree.py`. Named tuples and other pytrees come back as plain tuples and dicts.

Format 2 adds `log_evidence`, its error and the `emulator`. Format 3 adds `outliers`, the emulator's law of rows with
the observed rows, `/log_likelihood` and the coordinate `group`. Format 4 adds `latent` and the levels of several
factors, and stores the emulator as a whole `Likelihood` beside the observed data.
"""

import io
import json
import math
import os
import re
import zlib
from collections.abc import Mapping

import h5netcdf
import h5py
import numpy as np
from jaxtyping import PyTree

from .. import __version__
from ..data.factors import levels_in
from ..errors import InputError
from ..storage.atomic import PathLike, atomic_path
from ..storage.tree import pack, unpack
from .export import is_csv
from .for_arviz import ForArviZ, Variables
from .text import printable

FORMAT = "nabc_jax result"
VERSION = 4
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def _free_name(wanted: str, taken: set[str]) -> str:
    """A name like `wanted` that netCDF allows and that is not yet taken. It is then taken."""
    name = re.sub(r"[^\w.+@-]|^[\W_]", "_", wanted)[:60]
    name = f"x{name}" if name[:1] in ("", "_") else name
    candidates = (f"{name}_{i}" if i else name for i in range(len(taken) + 1))
    name = next(candidate for candidate in candidates if candidate not in taken)
    taken.add(name)
    return name


def _netcdf_type(array: PyTree) -> np.ndarray:
    """netCDF has no booleans, small floats or complex numbers. The last gain an axis: real, imaginary."""
    if array.dtype.kind == "c":
        return np.stack([array.real, array.imag], axis=-1)
    if array.dtype.kind in "iu" or array.dtype in (np.float32, np.float64):
        return array
    return array.astype(np.int8 if array.dtype.kind == "b" else np.float64)


def _labelled_dimension(group: h5netcdf.Group, name: str, labels: list[str]) -> str:
    group.dimensions[name] = len(labels)
    group.create_variable(name, (name,), h5py.string_dtype())[:] = [printable(x) for x in labels]
    return name


def _write_group(
    group: h5netcdf.Group, arrays: list[tuple[str, np.ndarray]], leading: dict[str, int], groups: PyTree = None
) -> None:
    group.attrs.update(inference_library="nabc_jax", inference_library_version=__version__)
    taken = set(leading)
    for dimension, size in leading.items():
        group.dimensions[dimension] = size
        group.create_variable(dimension, (dimension,), data=np.arange(size))
    # Names that are legal as they stand go first, so that a changed one never displaces them.
    order = sorted(range(len(arrays)), key=lambda i: _free_name(arrays[i][0], set(leading)) != arrays[i][0])
    names = {i: _free_name(arrays[i][0], taken) for i in order}
    dimensions: dict[str, str] = {}  # by the name of their factor
    for i, (label, array) in enumerate(arrays):
        array = _netcdf_type(array)
        own = {_free_name(f"{names[i]}_dim_{k}", taken): n for k, n in enumerate(array.shape[len(leading) :])}
        if (levels := levels_in(groups, label)) is not None:
            if levels.factor not in dimensions:
                dimensions[levels.factor] = _labelled_dimension(group, _free_name(levels.factor, taken), levels.labels)
            own = {dimensions[levels.factor]: len(levels.labels)} | dict(list(own.items())[1:])
        for dimension, size in own.items():
            if dimension not in group.dimensions:
                group.dimensions[dimension] = size
        variable = group.create_variable(names[i], (*leading, *own), data=array)
        if label and names[i] != label:
            variable.attrs["long_name"] = label if label.isprintable() else ascii(label)


def _write_content(group: h5netcdf.Group, content: PyTree) -> None:
    tree, arrays = pack(content)
    arrays = [array.astype(array.dtype.newbyteorder("<"), copy=False) for array in arrays]
    layout = [{"dtype": array.dtype.str, "shape": array.shape} for array in arrays]
    manifest = json.dumps({"tree": tree, "arrays": layout}, allow_nan=False).encode()
    for name, data in (("manifest", manifest), ("arrays", b"".join(array.tobytes() for array in arrays))):
        group.dimensions[f"{name}_byte"] = len(data)
        variable = group.create_variable(name, (f"{name}_byte",), data=np.frombuffer(data, np.uint8))
        variable.attrs["crc32"] = np.int64(zlib.crc32(data))


def _write_variables(group: h5netcdf.Group, variables: Variables, leading: dict[str, int] | None) -> None:
    """With `leading`, the arrays have draws. Fewer than the posterior's form one chain."""
    arrays = variables.arrays
    if leading is not None:
        count = len(next(iter(arrays.values())))
        leading = leading if count == math.prod(leading.values()) else {"chain": 1, "draw": count}
        arrays = {name: np.reshape(x, (*leading.values(), *x.shape[1:])) for name, x in arrays.items()}
    rows = variables.row_labels and {"labels": variables.row_labels, "own": arrays, "dimension": "row"}
    _write_group(group, list(arrays.items()), leading or {}, rows)


def write(
    path: PathLike,
    content: PyTree,
    samples: Mapping[str, np.ndarray],
    chains: int,
    others: ForArviZ,
    groups: PyTree = None,
) -> None:
    """Save `content` for `read`, and beside it the `samples` and the `others` for ArviZ and other programs."""
    total = len(next(iter(samples.values()), ()))
    chains = chains if chains > 0 and total % chains == 0 else 1
    leading = {"chain": chains, "draw": total // chains}
    posterior = [(name, np.reshape(x, (*leading.values(), *x.shape[1:]))) for name, x in samples.items()]
    # HDF5 cannot recover from a failed write, such as to a full disk, so it writes to memory.
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        file.attrs.update(format=FORMAT, format_version=VERSION, nabc_jax_version=__version__)
        _write_group(file.create_group("posterior"), posterior, leading, groups)
        for name in ("log_likelihood", "posterior_predictive"):
            if getattr(others, name).arrays:
                _write_variables(file.create_group(name), getattr(others, name), leading)
        _write_content(file.create_group("nabc_jax"), content)
        _write_variables(file.create_group("observed_data"), others.observed_data, None)
    try:
        with atomic_path(path) as temporary:
            temporary.write_bytes(image.getbuffer())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {(error.strerror or str(error)).lower()}.") from error


def _checked_bytes(variable: h5py.Dataset) -> bytes:
    data = variable[...].tobytes()
    if zlib.crc32(data) != np.asarray(variable.attrs["crc32"]).item():
        raise ValueError("wrong checksum")
    return data


def _read_content(group: h5py.Group) -> PyTree:
    manifest = json.loads(_checked_bytes(group["manifest"]))  # pyright: ignore[reportArgumentType]
    data = _checked_bytes(group["arrays"])  # pyright: ignore[reportArgumentType]
    arrays, offset = [], 0
    for entry in manifest["arrays"]:
        dtype, shape = np.dtype(entry["dtype"]), entry["shape"]
        if dtype.kind not in "biufc":
            raise ValueError("not an array of numbers")
        array = np.frombuffer(data, dtype, math.prod(shape), offset)
        arrays.append(array.reshape(shape).astype(dtype.newbyteorder("=")))
        offset += array.nbytes
    return unpack(manifest["tree"], arrays)


def read(path: PathLike) -> PyTree:
    """The `content` that `write` was given. A truncated, foreign or newer file is an `InputError`."""
    foreign = InputError(f"{path} is not a result file of nabc_jax.")
    try:
        with open(os.path.expanduser(path), "rb") as stream:
            start = stream.read(len(_SIGNATURE))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {(error.strerror or str(error)).lower()}.") from None
    if not _SIGNATURE.startswith(start):
        if is_csv(path):
            raise InputError(
                f"{path} is a CSV file, which holds only the draws. To load a result or report on it, save it under a "
                "name such as run.nc."
            )
        raise foreign
    try:
        with h5py.File(os.path.expanduser(path), "r", locking=False) as file:
            name = file.attrs.get("format")
            if not isinstance(name, str | bytes) or name not in (FORMAT, FORMAT.encode()):
                raise foreign
            version = np.asarray(file.attrs["format_version"]).item()
            if version > VERSION:
                raise InputError(
                    f"{path} has format {version}, and this nabc_jax reads up to {VERSION}: upgrade nabc_jax."
                )
            return _read_content(file["nabc_jax"])  # pyright: ignore[reportArgumentType]
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is truncated or damaged.") from error

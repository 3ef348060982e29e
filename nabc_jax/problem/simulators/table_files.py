"""The file of a `Table`, and the simulations that a checkpoint holds.

The file is an archive with the `format` "nabc_jax table". Its tree has `theta`, `data` and `covariates` for each
simulation. `origin` says whether this package made it, the shape of each output, the coding of words and times, and
whether the data are only what summaries kept.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, PyTree

from ...data.named import columns_of, kind_of
from ...data.outcomes import OutcomeCoding
from ...data.outputs import stack_outputs, take_outputs
from ...errors import InputError
from ...host.groups import GROUP
from ...numerics.rows import join, length, take
from ...storage.archive import CHECKPOINT, CHECKPOINT_VERSION, Header, read_archive, read_header, write_archive
from ...storage.atomic import PathLike
from ...storage.columns import decode_column, encode_column
from ...storage.records import from_plain, to_plain
from ...user_types import UserData
from ..priors.prior import Theta

FORMAT = "nabc_jax table"
VERSION = 1
_METHODS = ("indirect", "learn", "simulate")  # whose checkpoints keep every simulation


class Origin(NamedTuple):
    """What is known of a table that this package simulated. A user's own table has the defaults."""

    is_simulated: bool = False  # if so, its data are laid out as a simulator's
    shapes: PyTree | None = None  # of each simulation's own output, as `Stacked` has them
    is_summarised: bool = False  # whether its data are only what one problem's summaries kept of each simulation
    seed: list[int] | None = None  # if so, the key of that run,
    indices: Int[np.ndarray, " simulations"] | None = None  # and the number of each simulation in it
    outcomes: OutcomeCoding = OutcomeCoding()  # how words and times in its data became numbers, in any table


class TableParts(NamedTuple):
    """All that makes a `Table`."""

    theta: Theta
    data: UserData
    covariates: dict[str, np.ndarray] | None
    origin: Origin


def _encode_data(data: UserData) -> PyTree:
    """Data with their labels, by which they are paired with the observed."""
    if kind_of(data) == "DataArray":
        coordinates = {dim: encode_column(data[dim].values) for dim in data.dims if dim in data.coords}
        return {"values": data.values, "dims": list(data.dims), "coordinates": coordinates}
    if kind_of(data) == "DataFrame":
        return {"columns": columns_of(data)}
    if hasattr(data, "items") and kind_of(data) != "Series":
        return {"entries": {name: _encode_data(part) for name, part in data.items()}}
    if isinstance(data, list | tuple):
        return {"parts": [_encode_data(part) for part in data], "is_list": isinstance(data, list)}
    return np.asarray(data)


def _decode_data(tree: PyTree) -> UserData:
    if not isinstance(tree, dict):
        return tree
    if "entries" in tree:
        return {name: _decode_data(part) for name, part in tree["entries"].items()}
    if "parts" in tree:
        return (list if tree["is_list"] else tuple)(map(_decode_data, tree["parts"]))
    if "columns" in tree:
        import pandas

        return pandas.DataFrame(tree["columns"])
    import xarray

    return xarray.DataArray(tree["values"], {k: decode_column(x) for k, x in tree["coordinates"].items()}, tree["dims"])


def write_table(path: PathLike, parts: TableParts) -> None:
    """Write a table's file."""
    covariates = parts.covariates and {name: encode_column(x) for name, x in parts.covariates.items()}
    tree = {"theta": parts.theta, "data": _encode_data(parts.data), "covariates": covariates}
    origin = parts.origin._asdict() | {"outcomes": to_plain(parts.origin.outcomes)}
    try:
        write_archive(path, Header(FORMAT, VERSION), tree | {"origin": origin})
    except OSError as error:
        raise InputError(f"Cannot write {path}: {(error.strerror or str(error)).lower()}.") from error


def whole_simulations(
    theta: Theta, index: Int[np.ndarray, " simulations"], packed: dict[str, PyTree], design: dict[str, PyTree]
) -> TableParts:
    """The table of a run's simulations with these rising numbers, from what the simulator returned."""
    data, shapes = stack_outputs(take_outputs(packed, np.isin(packed["index"], index)), index)
    groups = theta.get(GROUP, np.zeros(len(index), int))
    covariates = {name: decode_column(x)[groups] for name, x in design["covariates"].items()}
    outcomes = from_plain(OutcomeCoding, design.get("outcomes", {}))
    origin = Origin(is_simulated=True, shapes=shapes, outcomes=outcomes)
    return TableParts({name: theta[name] for name in design["parameters"]}, data, covariates or None, origin)


def simulations_in(state: dict[str, PyTree], seed: list[int]) -> TableParts:
    """The table of the simulations in a run's state, as a checkpoint holds it."""
    batches = state.get("batches", state.get("rows"))  # formats 2 and 3 had the second name
    if not batches:
        raise InputError("The checkpoint holds no finished simulation yet.")
    records = join(batches)
    is_numbered = "index" in records and "stored" not in records  # format 2 kept no numbers
    index = records.get("index", np.arange(length(records)))
    records = take(records, np.argsort(index))
    index = np.sort(index)
    packed = join(state["outputs"]) if state.get("outputs") else None
    succeeded = index[np.isfinite(records["values"]).all(axis=1)]
    if packed is None or not np.isin(succeeded, packed["index"]).all():
        origin = Origin(is_simulated=True, is_summarised=True, seed=seed, indices=index if is_numbered else None)
        return TableParts(records["theta"], records["values"], None, origin)
    return whole_simulations(records["theta"], index, packed, state["design"])


def read_table(path: PathLike) -> TableParts:
    """The parts of the table in a table's file, or in a checkpoint."""
    header = read_header(path)
    latest = {FORMAT: VERSION, CHECKPOINT: CHECKPOINT_VERSION}
    if header is None or header.format not in latest:
        cause = "is not a whole table or checkpoint of nabc_jax" if Path(path).expanduser().is_file() else "is no file"
        raise InputError(f"{path} {cause}.")
    if header.version > latest[header.format]:
        raise InputError(f"{path} has format {header.version}, which needs a newer nabc_jax.")
    try:
        tree = read_archive(path)
    except Exception as error:
        raise InputError(f"{path} is truncated or damaged.") from error
    if header.format == FORMAT:
        covariates = tree["covariates"] and {name: decode_column(x) for name, x in tree["covariates"].items()}
        origin = Origin(**tree["origin"] | {"outcomes": from_plain(OutcomeCoding, tree["origin"].get("outcomes", {}))})
        return TableParts(tree["theta"], _decode_data(tree["data"]), covariates, origin)
    if (method := tree["identity"]["sampler"]) not in _METHODS:
        raise InputError(f"{path} is a checkpoint of {method}, which keeps only the simulations that it accepts.")
    return simulations_in(tree["state"], tree["identity"]["key"])

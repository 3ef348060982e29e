"""`nabc simulate`: write pseudo data that `nabc fit` reads."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ..checks import whole_number
from ..errors import InputError
from .options import ModelName, Seed, Tables, input_files, whole
from .output import require_output, stdout_to_stderr, tell
from .runtime import precision, start_jax

if TYPE_CHECKING:
    from ..models.model import Model

_MOST_ROWS = 4_000_000  # under the 5,000,000 lines that `fit` reads


def _draw(model: "Model", settings: list[str], size: int | None, seed: int) -> Mapping[str, Any]:
    import jax
    import numpy as np

    from ..problem.prior import Prior
    from ..problem.simulator import simulator_of
    from .assignments import choose_values

    theta = choose_values(settings, model)
    if None in model.parameters.values():  # a user's model, whose prior shows each parameter's shape and type
        prior = Prior(model.prior(None))
        theta = prior.in_order(theta) | theta
        for name, example in prior.example.items():
            if theta[name].shape != example.shape:
                raise InputError(f"{name} has shape {example.shape}; write a vector as --set {name}=[1,2].")
            if np.any(theta[name].astype(example.dtype) != theta[name]) and example.dtype.kind != "f":
                raise InputError(f"{name} is discrete, so it cannot be {theta[name]}.")
            theta[name] = theta[name].astype(example.dtype)
    simulator = simulator_of(model.simulate, wants_size=size is not None)
    if simulator.sized != (size is not None):
        raise InputError(
            f"{model.name} needs --size." if simulator.sized else f"{model.name} takes no size, so drop --size."
        )
    columns = model.write(simulator.once(seed, theta, size))
    jax.effects_barrier()
    for name, column in columns.items():
        if column.dtype.kind == "f" and not np.isfinite(column).all():
            raise InputError(f"The simulation gave NaN or infinite values in {name!r}, so check --set.")
    return columns


def simulate(
    model: ModelName,
    size: Annotated[
        int | None, whole("The rows to simulate, or for influenza the seasons, if the model takes a size.")
    ] = None,
    settings: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="A parameter's value. Repeat for each.")
    ] = None,
    tables: Tables = None,
    seed: Seed = 0,
    out: Annotated[Path | None, Option(help="The CSV file to write. Default: standard output.")] = None,
) -> None:
    """Write pseudo data that `nabc fit` reads."""
    if size is not None and whole_number("--size", size) > _MOST_ROWS:
        raise InputError(f"--size must be at most {_MOST_ROWS:,}, not {size:,}.")
    if out is not None:
        require_output(out, *input_files(model, tables))
    start_jax()
    from ..tables.writing import save_columns, write_columns
    from .model_file import opened_model

    with stdout_to_stderr(), precision(x64=True), opened_model(model, tables or ()) as found:
        columns = _draw(found, settings or [], size, seed)
    if out is None:
        write_columns(columns, sys.stdout)
        return
    save_columns(columns, out)
    tell(f"Wrote {len(next(iter(columns.values()))):,} rows to {out}.")

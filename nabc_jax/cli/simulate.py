"""`nabc simulate`: write pseudo data that `nabc fit` reads."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ..arguments import whole_number
from ..errors import InputError
from .options import Covariates, ModelName, Seed, Tables, input_files, whole
from .output import require_output, stdout_to_stderr, tell, write_table
from .runtime import precision, start_jax

if TYPE_CHECKING:
    import numpy as np

    from ..models.model import Model

_MOST_ROWS = 4_000_000  # under the 5,000,000 lines that `fit` reads


def _design(path: Path | None, text: str | None) -> dict[str, "np.ndarray"]:
    from ..tables.long import covariate_in, names_in
    from ..tables.table import read_table

    if path is None:
        if text is not None:
            raise InputError("--covariates names columns of --design FILE, so give that too.")
        return {}
    table = read_table(path)
    names = names_in(table, text, "--covariates") or table.names[table.named_rows :]
    columns = {name: covariate_in(table, name) for name in names}
    for note in table.notes:
        tell(f"Warning: {note}")
    return columns


def _draw(
    model: "Model", settings: list[str], size: int | None, seed: int, design: dict[str, "np.ndarray"]
) -> Mapping[str, "np.ndarray"]:
    import jax
    import numpy as np

    from ..models.model import count_rows
    from ..problem.groups import Groups, PerGroup
    from ..problem.latent import restartable
    from ..problem.priors.prior import Prior
    from ..problem.simulators.arguments import arguments_of, with_covariates
    from ..problem.simulators.simulator import simulator_of
    from .assignments import choose_values
    from .reading import groups_of

    wanted = arguments_of(model.simulate).get("covariates")
    entries = model.prior(None) if None in model.parameters.values() else {}
    has_groups = any(isinstance(law, PerGroup) for law in entries.values())  # whose laws may take covariates
    if wanted is None and design and not has_groups:
        raise InputError(f"{model.name} takes no covariates, so drop --design.")
    if wanted is not None and wanted.default is wanted.empty and not design:
        raise InputError(f"{model.name} takes covariates, so give a table of them as --design FILE.")
    groups = None
    if has_groups:  # one group's simulator reads no population's
        factors = {factor: np.array(["one"]) for law in entries.values() for factor in getattr(law, "by", None) or ()}
        first_row = {name: column[:1] for name, column in design.items()}
        groups = Groups(entries, groups_of(factors) if factors else ["one"], 1, first_row or None)
        model = replace(
            model, defaults={name: np.zeros(groups.prior.example[name].shape) for name in groups.population}
        )
    theta = choose_values(settings, model)
    if None in model.parameters.values():  # a user's model, whose prior shows each parameter's shape and type
        prior = Prior(entries) if groups is None else groups.prior
        theta = {name: theta[name] for name in entries} | theta
        for name in entries:
            example = prior.example[name]
            if theta[name].shape != example.shape:
                raise InputError(f"{name} has shape {example.shape}; write a vector as --set {name}=[1,2].")
            if np.any(theta[name].astype(example.dtype) != theta[name]) and example.dtype.kind != "f":
                raise InputError(f"{name} is discrete, so it cannot be {theta[name]}.")
            theta[name] = theta[name].astype(example.dtype)
    simulator = simulator_of(
        with_covariates(restartable(model.simulate) if model.latent else model.simulate, design or None),
        wants_size=size is not None,
    )
    if simulator.sized != (size is not None):
        raise InputError(
            f"{model.name} needs --size." if simulator.sized else f"{model.name} takes no size, so drop --size."
        )
    output = simulator.once(seed, theta, size)
    if model.latent and isinstance(output, dict):  # a single latent value stands in every row
        rows = count_rows(output)
        output |= {name: np.repeat(output[name], rows) for name in model.latent if np.ndim(output.get(name, ())) == 0}
    columns = model.write(output)
    jax.effects_barrier()
    for name, column in columns.items():
        if column.dtype.kind == "f" and not np.isfinite(column).all():
            raise InputError(f"The simulation gave NaN or infinite values in {name!r}, so check --set.")
    if design and (design.keys() & columns.keys() or len({len(x) for x in (*design.values(), *columns.values())}) > 1):
        raise InputError("The simulator must give a row for each of --design, under other names than its columns'.")
    return design | dict(columns)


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
    design: Annotated[Path | None, Option(metavar="FILE", help="The rows' covariates.", readable=False)] = None,
    covariates: Covariates = None,
) -> None:
    """Write pseudo data that `nabc fit` reads."""
    if model.lower().endswith(".npz"):
        raise InputError(f"{model} holds no simulator. `nabc predict` draws from a fit that used it.")
    if size is not None and whole_number("--size", size) > _MOST_ROWS:
        raise InputError(f"--size must be at most {_MOST_ROWS:,}, not {size:,}.")
    if out is not None:
        require_output(out, *filter(None, [design]), *input_files(model, tables))
    start_jax()
    from .model_file import opened_model

    with stdout_to_stderr(), precision(x64=True), opened_model(model, tables or ()) as found:
        columns = _draw(found, settings or [], size, seed, _design(design, covariates))
    write_table(columns, out)

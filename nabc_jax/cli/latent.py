"""`nabc latent`: a fit's latent values, as one long table."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..arguments import whole_number
from ..errors import InputError
from .options import whole
from .output import require_output, write_table
from .runtime import start_jax

if TYPE_CHECKING:
    import numpy as np

    from ..results.result import Result


def _long_table(result: "Result", draws: int) -> dict[str, "np.ndarray"]:
    """A row for each draw and row of data, with that draw's parameters. A name that is taken gains a prime."""
    import numpy as np

    from ..data.factors import for_each_group
    from ..models.model import as_columns
    from ..results.record import labelled_columns

    record, groups = result.info["latent"], result.info.get("groups", {})
    owners = np.zeros(len(next(iter(record["data"].values()))), int)
    for group, rows in enumerate(groups.get("rows", ())):
        owners[rows] = group
    owners = owners if record["positions"] is None else owners[record["positions"]]
    picks = np.linspace(0, len(result.weights) - 1, min(draws, len(result.weights))).astype(int)

    def in_each_row(values: np.ndarray, is_by_group: bool) -> np.ndarray:
        return values[picks][:, owners] if is_by_group else np.repeat(values[picks, None], len(owners), axis=1)

    latent = {
        name: in_each_row(x, bool(groups)) if name in record["singles"] else x[picks]
        for name, x in result.latent.items()
    }
    theta = {name: in_each_row(x, True) for name, x in for_each_group(groups, result.samples).items()}
    latent, theta = ({name: x.reshape(-1, *x.shape[2:]) for name, x in part.items()} for part in (latent, theta))
    parts = [{"draw": np.repeat(picks + 1, len(owners)), "row": np.tile(np.arange(1, len(owners) + 1), len(picks))}]
    if record["are_dated"]:
        times = np.array(record["labels"])
        parts.append(
            {"time": np.tile(times if record["positions"] is None else times[record["positions"]], len(picks))}
        )
    parts += [{"group": np.tile(np.array(groups["labels"])[owners], len(picks))}] if groups else []
    parts += [as_columns({name: x.reshape(len(x), -1) if x.ndim > 2 else x}) for name, x in latent.items()]
    columns = {}
    for name, column in (pair for part in [*parts, labelled_columns(theta)] for pair in part.items()):
        columns[name + "'" * (name in columns)] = column
    return columns


def latent(
    run: Annotated[Path, Argument(metavar="RUN.nc", help="A fit, from `nabc fit --latent`.", readable=False)],
    draws: Annotated[int, whole("The most paths to write.")] = 1000,
    out: Annotated[Path | None, Option(help="The CSV file to write. Default: standard output.")] = None,
) -> None:
    """Write draws of what was not observed, each with its parameters."""
    draws = whole_number("--draws", draws)
    if out is not None:
        require_output(out, run)
    start_jax()
    from .learnt import saved_run

    result = saved_run(run)
    if not result.latent:
        raise InputError(f"{run} has no latent values. Name the unobserved columns with `nabc fit --latent A,B`.")
    columns = _long_table(result, draws)
    write_table(columns, out)

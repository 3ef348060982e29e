"""Arguments and options that several commands share."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

from ..arguments import one_of, whole_number
from ..errors import InputError
from ..models import NAMES

KINDS = ("series", "independent", "grid", "vector")


def count(text: str | int) -> int:
    """A whole number, which may be written like 1e6."""
    with suppress(ValueError):
        if float(text).is_integer():
            return int(float(text))
    raise BadParameter(f"{text!r} is not a whole number.")


def whole(description: str, *names: str) -> object:
    """An option that takes a `count`."""
    return Option(*names, parser=count, metavar="N", help=description)


def _kind(text: str) -> str:
    return one_of("--learn", text, KINDS)


ModelName = Annotated[
    str, Argument(metavar="MODEL", help=f"{', '.join(NAMES)}, table, your own model.py, or a learnt.npz.")
]
Column = Annotated[str | None, Option(metavar="NAME", help="The data's column, or several as A,B.")]
Covariates = Annotated[str | None, Option(metavar="A,B", help="Columns known beforehand. Text gives categories.")]
Group = Annotated[str | None, Option(metavar="A,B", help="The column(s) that name each row's subject, site or item.")]
Latent = Annotated[str | None, Option(metavar="A,B", help="The simulator's columns that were not observed.")]
Kind = Annotated[
    str | None, Option("--learn", "--kind", parser=_kind, metavar="KIND", help=f"The kind of data: {', '.join(KINDS)}.")
]
Priors = Annotated[
    list[str] | None, Option(metavar="NAME=LAW", help='Such as "scale=uniform(10,300)". Repeat for each.')
]
Settings = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help="Fix a parameter. Repeat for each.")]
SimulationColumn = Annotated[str, Option(metavar="NAME", help="What numbers the simulations of --table rows=FILE.")]
LikelihoodFile = Annotated[
    Path | None, Option(metavar="FILE", help="From `nabc learn`, in the place of the simulator.", readable=False)
]
Checkpoint = Annotated[Path | None, Option(help="Keep the run's state in this file, and resume from it.")]
Workers = Annotated[int | None, whole("Processes for a HostSimulator; cores for a JAX simulator.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run a HostSimulator on this Dask cluster.")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet, if a workbook has several.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help="The file's decimal mark: . or ,")]
Encoding = Annotated[str | None, Option(metavar="NAME", help="The file's encoding, such as cp1251.")]
X64 = Annotated[bool, Option("--x64", help="Simulate in float64 from the start.")]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, metavar="N", help="The same seed gives the same output.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else, on standard output.")]
Tables = Annotated[
    list[str] | None, Option("--table", metavar="NAME=FILE", help="A side table that the model takes. Repeat for each.")
]


def input_files(model: str, tables: list[str] | None) -> list[str]:
    """The files that MODEL and `--table` name, which no output may replace."""
    return [model] * model.lower().endswith((".py", ".npz")) + [text.partition("=")[2] for text in tables or ()]


def one_row(model: str, tables: list[str] | None) -> bool:
    """Whether FILE holds one row of observed statistics."""
    return model == "table" and not any(text.startswith("rows=") for text in tables or ())


def require_one_place(workers: int | None, scheduler: str | None) -> None:
    """Refuse two places to simulate."""
    if workers is not None and whole_number("--workers", workers) and scheduler is not None:
        raise InputError("Give either --workers or --scheduler, not both.")

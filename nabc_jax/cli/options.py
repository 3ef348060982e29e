"""Arguments and options that several commands share."""

from contextlib import suppress
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from ..models import NAMES


def count(text: Any) -> int:
    """A whole number, which may be written like 1e6."""
    with suppress(ValueError):
        if float(text).is_integer():
            return int(float(text))
    raise BadParameter(f"{text!r} is not a whole number.")


def whole(description: str, *names: str) -> Any:
    """An option that takes a `count`."""
    return Option(*names, parser=count, metavar="N", help=description)


ModelName = Annotated[str, Argument(metavar="MODEL", help=f"{', '.join(NAMES)}, table, or your own model.py.")]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, metavar="N", help="The same seed gives the same output.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else, on standard output.")]
Tables = Annotated[
    list[str] | None, Option("--table", metavar="NAME=FILE", help="A side table that the model takes. Repeat for each.")
]


def input_files(model: str, tables: list[str] | None) -> list[str]:
    """The files that MODEL and `--table` name, which no output may replace."""
    return [model] * model.lower().endswith(".py") + [text.partition("=")[2] for text in tables or ()]

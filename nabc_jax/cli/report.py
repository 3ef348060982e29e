"""`nabc report`: a saved run as one HTML page."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..errors import InputError
from .options import Json
from .output import print_json, require_output
from .runtime import start_jax


def report(
    run: Annotated[Path, Argument(metavar="RUN.nc", help="A result that `nabc fit --out` saved.", readable=False)],
    out: Annotated[Path | None, Option(help="The page to write. Default: RUN.html, beside the run.")] = None,
    json: Json = False,
) -> None:
    """Write a saved run's posterior, calibrations and diagnostics as one self-contained HTML page."""
    if not run.name:
        raise InputError(f"Cannot read {run}: it is a folder.")
    if out is not None:
        require_output(out, run)
    start_jax()
    from ..diagnostics import diagnose
    from ..results.text import printable
    from ..results.verdict import headline
    from .learnt import saved_run

    result, out = saved_run(run), out or run.with_suffix(".html")
    require_output(out, run)
    from .. import plots

    plots.report(result, out, title=f"Report of {run.name}")
    diagnosis = diagnose(result)
    if json:
        print_json({"report": str(out), "ok": diagnosis.ok, "diagnostics": [vars(verdict) for verdict in diagnosis]})
    else:
        print(printable(f"Saved {out}. {headline(diagnosis)}"), *diagnosis, sep="\n")

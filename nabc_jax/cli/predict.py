"""`nabc predict`: data sets from a fit's posterior, forecasts and scenarios, as one long table."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..arguments import whole_number
from ..errors import InputError
from . import options as shared
from .job import Job, in_enough_precision, remembered
from .output import require_output, stdout_to_stderr, write_table
from .runtime import precision, start_jax

if TYPE_CHECKING:
    from jaxtyping import PyTree


def predict(
    model: shared.ModelName,
    file: Annotated[Path, Argument(metavar="FILE", help="The data that were fitted.", readable=False)],
    run: Annotated[Path, Argument(metavar="RUN.nc", help="Their fit, from `nabc fit --out`.", readable=False)],
    new: Annotated[
        Path | None, Option(metavar="FILE", help="The covariates and groups of the rows to predict.", readable=False)
    ] = None,
    ahead: Annotated[int, shared.whole("Continue the series, or each group's, by this many rows.")] = 0,
    draws: Annotated[int, shared.whole("The data sets to write.")] = 1000,
    out: Annotated[Path | None, Option(help="The CSV file to write. Default: standard output.")] = None,
    tables: shared.Tables = None,
    likelihood: shared.LikelihoodFile = None,
    column: shared.Column = None,
    covariates: shared.Covariates = None,
    group: shared.Group = None,
    kind: shared.Kind = None,
    workers: shared.Workers = None,
    scheduler: shared.Scheduler = None,
    seed: shared.Seed = 0,
    do: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help='A scenario: rate=0, or "rate=0.5*rate". Repeat for each.')
    ] = None,
    rewind: Annotated[int, shared.whole("Start from the state inferred this many rows before the end.")] = 0,
    latent: Annotated[bool, Option("--latent", help="Write the latent columns too.")] = False,
) -> None:
    """Write data sets from a fit's posterior, forecasts or scenarios. The run remembers its columns and priors."""
    draws = whole_number("--draws", draws)
    rewind = whole_number("--rewind", rewind, 0)
    ahead = whole_number("--ahead", ahead, 0) or rewind
    shared.require_one_place(workers, scheduler)
    if out is not None:
        require_output(out, *filter(None, [file, run, new, likelihood]), *shared.input_files(model, tables))
    start_jax(workers)
    from .. import api
    from ..problem.problem import table_of
    from ..tables.table import read_table
    from .assignments import choose_changes
    from .learnt import saved_run
    from .predicted import long_table, rows_to_predict

    result = saved_run(run)
    reading, choices, checksum = remembered(result)
    given = {"column": column, "covariates": covariates, "group": group, "learn": kind}
    choices |= {name: x for name, x in given.items() if x is not None}
    table = read_table(file, **reading, one_row=shared.one_row(model, tables))
    job = Job(model, table, tables=tables or [], workers=workers, scheduler=scheduler, likelihood=likelihood, **choices)

    def predicted(x64: bool) -> dict[str, "PyTree"]:
        with precision(x64), job.opened() as found, ExitStack() as stack:
            problem, _, place = job.problem(found, stack)
            if checksum not in (None, job.checksum()):
                raise InputError(f"{run} is a fit of other data than {file}. Give rows to predict with --new.")
            rows = rows_to_predict(job, table_of(problem), new, ahead, rewind)
            found = replace(found, parameters=dict.fromkeys([*found.parameters, *problem.prior]))
            scenario = {"do": choose_changes(do or [], found), "rewind": rewind, "latent": latent}
            data = api.predict(seed, problem, result, draws=draws, ahead=ahead, **scenario, **rows.arguments, **place)
            return long_table(data, job, rows)

    with stdout_to_stderr():
        columns = in_enough_precision(predicted, False)
    write_table(columns, out)

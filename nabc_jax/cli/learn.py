"""`nabc learn`: one training, for any number of later fits."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..arguments import whole_number
from ..errors import InputError
from . import options as shared
from .job import Job, in_enough_precision
from .output import print_json, require_outputs, stdout_to_stderr, tell
from .runtime import precision, start_jax

if TYPE_CHECKING:
    from ..problem.simulators.likelihood import Likelihood


def learn(
    model: shared.ModelName,
    file: Annotated[Path, Argument(metavar="FILE", help="Data that show the layout.", readable=False)],
    out: Annotated[Path, Option(help="The file to write, such as learnt.npz.")],
    column: shared.Column = None,
    covariates: shared.Covariates = None,
    group: shared.Group = None,
    kind: shared.Kind = None,
    prior: shared.Priors = None,
    settings: shared.Settings = None,
    tables: shared.Tables = None,
    simulation_column: shared.SimulationColumn = "simulation",
    simulations: Annotated[int, shared.whole("The budget.")] = 10_000,
    checkpoint: shared.Checkpoint = None,
    workers: shared.Workers = None,
    scheduler: shared.Scheduler = None,
    seed: shared.Seed = 0,
    sheet: shared.Sheet = None,
    decimal: shared.Decimal = None,
    encoding: shared.Encoding = None,
    x64: shared.X64 = False,
    json: shared.Json = False,
    latent: shared.Latent = None,
) -> None:
    """Learn a model's likelihood over its whole prior, so that `nabc fit` needs no simulator."""
    from ..tables.table import read_table

    if out.suffix.lower() != ".npz":
        raise InputError(f"--out must end in .npz, by which `nabc fit` knows a likelihood, unlike {out}.")
    shared.require_one_place(workers, scheduler)
    budget = whole_number("--simulations", simulations)
    require_outputs(out, checkpoint, file, *shared.input_files(model, tables))
    table = read_table(file, encoding=encoding, decimal=decimal, sheet=sheet, one_row=shared.one_row(model, tables))
    job = Job(model, table, column, priors=prior or [], settings=settings or [], tables=tables or [], learn=kind)
    job.covariates, job.group, job.simulation_column = covariates, group, simulation_column
    job.workers, job.scheduler = workers, scheduler
    job.latent = latent
    start_jax(workers)
    from .. import api

    def learnt(x64: bool) -> tuple["Likelihood", dict[str, str]]:
        with precision(x64), job.opened() as found, ExitStack() as stack:
            problem, texts, place = job.problem(found, stack)
            return api.learn(seed, problem, simulations=budget, checkpoint=checkpoint, **place), texts

    with stdout_to_stderr():
        likelihood, texts = in_enough_precision(learnt, x64)
    likelihood.save(out)
    tell(f"Saved {out}.")
    if not json:
        print(repr(likelihood).strip("<>") + ".")
        return
    layout = likelihood.layout
    about = {"model": model, "prior": texts, "seed": seed, "parameters": list(likelihood.shapes)}
    about |= {"kind": layout.kind if layout else "statistics", "covariates": layout.coding.names if layout else []}
    print_json(about | {name: getattr(likelihood, name) for name in ("simulations", "length", "error")})

"""`nabc compare`: which of several models gave the data?"""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..errors import InputError
from .job import Job
from .options import Column, Covariates, Group, Json, Kind, Seed, whole
from .output import print_json, require_output, stdout_to_stderr, tell
from .runtime import start_jax


def compare(
    models: Annotated[list[str], Argument(metavar="MODEL MODEL...", help="Built-in models, or your own files.")],
    file: Annotated[Path, Argument(metavar="FILE", help="The data, as for `nabc fit`.", readable=False)],
    column: Column = None,
    learn: Kind = None,
    simulations: Annotated[int, whole("The budget of each model.")] = 10_000,
    workers: Annotated[int | None, whole("Processes for a HostSimulator; cores for a JAX simulator.")] = None,
    seed: Seed = 0,
    out: Annotated[Path | None, Option(help="Save the likeliest model's result, for `nabc report`.")] = None,
    json: Json = False,
    covariates: Covariates = None,
    group: Group = None,
) -> None:
    """Fit several models to one data file, and print the probability of each."""
    from ..tables.table import read_table

    if len(set(models)) < max(len(models), 2):
        raise InputError("Name two or more different models, and then the data file.")
    if out is not None:
        require_output(out, file, *models)
    table = read_table(file)
    start_jax(workers)
    from .. import api

    with stdout_to_stderr(), ExitStack() as stack:
        problems = {}
        for name in models:
            job = Job(name, table, column, workers=workers, learn=learn, covariates=covariates, group=group)
            problems[name] = job.problem(stack.enter_context(job.opened()), stack)[0]
        found = api.compare(seed, problems, simulations=simulations, workers=workers)
    try:
        if out is not None:
            found.results[max(models, key=found.probabilities.__getitem__)].save(out)
            tell(f"Saved {out}.")
    finally:
        if json:
            evidence = {name: result.log_evidence for name, result in found.results.items()}
            print_json({part: x for part, x in vars(found).items() if part != "results"} | {"log_evidence": evidence})
        else:
            print(replace(found, warnings=()).summary())

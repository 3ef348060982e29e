"""`nabc fit`: from a data file to a posterior."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Exit, Option

from ..checks import one_of, whole_number
from ..errors import InputError, PrecisionError, SimulatorError
from ..results.text import aligned, describe, statistics_rows
from .job import Fit, Job
from .method import SAMPLERS
from .options import Json, ModelName, Seed, Tables, input_files, whole
from .output import print_json, require_output, stdout_to_stderr, tell
from .runtime import start_jax

if TYPE_CHECKING:
    from ..results.result import Result


def _as_json(result: "Result") -> dict[str, Any]:
    tests = {}
    for name, test in result.tests.items():
        fields = ("n", "m", "tau", "critical", "kl") if test.calibration is not None else ()
        tests[name] = {"kind": test.kind, "acceptance_rate": test.acceptance_rate}
        tests[name] |= {key: getattr(test.calibration, key) for key in fields}
    names = "sampler acceptance stop_reason calibrated simulations non_finite ess acceptance_rate kl warnings"
    names += " log_evidence log_evidence_error"
    return {
        "parameters": result.statistics(),
        "draws": len(next(iter(result.samples.values()))),
        **{name: getattr(result, name) for name in names.split()},
        "tests": tests,
        "r_hat": result.info.get("r_hat"),
    }


def _beside(result: "Result", exact: "Result") -> str:
    ours, rows = result.statistics(), {}
    for name, statistics in exact.statistics().items():
        rows |= {f"{name}, ABC*": ours[name], f"{name}, exact": statistics}
    return f"Beside the exact posterior by NUTS ({exact.ess:,.0f} effective draws):\n\n{aligned(statistics_rows(rows))}"


def _show(done: Fit, json: bool) -> "Result | None":
    """Print the fit, and then any exact posterior, which is returned."""
    from ..diagnostics import diagnose

    result, exact = done.result, None
    verdicts = diagnose(result)
    if not json:
        print(describe(result, warnings=False), flush=True)
    for verdict in verdicts.failed:
        if any(warning in verdict.warning for warning in result.warnings):
            continue  # the sampler has said so already
        tell(f"Check failed ({verdict.name}): {verdict.message} {verdict.advice}")
    try:
        with stdout_to_stderr():
            exact = done.exact()
    finally:
        if json:
            checks = [{key: getattr(v, key) for key in ("name", "passed", "message", "advice")} for v in verdicts]
            extra = {"diagnostics": checks} | ({} if exact is None else {"exact": exact.statistics()})
            print_json(done.about | _as_json(result) | extra)
    if exact is not None and not json:
        print(f"\n{_beside(result, exact)}")
    return exact


def _run(job: Job, x64: bool) -> Fit:
    try:
        return job.run(x64)
    except PrecisionError:
        if x64:
            raise
        tell("Note: float32 cannot resolve these numbers, so the fit runs in float64 (--x64).")
        return job.run(x64=True)


def fit(
    model: ModelName,
    file: Annotated[Path, Argument(metavar="FILE", help="A text table, a workbook, Parquet or .npz.", readable=False)],
    column: Annotated[str | None, Option(metavar="NAME", help="The column, if several are numeric.")] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet, if a workbook has several.")] = None,
    difference: Annotated[bool, Option("--difference", help="Fit the column's first differences.")] = False,
    prior: Annotated[
        list[str] | None, Option(metavar="NAME=LAW", help='Such as "scale=uniform(10,300)". Repeat for each.')
    ] = None,
    settings: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="Fix a parameter. Repeat for each.")
    ] = None,
    tables: Tables = None,
    sampler: Annotated[
        str | None,
        Option(metavar="NAME", help=f"One of {', '.join(SAMPLERS)}. Default: the model's."),
    ] = None,
    acceptance: Annotated[str, Option(metavar="RULE", help="test or smooth.")] = "test",
    draws: Annotated[int | None, whole("Effective draws; for mcmc, draws per chain. Default: mostly 4000.")] = None,
    chains: Annotated[int | None, whole("The chains of mcmc. Default: 4.")] = None,
    headroom: Annotated[
        float | None, Option(metavar="TIMES", help="The values to simulate for each Mean test, as a multiple of its m.")
    ] = None,
    max_simulations: Annotated[int | None, whole("Stop after this many, with the draws so far.")] = None,
    checkpoint: Annotated[Path | None, Option(help="Keep the run's state in this file, and resume from it.")] = None,
    workers: Annotated[int | None, whole("Processes for a HostSimulator; cores for a JAX simulator.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run a HostSimulator on this Dask cluster.")
    ] = None,
    exact: Annotated[bool, Option("--exact", help="Show the exact posterior too, here and in the report.")] = False,
    seed: Seed = 0,
    out: Annotated[Path | None, Option(help="Save the result as run.nc, or only its draws as draws.csv.")] = None,
    decimal: Annotated[str | None, Option(metavar="MARK", help="The file's decimal mark: . or ,")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The file's encoding, such as cp1251.")] = None,
    x64: Annotated[bool, Option("--x64", help="Simulate in float64 from the start.")] = False,
    json: Json = False,
    simulations: Annotated[int | None, whole("The budget of indirect. Default: 10000.")] = None,
    learn: Annotated[
        str | None, Option(metavar="KIND", help="Learn the statistics, for series, independent or vector data.")
    ] = None,
    context: Context = None,  # pyright: ignore[reportArgumentType]
) -> None:
    """Fit a model to a data file, and print the posterior."""
    from ..tables.table import read_table

    if file.suffix.lower() == ".py":
        raise InputError(f"FILE must be a table, and {file} is Python: the order is nabc fit MODEL FILE.")
    if out is not None and out.suffix.lower() in (".html", ".htm"):
        raise InputError("--out saves a result such as run.nc, from which `nabc report` makes the HTML page.")
    if sampler is not None:
        one_of("--sampler", sampler, SAMPLERS)
    if headroom is not None and not 1 <= headroom < float("inf"):
        raise InputError(f"--headroom must be a number from 1 up, not {headroom:g}.")
    if workers is not None and whole_number("--workers", workers) and scheduler is not None:
        raise InputError("Give either --workers or --scheduler, not both.")
    options: dict[str, Any] = {}
    source = context and context.get_parameter_source("acceptance")
    if acceptance != "test" or (source and source.name != "DEFAULT"):
        options["acceptance"] = one_of("--acceptance", acceptance, ("test", "smooth"))
    counts = {"draws": draws, "chains": chains, "max_simulations": max_simulations, "simulations": simulations}
    for name, count in counts.items():
        if count is not None:
            options[name] = whole_number(f"--{name.replace('_', '-')}", count)
    outputs = [path for path in (out, checkpoint) if path is not None]
    for path in outputs:
        require_output(path, file, *input_files(model, tables))
    if len({os.path.realpath(path.expanduser()) for path in outputs}) < len(outputs):
        raise InputError("--out and --checkpoint must be different files.")
    table = read_table(file, encoding=encoding, decimal=decimal, sheet=sheet, one_row=model == "table")
    lists = (prior or [], settings or [], tables or [])
    options["checkpoint"] = checkpoint
    job = Job(model, table, column, difference, *lists, sampler, seed, workers, scheduler, exact, options, headroom)
    if learn is not None:
        job.learn, job.sampler = one_of("--learn", learn, ("series", "independent", "vector")), sampler or "indirect"
    start_jax(workers)
    try:
        with stdout_to_stderr():
            done = _run(job, x64)
    except (InputError, SimulatorError) as error:
        if out is not None and error.result is not None and len(error.result.weights):
            error.result.save(out)
            tell(f"Saved the draws so far in {out}.")
        raise
    try:
        if out is not None:
            done.result.save(out)
            tell(f"Saved {out}.")
    finally:  # a full disk must not cost the answer too
        known = _show(done, json)
    if out is not None and known is not None:  # for the report
        replace(done.result, info=done.result.info | {"exact": known.particles}).save(out)
    if done.result.stop_reason == "interrupted" or not len(done.result.weights):
        raise Exit(130 if done.result.stop_reason == "interrupted" else 1)

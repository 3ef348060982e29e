"""`nabc fit`: from a data file to a posterior."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Exit, Option

from ..arguments import one_of, whole_number
from ..errors import InputError, SimulatorError
from ..results.text import aligned, describe, statistics_rows
from . import options as shared
from .job import Fit, Job, in_enough_precision
from .method import SAMPLERS
from .options import Json, ModelName, Seed, Tables, input_files, whole
from .output import print_json, require_outputs, stdout_to_stderr, tell
from .runtime import start_jax

if TYPE_CHECKING:
    from jaxtyping import PyTree

    from ..results.result import Result


def _latent_moments(result: "Result") -> dict[str, "PyTree"]:
    return {name: {"mean": x.mean(axis=0), "sd": x.std(axis=0)} for name, x in result.latent.items()}


def _as_json(result: "Result") -> dict[str, "PyTree"]:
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
        "groups": result.info.get("groups", {}).get("labels"),
        "outliers": result.outliers,
        **({"latent": _latent_moments(result)} if result.latent else {}),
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


def fit(
    model: ModelName,
    file: Annotated[Path, Argument(metavar="FILE", help="A text table, a workbook, Parquet or .npz.", readable=False)],
    column: shared.Column = None,
    sheet: shared.Sheet = None,
    difference: Annotated[bool, Option("--difference", help="Fit the column's first differences.")] = False,
    prior: shared.Priors = None,
    settings: shared.Settings = None,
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
    checkpoint: shared.Checkpoint = None,
    workers: shared.Workers = None,
    scheduler: shared.Scheduler = None,
    exact: Annotated[bool, Option("--exact", help="Show the exact posterior too, here and in the report.")] = False,
    seed: Seed = 0,
    out: Annotated[Path | None, Option(help="Save the result as run.nc, or only its draws as draws.csv.")] = None,
    decimal: shared.Decimal = None,
    encoding: shared.Encoding = None,
    x64: shared.X64 = False,
    json: Json = False,
    simulations: Annotated[int | None, whole("The budget of indirect. Default: 10000.")] = None,
    learn: shared.Kind = None,
    covariates: shared.Covariates = None,
    group: shared.Group = None,
    robust: Annotated[bool, Option("--robust", help="Set aside what the model did not make.")] = False,
    likelihood: shared.LikelihoodFile = None,
    simulation_column: shared.SimulationColumn = "simulation",
    reuse: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="Earlier simulations to count too: a checkpoint, or a saved Table.", readable=False
        ),
    ] = None,
    latent: shared.Latent = None,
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
    shared.require_one_place(workers, scheduler)
    options: dict[str, "PyTree"] = {"robust": True} if robust else {}
    source = context and context.get_parameter_source("acceptance")
    if acceptance != "test" or (source and source.name != "DEFAULT"):
        options["acceptance"] = one_of("--acceptance", acceptance, ("test", "smooth"))
    counts = {"draws": draws, "chains": chains, "max_simulations": max_simulations, "simulations": simulations}
    for name, count in counts.items():
        if count is not None:
            options[name] = whole_number(f"--{name.replace('_', '-')}", count)
    require_outputs(out, checkpoint, *filter(None, [file, likelihood, reuse]), *input_files(model, tables))
    table = read_table(file, encoding=encoding, decimal=decimal, sheet=sheet, one_row=shared.one_row(model, tables))
    lists = (prior or [], settings or [], tables or [])
    options["checkpoint"] = checkpoint
    if reuse is not None:
        options["reuse"] = reuse
    job = Job(model, table, column, difference, *lists, sampler, seed, workers, scheduler, exact, options, headroom)
    job.covariates, job.group, job.likelihood, job.simulation_column = covariates, group, likelihood, simulation_column
    job.latent = latent
    if learn is not None:
        job.learn, job.sampler = learn, sampler or "indirect"
    start_jax(workers)
    try:
        with stdout_to_stderr():
            done = in_enough_precision(job.run, x64)
    except (InputError, SimulatorError) as error:
        if out is not None and error.result is not None and len(error.result.weights):
            error.result.save(out)
            tell(f"Saved the draws so far in {out}.")
        raise
    info = done.result.info | {"command": job.record(encoding=encoding, decimal=decimal, sheet=sheet)}
    try:
        if out is not None:
            replace(done.result, info=info).save(out)
            tell(f"Saved {out}.")
    finally:  # a full disk must not cost the answer too
        known = _show(done, json)
    if out is not None and known is not None:  # for the report
        replace(done.result, info=info | {"exact": known.particles}).save(out)
    if done.result.stop_reason == "interrupted" or not len(done.result.weights):
        raise Exit(130 if done.result.stop_reason == "interrupted" else 1)

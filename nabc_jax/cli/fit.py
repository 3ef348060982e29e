"""`nabc fit`: from a data file to a posterior."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from ..checks import one_of, whole_number
from ..errors import InputError, PrecisionError
from ..result_text import describe
from .options import Json, ModelName, Seed, whole
from .output import print_json, require_output, stdout_to_stderr, tell
from .runtime import precision, start_jax

if TYPE_CHECKING:
    from ..models.model import Model
    from ..result import Result
    from .table import Table

SAMPLERS = ("rejection", "mcmc", "smc")


@dataclass
class _Job:
    """One fit. It may be run twice, the second time in float64, and says nothing twice."""

    model: str
    table: "Table"
    column: str | None
    difference: bool
    priors: list[str]
    sampler: str
    seed: int
    options: dict[str, Any]  # the sampler's
    told: set[str] = field(default_factory=set)

    def _tell(self, message: str) -> None:
        if message not in self.told:
            self.told.add(message)
            tell(message)

    def _observed(self, model: "Model") -> Any:
        try:
            if model.read is None:
                values = self.table.numbers(self.column)
                return values[1:] - values[:-1] if self.difference else values
            if self.column is not None or self.difference:
                raise InputError(f"{model.name} reads its own columns, so drop --column and --difference.")
            return model.read(self.table)
        finally:
            for note in self.table.notes:
                self._tell(f"Warning: {note}")

    def run(self, x64: bool) -> tuple["Result", dict[str, Any]]:
        """The result, and what else the JSON object says about the fit."""
        import jax

        from .. import api
        from .assignments import choose_prior
        from .model_file import opened_model

        with precision(x64), opened_model(self.model) as model:
            observed = self._observed(model)
            prior, texts = choose_prior(self.priors, model, observed)
            problem = api.Problem(prior, model.simulate, observed, model.summaries(observed))
            self._tell("Prior: " + " ".join(f"{name}={text}" for name, text in texts.items()))
            result = getattr(api, self.sampler)(jax.random.key(self.seed), problem, **self.options)
            jax.effects_barrier()
            about = {"model": model.name, "n_observed": model.count(problem.observed), "prior": texts}
            return result, about | {"seed": self.seed, "x64": jax.config.read("jax_enable_x64")}


def _as_json(result: "Result") -> dict[str, Any]:
    tests = {}
    for name, test in result.tests.items():
        fields = ("n", "m", "tau", "critical", "kl") if test.calibration is not None else ()
        tests[name] = {"kind": test.kind, "acceptance_rate": test.acceptance_rate}
        tests[name] |= {key: getattr(test.calibration, key) for key in fields}
    names = "sampler acceptance stop_reason calibrated simulations non_finite ess acceptance_rate kl warnings"
    return {
        "parameters": result.statistics(),
        "draws": len(next(iter(result.samples.values()))),
        **{name: getattr(result, name) for name in names.split()},
        "tests": tests,
        "r_hat": result.info.get("r_hat"),
    }


def fit(
    model: ModelName,
    file: Annotated[Path, Argument(metavar="FILE", help="CSV, TSV or a bare column.", readable=False)],
    column: Annotated[str | None, Option(metavar="NAME", help="The column, if several are numeric.")] = None,
    difference: Annotated[bool, Option("--difference", help="Fit the column's first differences.")] = False,
    prior: Annotated[
        list[str] | None, Option(metavar="NAME=LAW", help='Such as "scale=uniform(10,300)". Repeat for each.')
    ] = None,
    sampler: Annotated[str, Option(metavar="NAME", help=f"One of {', '.join(SAMPLERS)}.")] = "rejection",
    acceptance: Annotated[str, Option(metavar="RULE", help="test or smooth.")] = "test",
    draws: Annotated[int, whole("Effective draws; for mcmc, draws per chain.")] = 4000,
    max_simulations: Annotated[int | None, whole("Stop after this many, with the draws so far.")] = None,
    seed: Seed = 0,
    out: Annotated[Path | None, Option(help="Save the result as netCDF-4, such as run.nc.")] = None,
    decimal: Annotated[str | None, Option(metavar="MARK", help="The file's decimal mark: . or ,")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The file's encoding, such as cp1251.")] = None,
    x64: Annotated[bool, Option("--x64", help="Simulate in float64 from the start.")] = False,
    json: Json = False,
) -> None:
    """Fit a model to a data file, and print the posterior."""
    from .table import read_table

    one_of("--sampler", sampler, SAMPLERS)
    options = {
        "acceptance": one_of("--acceptance", acceptance, ("test", "smooth")),
        "draws": whole_number("--draws", draws),
        "max_simulations": None if max_simulations is None else whole_number("--max-simulations", max_simulations),
    }
    if out is not None:
        require_output(out, file, *[model] * model.lower().endswith(".py"))
    table = read_table(file, encoding=encoding, decimal=decimal)
    job = _Job(model, table, column, difference, prior or [], sampler, seed, options)
    start_jax()
    with stdout_to_stderr():
        try:
            result, about = job.run(x64)
        except PrecisionError:
            if x64:
                raise
            tell("Note: float32 cannot resolve these numbers, so the fit runs in float64 (--x64).")
            result, about = job.run(x64=True)
    try:
        if out is not None:
            result.save(out)
            tell(f"Saved {out}.")
    finally:  # a full disk must not cost the answer too
        if json:
            print_json(about | _as_json(result))
        else:
            print(describe(result, warnings=False))
    if result.stop_reason == "interrupted" or not len(result.weights):
        raise Exit(130 if result.stop_reason == "interrupted" else 1)

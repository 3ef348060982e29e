"""From a command's checked options to its problem, and to a fit."""

import hashlib
import json
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from copy import copy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from ..errors import InputError, PrecisionError
from .method import chosen
from .output import tell
from .runtime import precision

if TYPE_CHECKING:
    from jaxtyping import PyTree

    from ..models.model import Model
    from ..problem.problem import Problem
    from ..results.result import Result
    from ..tables.table import Table
    from .reading import Observed

_READING = ("encoding", "decimal", "sheet")
_CHOICES = ("column", "difference", "priors", "settings", "learn", "covariates", "group", "simulation_column", "latent")


Outcome = TypeVar("Outcome")


def in_enough_precision(work: Callable[[bool], Outcome], x64: bool) -> Outcome:
    """`work(x64)`, which is done again in float64 if it must be."""
    try:
        return work(x64)
    except PrecisionError:
        if x64:
            raise
        tell("Note: float32 cannot resolve these numbers, so the fit runs in float64 (--x64).")
        return work(True)


def remembered(result: "Result") -> tuple[dict[str, "PyTree"], dict[str, "PyTree"], str | None]:
    """From `Job.record`: the arguments of `read_table`, those of `Job`, and the checksum. None names a file to run."""
    record = json.loads(result.info.get("command", "{}"))
    reading, choices = ({name: record[name] for name in names if name in record} for names in (_READING, _CHOICES))
    return reading, choices, record.get("checksum")


def _require_factors(prior: object, factors: Collection[str]) -> None:
    """Refuse a parameter that differs by a column which `--group` does not name."""
    from ..problem.groups import PerGroup

    for name, law in prior.items() if isinstance(prior, Mapping) else ():
        if isinstance(law, PerGroup) and not factors:
            raise InputError(f"{name!r} has a value for each group, so name their column with --group.")
        if isinstance(law, PerGroup) and (lacking := [factor for factor in law.by or () if factor not in factors]):
            raise InputError(f"{name!r} differs by {lacking[0]!r}, and --group names only {', '.join(factors)}.")


class Fit(NamedTuple):
    """`about` is what the JSON object says besides the result. `exact` is called once the result is safe."""

    result: "Result"
    about: dict[str, "PyTree"]
    exact: Callable[[], "Result | None"]


@dataclass
class Job:
    """One fit. It may be run twice, the second time in float64, and says nothing twice."""

    model: str
    table: "Table"
    column: str | None = None
    difference: bool = False
    priors: list[str] = field(default_factory=list)
    settings: list[str] = field(default_factory=list)
    tables: list[str] = field(default_factory=list)
    sampler: str | None = None
    seed: int = 0
    workers: int | None = None
    scheduler: str | None = None
    exact: bool = False
    options: dict[str, "PyTree"] = field(default_factory=dict)  # the sampler's
    headroom: float | None = None
    learn: str | None = None  # the kind of `Learned` that takes the place of the model's summaries
    covariates: str | None = None
    group: str | None = None
    likelihood: Path | None = None
    simulation_column: str = "simulation"
    latent: str | None = None
    told: set[str] = field(default_factory=set)
    observed: "Observed" = field(init=False, repr=False)  # once there is a problem

    def tell(self, message: str) -> None:
        """Say it, unless it has been said."""
        if message not in self.told:
            self.told.add(message)
            tell(message)

    def checksum(self) -> str:
        """Of the observed data."""
        import jax
        import numpy as np

        from ..data.columns import typed

        columns = [typed(leaf) for leaf in jax.tree.leaves(self.observed.data)]
        parts = [
            repr(x.values.tolist()).encode() if x.kind == "word" else np.nan_to_num(x.values, nan=np.inf).tobytes()
            for x in columns
        ]
        return hashlib.sha256(b"".join(parts)).hexdigest()

    def record(self, **reading: str | None) -> str:
        """What a result keeps, so that `nabc predict` need not be told again."""
        checksum = self.checksum() if self.observed.names else None
        return json.dumps({name: getattr(self, name) for name in _CHOICES} | reading | {"checksum": checksum})

    @contextmanager
    def opened(self) -> Iterator["Model"]:
        """The model, as `opened_model` gives it."""
        from .learnt import with_likelihood
        from .model_file import opened_model

        with opened_model(self.model, self.tables, self.priors) as model:
            yield model if self.likelihood is None else with_likelihood(model, self.likelihood)

    def latent_entries(self, model: "Model") -> list[str]:
        """The names of the simulator's columns that were not observed."""
        return list(model.latent) if self.latent is None else [name.strip() for name in self.latent.split(",")]

    def _summaries(self, model: "Model", observed: Any) -> Any:
        from ..equivalence.mean import Mean

        if self.learn is not None:
            from ..summaries.learned import Learned

            return {"data": Learned(self.learn)}
        tests = model.summaries(observed)
        if self.group is not None and isinstance(tests, Mapping) and not all(x.joint for x in tests.values()):
            raise InputError(f"The tests of {model.name} cannot serve groups: add --learn independent or series.")
        if self.headroom is None or not isinstance(tests, Mapping):
            return tests
        means = {name: copy(test) for name, test in tests.items() if isinstance(test, Mean) and test.m is None}
        if not means:
            raise InputError(f"--headroom is for Mean tests whose m is not fixed, and {model.name} has none.")
        for test in means.values():
            test.headroom = self.headroom
        return {**tests, **means}

    def _drawn_words(self, model: "Model") -> list[str]:
        """The columns of text that are data though --column does not say so, since the simulator gives them."""
        from ..data.latent import entries_in
        from ..data.table import DataTable
        from ..problem.latent import restartable
        from ..problem.numpyro_prior import entries_in_table, is_model
        from ..problem.reading import trial_output
        from ..tables.long import holds_dates, names_in
        from ..tables.records import sure_trials
        from .assignments import choose_prior
        from .reading import observed_in, text_columns

        if self.column or model.read is not None or not callable(model.simulate) or not model.name.endswith(".py"):
            return []
        taken = [*names_in(self.table, self.covariates, "--covariates"), *names_in(self.table, self.group, "--group")]
        words = [name for name in text_columns(self.table, taken) if not holds_dates(self.table, name)]
        with suppress(InputError):  # the problem itself will say what is wrong
            if words:
                trials = sure_trials(replace(self.table, notes=[]), taken)
                seen = observed_in(replace(self, table=trials), model, words)
                prior = choose_prior(self.priors, self.settings, model, seen.data)[0]
                table = DataTable(seen.data, seen.covariates or None, seen.groups)
                prior = entries_in_table(prior, table, list(seen.factors)) if is_model(prior) else prior
                drawn = entries_in(trial_output(prior, restartable(model.simulate), table))
                return [name for name in words if name in drawn and name not in self.latent_entries(model)]
        return []

    def problem(self, model: "Model", stack: ExitStack) -> tuple["Problem", dict[str, str], dict[str, "PyTree"]]:
        """The problem, its prior as text, and the sampler's arguments that say where to simulate."""
        from .. import api
        from ..data.observed import OneArrayError
        from ..data.table import Dated
        from ..problem.numpyro_prior import is_model, plates_of
        from ..problem.simulators.arguments import arguments_of
        from .assignments import choose_prior
        from .reading import observed_in, say_what_is_data
        from .workers import placed

        try:
            seen = self.observed = observed_in(self, model, self._drawn_words(model))
        finally:
            for note in self.table.notes:
                self.tell(f"Warning: {note}")
        say_what_is_data(self, seen)
        observed, simulate, latent = seen.data, model.simulate, self.latent_entries(model)
        prior, texts = choose_prior(self.priors, self.settings, model, observed)
        _require_factors(prior, seen.factors)
        plates = plates_of(prior, seen.covariates or None) if is_model(prior) and not seen.factors else []
        if columns := [name for name in plates if self.table.has(name)]:
            raise InputError(f"The prior has a plate for the column {columns[0]!r}, so name that with --group.")
        wanted = arguments_of(simulate).get("covariates") if callable(simulate) else None
        if wanted is not None and wanted.default is wanted.empty and not seen.covariates:
            raise InputError(f"The simulator of {model.name} takes covariates, so name them with --covariates.")
        if for_rows := getattr(simulate, "for_rows", None):
            simulate = for_rows(seen, self.simulation_column, latent)
        # A simulator may follow the data, as influenza's follows the demography of their years.
        simulate = getattr(simulate, "for_data", lambda _: simulate)(observed)
        simulate, place = stack.enter_context(placed(simulate, self.workers, self.scheduler))
        try:
            summaries = self._summaries(model, observed)
            dated = observed if seen.times is None else Dated(observed, seen.times)
            covariates = seen.covariates or None
            problem = api.Problem(
                prior, simulate, dated, summaries, covariates=covariates, groups=seen.factors or None, latent=latent
            )
        except OneArrayError as error:
            if model.read is not None:
                raise
            raise InputError(f"{error} For several columns, define observed(table).") from error
        texts = texts or dict.fromkeys(problem.prior, "(numpyro site)")
        self.tell("Prior: " + " ".join(f"{name}={text}" for name, text in texts.items()))
        return problem, texts, place

    def run(self, x64: bool) -> Fit:
        """Build the problem and run the sampler."""
        import jax

        from .. import api

        with precision(x64), self.opened() as model, ExitStack() as stack:
            others = ("headroom", "covariates", "group", "likelihood", "latent")
            given = self.options | {name: x for name in others if (x := getattr(self, name)) is not None}
            sampler, likelihood = chosen(self.sampler, model.sampler, given), model.likelihood
            if self.exact and likelihood is None:
                raise InputError(f"--exact needs a likelihood, and {model.name} defines no log_likelihood.")
            if self.exact and (self.covariates or self.group):
                raise InputError("--exact knows no covariates or groups.")
            problem, texts, place = self.problem(model, stack)
            key = jax.random.key(self.seed)
            options: dict[str, PyTree] = ({} if sampler == "indirect" else {"draws": model.draws}) | self.options
            if "reuse" in options:
                options["reuse"] = api.Table.load(options["reuse"])
            result = getattr(api, sampler)(key, problem, **place, **options)
            jax.effects_barrier()
            about = {"model": model.name, "n_observed": model.count(problem.observed), "prior": texts}
            about |= {"covariates": list(self.observed.covariates), "group": self.group}
            about |= {"seed": self.seed, "x64": jax.config.read("jax_enable_x64")}

        def exact() -> "Result | None":
            if not self.exact or likelihood is None or result.stop_reason == "interrupted":
                return None
            from ..models.exact import exact_posterior

            return exact_posterior(key, problem.prior, likelihood, problem.observed)

        return Fit(result, about, exact)

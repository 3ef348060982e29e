"""The work of `nabc fit`, once its options are checked."""

from collections.abc import Mapping
from contextlib import ExitStack
from copy import copy
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import InputError
from .method import chosen
from .output import tell
from .runtime import precision

if TYPE_CHECKING:
    from ..models.model import Model
    from ..results.result import Result
    from ..tables.table import Table


class Fit(NamedTuple):
    """`about` is what the JSON object says besides the result. `exact` is called once the result is safe."""

    result: "Result"
    about: dict[str, Any]
    exact: Any


@dataclass
class Job:
    """One fit. It may be run twice, the second time in float64, and says nothing twice."""

    model: str
    table: "Table"
    column: str | None
    difference: bool
    priors: list[str]
    settings: list[str]
    tables: list[str]
    sampler: str | None
    seed: int
    workers: int | None
    scheduler: str | None
    exact: bool
    options: dict[str, Any]  # the sampler's
    headroom: float | None = None
    learn: str | None = None  # the kind of `Learned` that takes the place of the model's summaries
    told: set[str] = field(default_factory=set)

    def _tell(self, message: str) -> None:
        if message not in self.told:
            self.told.add(message)
            tell(message)

    def _observed(self, model: "Model") -> Any:
        try:
            if model.read is None:
                values = self.table.numbers(self.column, allow_missing=model.allows_missing)
                return values[1:] - values[:-1] if self.difference else values
            if self.column is not None or self.difference:
                raise InputError(f"{model.name} reads its own columns, so drop --column and --difference.")
            return model.read(self.table)
        finally:
            for note in self.table.notes:
                self._tell(f"Warning: {note}")

    def _summaries(self, model: "Model", observed: Any) -> Any:
        from ..equivalence.mean import Mean

        if self.learn is not None:
            from ..summaries.learned import Learned

            return {"data": Learned(self.learn)}
        tests = model.summaries(observed)
        if self.headroom is None or not isinstance(tests, Mapping):
            return tests
        means = {name: copy(test) for name, test in tests.items() if isinstance(test, Mean) and test.m is None}
        if not means:
            raise InputError(f"--headroom is for Mean tests whose m is not fixed, and {model.name} has none.")
        for test in means.values():
            test.headroom = self.headroom
        return {**tests, **means}

    def problem(self, model: "Model", stack: ExitStack) -> tuple[Any, dict[str, str], dict[str, Any]]:
        """The problem, its prior as text, and the sampler's arguments that say where to simulate."""
        from .. import api
        from ..problem.observed import OneArrayError
        from .assignments import choose_prior
        from .workers import placed

        observed = self._observed(model)
        prior, texts = choose_prior(self.priors, self.settings, model, observed)
        # A simulator may follow the data, as influenza's follows the demography of their years.
        simulate = getattr(model.simulate, "for_data", lambda _: model.simulate)(observed)
        simulate, place = stack.enter_context(placed(simulate, self.workers, self.scheduler))
        try:
            problem = api.Problem(prior, simulate, observed, self._summaries(model, observed))
        except OneArrayError as error:
            if model.read is not None:
                raise
            raise InputError(f"{error} For several columns, define observed(table).") from error
        self._tell("Prior: " + " ".join(f"{name}={text}" for name, text in texts.items()))
        return problem, texts, place

    def run(self, x64: bool) -> Fit:
        """Build the problem and run the sampler."""
        import jax

        from .. import api
        from .model_file import opened_model

        with precision(x64), opened_model(self.model, self.tables, self.priors) as model, ExitStack() as stack:
            given = self.options | ({} if self.headroom is None else {"headroom": self.headroom})
            sampler, likelihood = chosen(self.sampler, model.sampler, given), model.likelihood
            if self.exact and likelihood is None:
                raise InputError(f"--exact needs a likelihood, and {model.name} defines no log_likelihood.")
            problem, texts, place = self.problem(model, stack)
            key, options = (
                jax.random.key(self.seed),
                ({} if sampler == "indirect" else {"draws": model.draws}) | self.options,
            )
            result = getattr(api, sampler)(key, problem, **place, **options)
            jax.effects_barrier()
            about = {"model": model.name, "n_observed": model.count(problem.observed), "prior": texts}
            about |= {"seed": self.seed, "x64": jax.config.read("jax_enable_x64")}

        def exact() -> "Result | None":
            if not self.exact or likelihood is None or result.stop_reason == "interrupted":
                return None
            from ..models.exact import exact_posterior

            return exact_posterior(key, problem.prior, likelihood, problem.observed)

        return Fit(result, about, exact)

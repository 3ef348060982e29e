"""An inference problem: a prior, a simulator, data, and how to compare the two."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import deepcopy
from typing import Any

from ..checks import one_of, whole_number
from ..equivalence.calibration import Calibration
from ..errors import InputError, SimulatorError
from ..numerics.precision import default_float
from ..summaries.protocol import Summary
from .named import has_names
from .observed import as_arrays
from .prior import Entry, Prior
from .simulator import simulator_of
from .target import Target
from .tested import TestedTarget


class Problem:
    """Checks its arguments and calibrates its tests at once. Treat it as read-only.

    `prior` maps names to numpyro distributions, or to functions from a dict of the earlier parameters to one.
    `simulate(key, theta, size)` returns one data set, shaped like `observed` but for its length; it is written
    in JAX or wrapped in `HostSimulator`. `observed` is an array or any pytree of arrays. `summaries` maps
    names to tests, all of which must accept. `size` overrides the search for the least sufficient size.
    """

    def __init__(
        self,
        prior: Mapping[str, Entry],
        simulate: Callable[..., Any],
        observed: Any,
        summaries: Mapping[str, Summary],
        *,
        size: int | None = None,
    ) -> None:
        if not callable(simulate):
            raise InputError(f"simulate must be a function simulate(key, theta, size), not {simulate!r}.")
        if not isinstance(summaries, Mapping) or not summaries:
            raise InputError('summaries must be a dict of named tests, such as {"spread": nabc.Variance()}.')
        for name, summary in summaries.items():
            if isinstance(summary, type) and issubclass(summary, Summary):
                raise InputError(f"summaries holds the class {summary.__name__}: write {summary.__name__}() instead.")
            if not isinstance(name, str) or not isinstance(summary, Summary):
                raise InputError(
                    f"summaries must map names to tests such as nabc.Variance(), not {name!r} to {summary!r}."
                )
        self.prior = dict(prior) if isinstance(prior, Mapping) else prior
        self.simulate = simulate
        self.observed = as_arrays(observed)
        self._given = deepcopy(observed) if has_names(observed) else self.observed
        self.summaries = dict(summaries)
        self._size = None if size is None else whole_number("size", size)
        self._targets: dict[tuple[str, Any], Target] = {}
        with suppress(SimulatorError):  # a host simulator that fails everywhere is the run's to report
            self.target()

    def target(self, acceptance: str = "test") -> Target:
        """The problem as the samplers see it, under one acceptance rule and the present precision."""
        which = (one_of("acceptance", acceptance, ("test", "smooth")), default_float())
        if which not in self._targets:
            prior, simulator = Prior(self.prior), simulator_of(self.simulate)
            if self._size is not None and not simulator.sized:
                raise InputError("size is for a simulator that takes one, as simulate(key, theta, size) does.")
            self._targets[which] = TestedTarget(prior, simulator, self._given, self.summaries, acceptance, self._size)
        return self._targets[which]

    @property
    def size(self) -> int | None:
        """The `size` that the simulator is given, or None if it takes none."""
        return self.target().size

    @property
    def calibrations(self) -> dict[str, Calibration]:
        """Each test's calibration. Standard ABC has none."""
        rules = self.target().rules.items()
        return {name: rule.calibration for name, rule in rules if rule.calibration is not None}

    @property
    def kl(self) -> float:
        """The predicted KL(summary likelihood || power), summed over the tests. NaN with standard ABC."""
        kls = [float(calibration.kl) for calibration in self.calibrations.values()]
        return sum(kls) if len(kls) == len(self.summaries) else float("nan")

    def __repr__(self) -> str:
        tests = ", ".join(f"{name}: {summary.kind}" for name, summary in self.summaries.items())
        return f"Problem({', '.join(self.prior)} | {tests})"


def target_of(problem: Any, acceptance: str) -> Target:
    """The target of what a user passed as a problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"The second argument must be a nabc.Problem, not a {type(problem).__name__}.")
    return problem.target(acceptance)

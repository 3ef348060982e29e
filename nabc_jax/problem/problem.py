"""An inference problem: a prior, a simulator, data, and how to compare the two."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import deepcopy
from typing import Any

import jax

from ..checks import one_of, whole_number
from ..equivalence.calibration import Calibration
from ..errors import InputError, SimulatorError
from ..numerics.precision import default_float
from ..summaries.learned import Learned
from ..summaries.protocol import Summary
from ..summaries.statistics import Statistics
from .joint import JointTarget
from .named import has_names
from .observed import as_arrays
from .prior import Entry, Prior
from .simulator import simulator_of
from .table import Stored, Table, matched, paired_table
from .target import Target
from .tested import TestedTarget

_LONGEST = 400  # values that are taken one by one


def _by_default(observed: Any) -> Summary:
    """The data themselves, unless they are one or a few long columns."""
    leaves = jax.tree.leaves(observed)
    columns = all(leaf.ndim in (1, 2) and len(leaf) == len(leaves[0]) for leaf in leaves)
    count = sum(leaf.size for leaf in leaves)
    if count <= _LONGEST:
        return Statistics()
    return Learned("series" if columns and count <= 4 * len(leaves[0]) else "vector")


class Problem:
    """What to fit. It checks its arguments and calibrates any tests at once. Treat it as read-only.

    Args:
        prior: A dict from each parameter's name to a numpyro distribution, a frozen one of `scipy.stats`, or a function
            from a dict of the earlier parameters to either. `Result.as_prior` gives such a dict.
        simulate: `simulate(key, theta)` in JAX, or a `HostSimulator`, which returns one data set like the observed.
            With a third argument, `size`, it returns as many values as it is asked for. Or a `Table` of stored ones.
        observed: The data: an array, a pandas or xarray object, or a dict of them. NaN marks a missing value.
        summaries: A dict of named `Statistics`, which form one joint vector, or of calibrated tests such as `Mean()`,
            all of which must accept. By default the data themselves are the statistics, which `indirect` reduces if
            they are long.
        size: What to ask a simulator that takes a `size` for, in the place of the least that will do.
    """

    def __init__(
        self,
        prior: Mapping[str, Entry],
        simulate: Callable[..., Any] | Table,
        observed: Any,
        summaries: Mapping[str, Summary] | Summary | None = None,
        *,
        size: int | None = None,
    ) -> None:
        if not callable(simulate) and not isinstance(simulate, Table):
            raise InputError(f"simulate must be a function simulate(key, theta), not {simulate!r}.")
        if isinstance(simulate, Table) and isinstance(simulate.data, dict):
            observed = matched(observed, simulate.data)
        summaries = {"data": _by_default(as_arrays(observed))} if summaries is None else summaries
        summaries = {"statistics": summaries} if isinstance(summaries, Summary) else summaries
        if not isinstance(summaries, Mapping) or not summaries:
            raise InputError('summaries must be a dict such as {"mine": nabc.Statistics(function)}.')
        for name, summary in summaries.items():
            if isinstance(summary, type) and issubclass(summary, Summary):
                raise InputError(f"summaries holds the class {summary.__name__}: write {summary.__name__}() instead.")
            if not isinstance(name, str) or not isinstance(summary, Summary):
                raise InputError(
                    f"summaries must map names to tests or to nabc.Statistics(function), not {name!r} to {summary!r}."
                )
        self.prior = dict(prior) if isinstance(prior, Mapping) else prior
        self.simulate = simulate
        self.observed = as_arrays(observed)
        self._given = deepcopy(observed) if has_names(observed) else self.observed
        self.summaries = dict(summaries)
        self._size = None if size is None else whole_number("size", size)
        self._targets: dict[tuple[Any, ...], Target] = {}
        with suppress(SimulatorError):  # a host simulator that fails everywhere is the run's to report
            self.target()

    def target(self, acceptance: str = "test", joint: bool = False) -> Target:
        """The problem as the samplers see it, under one acceptance rule and the present precision.

        `joint` makes the tests' statistics one vector, as any `Statistics` among them does.
        """
        kinds = [summary.joint for summary in self.summaries.values()]
        stored = isinstance(self.simulate, Table)
        which = (one_of("acceptance", acceptance, ("test", "smooth")), joint or stored or any(kinds), default_float())
        if which not in self._targets:
            prior, given = Prior(self.prior), self.simulate
            given = paired_table(given, self._given) if isinstance(given, Table) else given
            simulator = Stored(given) if isinstance(given, Table) else simulator_of(given, wants_size=not all(kinds))
            if self._size is not None and not simulator.sized:
                raise InputError("size is for a simulator that takes one, as simulate(key, theta, size) does.")
            kind = JointTarget if which[1] else TestedTarget
            self._targets[which] = kind(prior, simulator, self._given, self.summaries, acceptance, self._size)
        return self._targets[which]

    @property
    def size(self) -> int | None:
        """The `size` that the simulator is given, or None if it takes none."""
        return self.target().size

    @property
    def calibrations(self) -> dict[str, Calibration]:
        """Each test's calibration. Standard ABC and `Statistics` have none."""
        rules = self.target().rules.items()
        return {name: rule.calibration for name, rule in rules if rule.calibration is not None}

    @property
    def kl(self) -> float:
        """The predicted KL(summary likelihood || power), summed over the tests. NaN with standard ABC."""
        kls = [float(calibration.kl) for calibration in self.calibrations.values()]
        return sum(kls) if len(kls) == len(self.summaries) else float("nan")

    def __getstate__(self) -> dict[str, Any]:
        """Compiled programs cannot be pickled, so a copy makes its own."""
        return vars(self) | {"_targets": {}}

    def __repr__(self) -> str:
        tests = ", ".join(f"{name}: {summary.kind}" for name, summary in self.summaries.items())
        return f"Problem({', '.join(self.prior)} | {tests})"


def target_of(problem: Any, acceptance: str, joint: bool = False) -> Target:
    """The target of what a user passed as a problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"The second argument must be a nabc.Problem, not a {type(problem).__name__}.")
    return problem.target(acceptance, joint)

"""The problems, in suites."""

from collections.abc import Callable
from functools import partial

from .. import answers, group_cases, learnable, row_cases, sbibm, unseen
from ..answers import Case

_TASKS = ("gaussian_linear_uniform", "gaussian_mixture", "two_moons", "slcp", "bernoulli_glm", "sir", "lotka_volterra")


def _task(name: str) -> Case:
    """The first observation, which is not among those that the benchmark's scores are reported on."""
    exact = sbibm.reference(name, 1)
    return Case(sbibm.problem(name, 1), {f"x[{k}]": (x.mean(), x.std()) for k, x in enumerate(exact.T)})


_LEARNED = {name: case for name, case in learnable.CASES.items() if name != "stored table"}
SUITES: dict[str, dict[str, Callable[[], Case]]] = {
    "statistics": answers.CASES
    | {"stored table": learnable.stored_table}
    | {name.replace("_", " "): partial(_task, name) for name in _TASKS},
    "rows": _LEARNED | row_cases.CASES,
    "groups": group_cases.CASES,
    "unseen": unseen.CASES,
}

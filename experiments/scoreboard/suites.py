"""The scoreboard's problems, in suites."""

from collections.abc import Callable
from functools import partial

from .. import answers, evidence_cases, group_cases, learnable, row_cases, sbibm, unseen, unseen_wide, wide_cases
from ..answers import Case
from ..evidence_cases import ModelPair

Suite = dict[str, Callable[[], Case | ModelPair]]

_TASKS = ("gaussian_linear_uniform", "gaussian_mixture", "two_moons", "slcp", "bernoulli_glm", "sir", "lotka_volterra")


def _task(name: str) -> Case:
    """An sbibm task at its first observation, which is not among those that its scores are reported on."""
    exact = sbibm.reference(name, 1)
    return Case(sbibm.problem(name, 1), {f"x[{k}]": (x.mean(), x.std()) for k, x in enumerate(exact.T)})


_LEARNED = {name: case for name, case in learnable.CASES.items() if name != "stored table"}
SUITES: dict[str, Suite] = {
    "statistics": {
        **answers.CASES,
        "stored table": learnable.stored_table,
        **{name.replace("_", " "): partial(_task, name) for name in _TASKS},
    },
    "rows": {**_LEARNED, **row_cases.CASES},
    "groups": {**group_cases.CASES},
    "unseen": {**unseen.CASES},
    "evidence": {**evidence_cases.CASES},
    "wide": {**wide_cases.CASES},
    "unseen-wide": {**unseen_wide.CASES},
    "hard": {**wide_cases.HARD_CASES, **unseen_wide.SHAPING_CASES},
}

QUICK = (
    *("boarding school", "rare counts", "unequal modes", "failing", "stored table", "slcp"),
    *("nile", "cauchy sample", "queue 1", "choices 1", "yes or no"),
    *("theophylline", "counts by statistics", "mesquite"),
)
"""The quick tier: the cheapest problem of each kind that the method treats differently."""

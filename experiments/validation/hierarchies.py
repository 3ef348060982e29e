"""Hierarchies with covariates and several factors, beside NUTS on their exact likelihoods."""

import time
import warnings
from functools import partial
from typing import Any

import numpy as np

import nabc_jax as nabc

from ..answers import misses
from ..group_cases import choices_of_all
from ..hierarchy_cases import CASES, Hierarchy
from ..study import Arrays, Study

_CHOICES = ("choices, first key", "choices, second key")


def reference(study: Study, name: str) -> Arrays:
    """The exact mean and sd of each parameter, and the log evidence with its error."""
    case = CASES[name]()
    draws = case.exact_draws(study.key(name), study.pick(2000, 8000, 8000))
    moments = {f"mean {own}": x.mean(axis=0) for own, x in draws.items()}
    moments |= {f"sd {own}": x.std(axis=0) for own, x in draws.items()}
    return moments | {"evidence": np.array(case.exact_log_evidence(draws, study.rng(name)))}


def _misses(samples: Arrays, exact: Arrays) -> np.ndarray:
    """For each entry that varies, the error of its mean in exact sds, and of its sd as a share."""
    parts = []
    for name, draws in samples.items():
        varies = exact[f"sd {name}"] > 1e-6
        errors = np.array([draws.mean(axis=0) - exact[f"mean {name}"], draws.std(axis=0) - exact[f"sd {name}"]])
        parts.append(errors[:, varies] / exact[f"sd {name}"][varies])
    return np.hstack([part.reshape(2, -1) for part in parts])


def _fit(study: Study, label: str, problem: nabc.Problem) -> tuple[nabc.Result, dict[str, Any]]:
    """A result, and its failed checks and CPU seconds."""
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=nabc.NabcWarning):
        result = nabc.indirect(study.key(label), problem, simulations=study.pick(1000, 10_000, 10_000))
    failed = " ".join(check["name"] for check in result.info["checks"] if not check["passed"])
    return result, {"failed": failed or "none", "seconds": time.process_time() - start}


def fitted(study: Study, case: Hierarchy, label: str, as_dict: bool, exact: Arrays) -> dict[str, Any]:
    """One fit's errors: the worst among the population's parameters, and the root mean square of the groups' own."""
    result, about = _fit(study, label, case.problem(as_dict))
    shared = {name: x for name, x in result.samples.items() if name not in case.own}
    means, sds = np.abs(_misses(shared, exact)).max(axis=1)
    own = _misses({name: result.samples[name] for name in case.own}, exact)[0]
    return {
        "means": means,
        "sds": sds,
        "stated": max(result.info["error"]["mean"].get(label, 0.0) for label in result.labelled(shared)),
        "own": np.sqrt(np.mean(own**2)),
        "evidence": result.log_evidence - exact["evidence"][0],
        "evidence error": result.log_evidence_error,
    } | about


def fitted_choices(study: Study, label: str) -> dict[str, Any]:
    """The same errors for 14 people's choices, whose exact means and sds are stored."""
    case = choices_of_all()
    result, about = _fit(study, label, case.problem)
    means, sds = np.abs(misses(result, case.exact))
    is_own = np.array(["[" in name for name in case.exact])
    return {
        "means": means[~is_own].max(),
        "sds": sds[~is_own].max(),
        "stated": max(result.info["error"]["mean"][name] for name in case.exact if "[" not in name),
        "own": np.sqrt(np.mean(means[is_own] ** 2)),
    } | about


def rows_of_case(study: Study, name: str) -> list[dict[str, Any]]:
    """A row for the prior as a numpyro model, and one for it as a dict. Each has a key of its own."""
    exact = study.part(f"{name}, exact", partial(reference, study, name))
    rows = []
    for form in ("model", "dict"):
        label = f"{name}, as a {form}"
        found = study.part(label, partial(fitted, study, CASES[name](), label, form == "dict", exact))
        row = {"model": label} | {part: x.item() for part, x in found.items()}
        rows.append(row | {"exact evidence": exact["evidence"][0]})
    return rows


def rows_of_choices(study: Study) -> list[dict[str, Any]]:
    """A row for each of two keys."""
    found = {label: study.part(label, partial(fitted_choices, study, label)) for label in _CHOICES}
    return [{"model": label} | {part: x.item() for part, x in found[label].items()} for label in _CHOICES]


def run(study: Study) -> None:
    """Write `errors`."""
    makers = {name: partial(rows_of_case, study, name) for name in CASES}
    if study.scale != "smoke":  # whatever the budget, they take a minute to sample
        makers["choices"] = partial(rows_of_choices, study)
    rows = []
    for name, make in makers.items():
        try:
            rows += make()
        except FileNotFoundError as error:
            print(f"{name}: left out. {error}")
    study.table("errors", rows)

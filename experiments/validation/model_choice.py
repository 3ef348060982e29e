"""`compare` on three problems whose model probabilities are known exactly."""

import warnings
from functools import partial

import numpy as np
from scipy import special

import nabc_jax as nabc

from .. import evidence_cases
from ..study import Arrays, Study

CASES = {
    "two priors": evidence_cases.two_priors,
    "one or two parameters": evidence_cases.flat_or_sloped,
    "Poisson or geometric, learnt": evidence_cases.counts_by_rows,
}


def _compared(study: Study, name: str) -> Arrays:
    problems, log_ratio = CASES[name]()
    with warnings.catch_warnings(action="ignore", category=nabc.NabcWarning):
        found, first = (
            nabc.compare(study.key(name), problems, simulations=study.pick(1000, 10_000, 10_000)),
            next(iter(problems)),
        )
    row = {"exact": special.expit(log_ratio), "found": found.probabilities[first], "stated_error": found.errors[first]}
    return row | {"accuracy": np.mean(list(found.accuracy.values())), "warnings": len(found.warnings)}  # pyright: ignore


def run(study: Study) -> None:
    """Write `probabilities`: those of each pair's first model."""
    names = list(CASES)[: study.pick(1, None, None)]
    study.table("probabilities", ({"case": x} | study.part(x, partial(_compared, study, x)) for x in names))

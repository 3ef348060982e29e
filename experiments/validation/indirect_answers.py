"""`indirect` at its defaults on problems of known posterior, with given statistics and with learnt ones."""

import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import nabc_jax as nabc

from .. import answers, learnable
from ..study import Arrays, Study


def _fit(study: Study, name: str, make: Callable[[], answers.Case]) -> Arrays:
    case, start = make(), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nabc.NabcWarning)
        result = nabc.indirect(
            study.key(name), case.problem, simulations=study.pick(1000, None, None) or case.simulations
        )
    means, sds = answers.misses(result, case.exact)
    failed = [check["name"] for check in result.info["checks"] if not check["passed"]]
    found = {"simulations": result.simulations, "means": means, "sds": sds, "failed": " ".join(failed) or "none"}
    return found | {"stated": max(result.info["error"]["mean"].values()), "seconds": time.process_time() - start}  # pyright: ignore


def run(study: Study) -> None:
    """Write `errors`: the worst of any parameter's mean, in exact sds, and of its sd, as a share."""
    cases, rows = answers.CASES | learnable.CASES, []
    for name in study.pick(["rare counts"], list(cases), list(cases)):
        found = study.part(name, partial(_fit, study, name, cases[name]))
        worst = {f"{part[:-1]}_error": found[part][np.argmax(np.abs(found[part]))] for part in ("means", "sds")}
        rows.append(
            {"case": name, "simulations": found["simulations"]}
            | worst
            | {x: found[x] for x in ("stated", "failed", "seconds")}
        )
    study.table("errors", rows)

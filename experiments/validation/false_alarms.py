"""How often does `diagnose` raise an alarm on a sound problem, and how often does it name a planted fault?

Every run has data of its own. A problem's runs take turns among its methods, each a sampler and a rule.
"""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist

import nabc_jax as nabc
from nabc_jax.models import exponential, ma1, normal

from ..study import Study

METHODS = list(product(("rejection", "smc", "mcmc"), ("test", "smooth")))
CHECKS = (
    "run",
    "distribution",
    "autocorrelation",
    "trend",
    "covariance",
    "independence",
    "prior",
    "true positives",
    "link",
)


class Case(NamedTuple):
    """`check` is the one that should fail, or "" for a sound problem."""

    check: str
    prior: dict[str, Any]
    simulate: Callable[..., Any]
    data: Callable[[np.random.Generator], np.ndarray]
    summaries: dict[str, Any]
    methods: tuple[int, ...] = (0, 2)  # positions in METHODS
    runs: int = 40  # of a sound problem, at full scale


def _moving_average(a: float, n: int, rng: np.random.Generator) -> np.ndarray:
    noise = rng.normal(size=n + 1)
    return noise[1:] + a * noise[:-1]


def _vectors(key: Any, theta: dict[str, Any], size: int) -> Any:
    return theta["mu"] + jax.random.normal(key, (size, 2))


def cases() -> dict[str, Case]:
    """The sound problems, then the planted faults."""
    rate, both = {"rate": nabc.Rate()}, {"mean": nabc.Mean(), "variance": nabc.Variance()}
    waits = Case("", {"scale": dist.Uniform(0.2, 4)}, exponential.simulate, lambda rng: rng.exponential(size=60), rate)
    prior = {"mu": dist.Uniform(-1, 1), "sigma2": dist.Uniform(0.3, 3)}
    gauss = Case("", prior, normal.simulate, lambda rng: rng.normal(size=100), both)
    prior = {"a": dist.Uniform(-0.6, 0.6), "sigma2": dist.Uniform(0.4, 2)}
    series = Case("", prior, ma1.simulate, partial(_moving_average, 0.1, 300), ma1.summaries("five_tests"))
    prior, joint = {"mu": dist.Uniform(-1.5, 1.5).expand((2,))}, {"means": nabc.MultivariateMean()}
    vectors = Case("", prior, _vectors, lambda rng: rng.normal(size=(30, 2)), joint)
    few = {"mu": dist.Uniform(-3, 3), "sigma2": dist.Uniform(0.02, 12)}
    every = tuple(range(len(METHODS)))
    return {
        "exponential": waits._replace(methods=every + every[:4] * 3, runs=108),
        "normal": gauss._replace(methods=(0, 2) * 4 + (4,), runs=36),
        "normal, 12 values": gauss._replace(prior=few, data=lambda rng: rng.normal(size=12), methods=(0,)),
        "MA(1), five tests": series._replace(methods=(2,), runs=20),
        "mean vector": vectors._replace(methods=(0, 3)),
        "MA(1), variance alone": series._replace(check="link", summaries=ma1.summaries("variance_only")),
        "heavy tails": gauss._replace(check="distribution", data=lambda rng: rng.standard_t(3, 100) / np.sqrt(3)),
        "strong autocorrelation": gauss._replace(
            check="autocorrelation", data=lambda rng: _moving_average(0.9, 100, rng) / np.hypot(1, 0.9)
        ),
        "duplicated test": waits._replace(check="independence", summaries=rate | {"again": nabc.Rate()}),
        "prior misses the data": waits._replace(check="prior", data=lambda rng: rng.exponential(0.12, 60)),
        "unequal covariance": vectors._replace(
            check="covariance", data=lambda rng: rng.normal(0, [1, 0.4], (30, 2)), methods=(0,)
        ),
    }


def _runs(study: Study, name: str, case: Case, count: int, programs: dict[Any, Any]) -> dict[str, np.ndarray]:
    """For each run, its method and which checks failed."""
    rng, failed, methods = study.rng(name), [], np.resize(case.methods, count)
    for number, method in enumerate(methods):
        sampler, acceptance = METHODS[method]
        problem = nabc.Problem(case.prior, case.simulate, case.data(rng), case.summaries)
        # The data reach the compiled programs as arguments, so runs of one shape can share them.
        target = problem.target(acceptance)
        target.compiled = programs.setdefault((id(case.prior), id(case.summaries), acceptance), target.compiled)
        options = {"draws": 2000 if sampler == "mcmc" else 300, "batch_size": 128}
        if case.check:  # a fault can make acceptance very rare
            options["max_simulations"] = 100_000
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", nabc.NabcWarning)
            key = study.key(f"{name}/{number}")
            result = getattr(nabc, sampler)(key, problem, acceptance=acceptance, progress=False, **options)
        names = [verdict.name for verdict in nabc.diagnose(result).failed]
        failed.append([check in names for check in CHECKS])
    return {"method": methods, "failed": np.array(failed)}


def _row(failed: np.ndarray) -> dict[str, int]:
    return {"runs": len(failed), "any alarm": int(failed.any(axis=1).sum())} | dict(
        zip(CHECKS, failed.sum(axis=0), strict=True)
    )


def run(study: Study) -> None:
    """Tabulate the alarms by sound problem, by method and by fault."""
    every = cases()
    chosen = study.pick(["exponential", "duplicated test"], list(every), list(every))
    parts, programs = {}, {}
    for name in chosen:
        count = study.pick(1, 4, 20) if every[name].check else study.pick(1, 6, every[name].runs)
        parts[name] = study.part(
            f"case_{list(every).index(name)}", partial(_runs, study, name, every[name], count, programs)
        )
    sound = {name: part for name, part in parts.items() if not every[name].check}
    failed, method = (np.concatenate([part[key] for part in sound.values()]) for key in ("failed", "method"))
    sizes = {name: {"n": len(case.data(study.rng(name)))} for name, case in every.items()}
    rows = [{"problem": name} | sizes[name] | _row(part["failed"]) for name, part in sound.items()]
    study.table("sound", [*rows, {"problem": "all"} | _row(failed)])
    methods = ({"sampler": s, "acceptance": a} | _row(failed[method == i]) for i, (s, a) in enumerate(METHODS))
    study.table("methods", methods)
    faults = {name: part["failed"] for name, part in parts.items() if every[name].check}
    rows = [{"fault": name, "check": every[name].check} | sizes[name] | _row(x) for name, x in faults.items()]
    study.table("faults", rows)

"""One pseudo data set, fitted from the paper's priors by smc, mcmc and standard ABC; and the link's level sets."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import numpyro.distributions as dist

import nabc_jax as nabc
from nabc_jax.diagnostics.link import link_function
from nabc_jax.models.influenza import THETA0

from ..influenza_data import problem, pseudo_data
from ..study import Arrays, Study

FITS = {"smc": ("ABC*", "smc"), "mcmc": ("ABC*", "mcmc"), "standard": ("standard ABC", "smc")}
"""Each fit's method and sampler."""


def saved(study: Study, name: str) -> nabc.Result:
    """One of `FITS`, from a finished study."""
    return nabc.load(study.folder / f"{name}.nc")


def _near_theta0() -> dict[str, dist.Distribution]:
    """A prior that leaves a smoke run next to nothing to search."""
    return {name: dist.Uniform(0.99 * value, 1.01 * value) for name, value in THETA0.items()}


def _fits(study: Study, observed: Arrays) -> dict[str, nabc.Result]:
    problems, draws = {}, study.pick(20, 200, 1000)
    for name, (method, sampler) in FITS.items():
        if (study.folder / f"{name}.nc").exists():
            continue
        problems[method] = problems.get(method) or problem(method, observed, study.pick(_near_theta0(), None, None))
        options: dict[str, Any] = {"draws": draws, "population": study.pick(20, 60, 300)}
        if name == "standard":  # its simulations are short, and its posterior is a long bent ridge
            options["population"] = study.pick(20, 300, 1000)
        if sampler == "mcmc":
            options |= {"draws": study.pick(20, 400, 3000), "warmup": study.pick(0, 50, 300)}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", nabc.NabcWarning)  # the result keeps them, and `runs` counts them
            options |= {"checkpoint": study.folder / f"{name}.checkpoint", "batch_size": study.pick(8, None, None)}
            result = getattr(nabc, sampler)(study.key(name), problems[method], **options)
        result.save(study.folder / f"{name}.nc")
    return {name: saved(study, name) for name in FITS}


def _posteriors(results: dict[str, nabc.Result]) -> Iterator[dict[str, Any]]:
    for name, result in results.items():
        for parameter, row in result.statistics().items():
            ess = result.info.get("parameter_ess", {}).get(parameter, result.ess)
            label = {"method": FITS[name][0], "sampler": result.sampler, "parameter": parameter}
            errors = {"mean_se": row["sd"] / np.sqrt(ess), "r_hat": result.info.get("r_hat", {}).get(parameter)}
            yield label | {"true": THETA0[parameter]} | row | errors


def _runs(results: dict[str, nabc.Result]) -> Iterator[dict[str, Any]]:
    for name, result in results.items():
        row = {"method": FITS[name][0], "sampler": result.sampler, "stop_reason": result.stop_reason}
        row |= {"simulations": result.simulations, "seasons": result.info["size"], "ess": result.ess}
        yield row | {"acceptance": result.acceptance_rate, "warnings": len(result.warnings)}


def _level_sets(result: nabc.Result, count: int) -> Arrays:
    """Points of each test's level set, and those where all meet, with how far rho is from equality at the latter."""
    link = link_function(result)
    sets = {name: link.level_set(name, count) for name in link.components} | {"meeting": link.intersection(count // 4)}
    points = {name: np.stack([found[parameter] for parameter in THETA0], axis=-1) for name, found in sets.items()}
    errors = np.sqrt([len(result.tests[name].observed) for name in link.components])
    return points | {"misses": (link(sets["meeting"]) - link.equality) * errors}


def _meeting(sets: Arrays, result: nabc.Result) -> Iterator[dict[str, Any]]:
    for (parameter, row), points in zip(result.statistics().items(), sets["meeting"].T, strict=True):
        ends = {"points": len(points), "least": points.min(), "most": points.max(), "posterior_sd": row["sd"]}
        yield {"parameter": parameter, "true": THETA0[parameter]} | ends


def run(study: Study) -> None:
    """Write `posterior`, `runs`, `meeting` (where the level sets meet) and `misses` (by how much each fails to)."""
    results = _fits(study, study.part("data", lambda: pseudo_data(study.key("data"), 1)[0]))
    study.table("posterior", _posteriors(results))
    study.table("runs", _runs(results))
    sets = study.part("level_sets", lambda: _level_sets(results["smc"], study.pick(20, 150, 300)))
    study.table("meeting", _meeting(sets, results["smc"]))
    misses = zip(results["smc"].tests, sets["misses"].mean(axis=0), strict=True)
    study.table("misses", ({"test": name, "miss_in_standard_errors": miss} for name, miss in misses))

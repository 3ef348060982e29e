"""How the cost of `indirect` grows with the rows and with the groups, and its cost with groups beside NUTS."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import nabc_jax as nabc

from .. import diffusion, group_cases, row_cases
from .measure import Measurement, in_fresh_process, peak_megabytes


def _cost(function: Callable[..., Any], *args: Any) -> tuple[float, float, Any]:
    """CPU seconds, peak megabytes, and the function's answer."""
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=nabc.NabcWarning):
        found = function(*args)
    return time.process_time() - start, peak_megabytes(), found


def _rows(count: int, simulations: int) -> float:
    """Gives the error of the mean of a normal sample's centre, in sds."""

    def simulate(rng: np.random.Generator, theta: dict[str, Any]) -> np.ndarray:
        return rng.normal(theta["mu"], theta["sd"], count)

    x = simulate(np.random.default_rng(0), {"mu": 0.5, "sd": 1.0})
    problem = nabc.Problem(
        row_cases.uniform(mu=(-2, 2), sd=(0.5, 2)), nabc.HostSimulator(simulate), x, nabc.Learned("independent")
    )
    return float(
        abs(nabc.indirect(0, problem, simulations=simulations).samples["mu"].mean() - x.mean()) * count**0.5 / x.std()
    )


def _groups(count: int, simulations: int) -> float:
    """Gives the error of the mean of the population's centre, in sds."""

    def simulate(key: Any, theta: dict[str, Any], size: int) -> Any:
        return theta["level"] + theta["noise"] * jax.random.normal(key, (size,))

    x = (rng := np.random.default_rng(0)).normal(rng.normal(0.5, 0.7, (count, 1)), 1, (count, 10))
    prior = group_cases.population(level=(0, 2, 1.0)) | {
        "noise": dist.HalfNormal(1.0),
        "level": group_cases.pooled("level"),
    }
    problem = nabc.Problem(prior, simulate, x.ravel(), nabc.Learned("independent"), groups=np.arange(x.size) // 10)
    centre = nabc.indirect(0, problem, simulations=simulations, draws=1000).samples["mean_level"].mean()
    return float(abs(centre - x.mean()) * count**0.5 / x.mean(axis=1).std())


def _of_sizes(sizes: list[int]) -> float:
    """Gives the CPU seconds of a fit of groups of these sizes by a `Likelihood`, whose training is not counted."""
    rng = np.random.default_rng(0)
    simulate = nabc.HostSimulator(lambda rng, theta, size: rng.normal(theta["level"], 1, size))
    layout = nabc.Problem(row_cases.uniform(level=(-6, 6)), simulate, rng.normal(size=20), nabc.Learned("independent"))
    likelihood = nabc.learn(0, layout, simulations=600)
    groups = np.repeat(np.arange(len(sizes)), sizes)
    observed = rng.normal(rng.normal(size=len(sizes))[groups], 1)
    problem = nabc.Problem({"level": nabc.PerGroup(dist.Normal(0.0, 1.0))}, likelihood, observed, groups=groups)
    start = time.process_time()
    nabc.indirect(0, problem, draws=200)
    return time.process_time() - start


def one_large_group() -> Measurement:
    """The same 720 rows in 60 groups, even and uneven."""
    even, uneven = (in_fresh_process(_cost, _of_sizes, sizes) for sizes in ([12] * 60, [3] * 59 + [543]))
    detail = f"{uneven[2]:.1f} against {even[2]:.1f} s; {uneven[1]:,.0f} against {even[1]:,.0f} MB"
    name = "one group with 543 of 720 rows: times the CPU time of even groups"
    return Measurement.at_most(name, uneven[2] / even[2], 3, detail)


def _choices(simulations: int) -> float:
    return nabc.indirect(0, group_cases.choices_of_all().problem, simulations=simulations, draws=1000).info[
        "effective_draws"
    ]


def _choices_by_nuts() -> float:
    table, prior = row_cases.real("choices.csv"), group_cases.choices_of_all().problem.prior

    def model() -> None:
        theta: dict[str, Any] = {}
        for name, law in prior.items():
            own = law.law(theta).expand((14,)).to_event(1) if isinstance(law, nabc.PerGroup) else law  # pyright: ignore
            theta[name] = numpyro.sample(name, own)
        high, low, a, t = (theta[name][table["subject"]] for name in ("v_high", "v_low", "a", "t"))
        v = jnp.where(table["conflict"] == "high", high, low)
        numpyro.factor("data", diffusion.log_density(table["choice"], table["rt"], v, a, theta["z"], t).sum())

    sampler = MCMC(
        NUTS(model, init_strategy=numpyro.infer.init_to_median), num_warmup=500, num_samples=1500, progress_bar=False
    )
    sampler.run(jax.random.key(0))
    return min(
        float(np.min(numpyro.diagnostics.effective_sample_size(np.asarray(x)[None])))
        for x in sampler.get_samples().values()
    )


def _growth(what: str, function: Callable[..., float], counts: tuple[int, ...], simulations: int) -> list[Measurement]:
    costs, found = [in_fresh_process(_cost, function, count, simulations) for count in counts], []
    for (few, many), before, after in zip(zip(counts, counts[1:], strict=False), costs, costs[1:], strict=False):
        detail = (
            f"{before[0]:.0f} and {after[0]:.0f} s; {before[1]:,.0f} and {after[1]:,.0f} MB; a mean is "
            f"{before[2]:.2f} and {after[2]:.2f} sd off"
        )
        found.append(
            Measurement.at_most(
                f"from {few:,} {what} to {many:,}: times the CPU time", after[0] / before[0], 10, detail
            )
        )
    return found


def run(quick: bool = False) -> list[Measurement]:
    """Each fit has a new process, and its time includes compiling."""
    budget = 2000 if quick else 10_000
    found = _growth("rows", _rows, (100, 1000) if quick else (100, 1000, 10_000, 100_000), budget)
    found += _growth("groups", _groups, (10, 100) if quick else (100, 1000), budget)
    found.append(one_large_group())
    (ours, _, size), (theirs, _, exact) = (
        in_fresh_process(_cost, _choices, budget),
        in_fresh_process(_cost, _choices_by_nuts),
    )
    detail = f"{ours:.0f} s for {size:,.0f} effective draws, against {theirs:.0f} s for {exact:,.0f}"
    return [
        *found,
        Measurement.at_most(
            "14 people's choices: times the CPU time of NUTS on the exact likelihood", ours / theirs, 4, detail
        ),
    ]

"""Hierarchies with covariates of a group, whose priors are numpyro models. NUTS gives their answers."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax.flatten_util import ravel_pytree
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_median
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import potential_energy, unconstrain_fn
from scipy import stats

import nabc_jax as nabc
from nabc_jax.posterior.evidence import bridge_sampling

from .answers import reference_file

Arrays = dict[str, np.ndarray]

_MOST_R_HAT = 1.02


class Hierarchy(NamedTuple):
    """A table with the data `y`, the columns of its `factors` and covariates; and a model of it."""

    table: pd.DataFrame
    model: Callable[..., None]  # the prior, with a plate for each factor
    law: Callable[[Any, Any], dist.Distribution]  # of the rows, from their own parameters and covariates
    own: dict[str, tuple[str, ...]]  # the group-level parameters, and the factors that each differs by
    entries: dict[str, Any] | None = None  # the same prior as a dict
    for_nuts: dict[str, Any] = {}  # the sites that NUTS needs in another form
    factors: tuple[str, ...] = ("group",)

    def problem(self, as_dict: bool = False) -> nabc.Problem:
        """With the law's draws as the simulator."""

        def simulate(key: Any, theta: Any, covariates: Any) -> Any:
            return self.law(theta, covariates).sample(key)

        design = {"covariates": self.table.drop(columns=[*self.factors, "y"]), "groups": self.table[list(self.factors)]}
        prior = self.entries if as_dict and self.entries else self.model
        return nabc.Problem(prior, simulate, self.table["y"], nabc.Learned("independent"), **design)

    def joint(self) -> None:
        """The model of the parameters and the data, with the exact likelihood."""
        with numpyro.handlers.trace() as sites, numpyro.handlers.reparam(config=self.for_nuts):
            self.model(self.table.groupby(list(self.factors), sort=False).first().reset_index(drop=True))
        theta = {name: site["value"] for name, site in sites.items()}
        for name, by in self.own.items():
            theta[name] = theta[name][self.table.groupby(list(by), sort=False).ngroup().to_numpy()]
        columns = {name: self.table[name].to_numpy() for name in self.table if name not in self.factors}
        numpyro.sample("y", self.law(theta, columns), obs=columns["y"])

    def exact_draws(self, key: Any, draws: int) -> Arrays:
        """By NUTS on the exact likelihood, in four chains."""
        # From afar, a chain of theophylline may stick in a slight mode, where absorption and elimination swap.
        sampler = NUTS(self.joint, target_accept_prob=0.9, init_strategy=init_to_median(num_samples=200))
        chains = MCMC(
            sampler,
            num_warmup=1000,
            num_samples=draws // 4,
            num_chains=4,
            chain_method="vectorized",
            progress_bar=False,
        )
        chains.run(key)
        by_chain = jax.device_get(chains.get_samples(group_by_chain=True))
        worst = max(np.nanmax(split_gelman_rubin(x[..., x.std(axis=(0, 1)) > 0])) for x in by_chain.values())
        assert worst < _MOST_R_HAT, f"The reference's chains disagree: R-hat is {worst:.3f}."
        return {name: np.concatenate(x) for name, x in by_chain.items()}

    def exact_log_evidence(self, draws: Arrays, rng: np.random.Generator) -> tuple[float, float]:
        """By bridge sampling from exact draws, with its error. Half of the chains give the normal proposal."""
        sites = numpyro.handlers.trace(numpyro.handlers.seed(self.joint, 0)).get_trace()
        sampled = {name: draws[name] for name, x in sites.items() if x["type"] == "sample" and not x["is_observed"]}
        free = jax.vmap(partial(unconstrain_fn, self.joint, (), {}))(sampled)
        unravel = ravel_pytree(jax.tree.map(lambda x: x[0], free))[1]
        fitted, others = np.split(np.array(jax.vmap(lambda x: ravel_pytree(x)[0])(free), float), 2)
        proposal = stats.multivariate_normal(fitted.mean(axis=0), np.cov(fitted.T), seed=rng)  # pyright: ignore
        energy = jax.jit(jax.vmap(lambda x: potential_energy(self.joint, (), {}, unravel(x))))
        points = proposal.rvs(4 * len(others)), others
        log_ratios = (np.nan_to_num(-np.array(energy(x), float), nan=-np.inf) - proposal.logpdf(x) for x in points)
        return bridge_sampling(*log_ratios, effective_draws=len(others) / 4)


def _theophylline_table() -> pd.DataFrame:
    table = pd.read_csv(reference_file("theophylline.csv")).rename(columns={"Subject": "group", "conc": "y"})
    return table.query("Time > 0").reset_index(drop=True)


def _concentrations(is_proportional: bool, theta: Any, covariates: Any) -> dist.Distribution:
    """One compartment. A person's `logs` are those of the rate of absorption, the clearance and the volume."""
    ka, clearance, volume = jnp.exp(theta["logs"]).T
    k, hours = clearance / volume, covariates["Time"]
    level = covariates["Dose"] * ka * (jnp.exp(-k * hours) - jnp.exp(-ka * hours)) / (volume * (ka - k))
    return dist.Normal(level, theta["sigma"] * (level if is_proportional else 1.0))


def theophylline(is_proportional: bool = False) -> Hierarchy:
    """Serum concentrations in 12 people, whose three parameters are correlated. Clearance rises with weight.

    The error of measurement has one sd, or one in proportion to the concentration.
    """
    shared = {
        "means": dist.Normal(np.log([1.5, 0.04, 0.5]), np.array([1.0, 1.0, 0.5])),
        "sds": dist.HalfNormal(np.full(3, 0.5)),
        "factor": dist.LKJCholesky(3, 2.0),
        "exponent": dist.Normal(0.75, 0.5),
        "sigma": dist.HalfNormal(1.0),
    }

    def person(theta: Any, covariates: Any) -> dist.Distribution:
        effect = theta["exponent"] * jnp.log(covariates["Wt"] / 70)
        centre = theta["means"] + effect[..., None] * np.array([0.0, 1.0, 0.0])
        return dist.MultivariateNormal(centre, scale_tril=theta["sds"][:, None] * theta["factor"])

    def model(covariates: pd.DataFrame) -> None:
        theta = {name: numpyro.sample(name, law) for name, law in shared.items()}
        with numpyro.plate("group", len(covariates)):
            numpyro.sample("logs", person(theta, {"Wt": covariates["Wt"].to_numpy()}))

    return Hierarchy(
        _theophylline_table(),
        model,
        partial(_concentrations, is_proportional),
        {"logs": ("group",)},
        shared | {"logs": nabc.PerGroup(person)},
    )


def small_groups(count: int = 300) -> Hierarchy:
    """Groups of three counts, whose log rates rise with an exposure of the group."""
    rng = np.random.default_rng(0)
    exposure = rng.normal(size=count)
    rates = np.exp(rng.normal(1.0 + 0.4 * exposure, 0.5))
    table = pd.DataFrame({"group": np.arange(count), "exposure": exposure}).loc[np.repeat(np.arange(count), 3)]
    table = table.assign(visit=np.tile([-1.0, 0.0, 1.0], count)).reset_index(drop=True)
    table["y"] = rng.poisson(np.repeat(rates, 3) * np.exp(-0.2 * table["visit"]))
    shared = {"mean": dist.Normal(0.0, 2.0), "slope": dist.Normal(), "sd": dist.HalfNormal(), "trend": dist.Normal()}

    def group(theta: Any, covariates: Any) -> dist.Distribution:
        return dist.Normal(theta["mean"] + theta["slope"] * covariates["exposure"], theta["sd"])

    def model(covariates: pd.DataFrame) -> None:
        theta = {name: numpyro.sample(name, law) for name, law in shared.items()}
        with numpyro.plate("group", len(covariates)):
            numpyro.sample("log_rate", group(theta, {"exposure": covariates["exposure"].to_numpy()}))

    def counts(theta: Any, covariates: Any) -> dist.Distribution:
        return dist.Poisson(jnp.exp(theta["log_rate"] + theta["trend"] * covariates["visit"]))

    entries = shared | {"log_rate": nabc.PerGroup(group)}
    return Hierarchy(table, model, counts, {"log_rate": ("group",)}, entries, {"log_rate": LocScaleReparam(0.5)})


def nested() -> Hierarchy:
    """Sixty patients at eight sites, each with four measurements of a wound that heals at their own rate."""
    rng = np.random.default_rng(1)
    site = np.repeat(np.arange(8), [3, 5, 6, 7, 8, 9, 10, 12])
    log_rates = rng.normal(rng.normal(-1.0, 0.4, 8)[site], 0.3)
    table = pd.DataFrame({"site": site, "patient": np.arange(60)}).loc[np.repeat(np.arange(60), 4)]
    table = table.assign(week=np.tile([1.0, 2.0, 4.0, 6.0], 60)).reset_index(drop=True)
    table["y"] = rng.normal(np.exp(-np.repeat(np.exp(log_rates), 4) * table["week"]), 0.08)
    shared = {"mean": dist.Normal(-1.0, 1.0), "between": dist.HalfNormal(0.5), "within": dist.HalfNormal(0.5)}
    shared["noise"] = dist.HalfNormal(0.2)

    def model(covariates: pd.DataFrame) -> None:
        theta = {name: numpyro.sample(name, law) for name, law in shared.items()}
        with numpyro.plate("site", 8):
            of_sites = numpyro.sample("of_site", dist.Normal(theta["mean"], theta["between"]))
        with numpyro.plate("patient", 60):
            numpyro.sample("log_rate", dist.Normal(jnp.asarray(of_sites)[site], theta["within"]))

    def sizes(theta: Any, covariates: Any) -> dist.Distribution:
        return dist.Normal(jnp.exp(-jnp.exp(theta["log_rate"]) * covariates["week"]), theta["noise"])

    entries = shared | {
        "of_site": nabc.PerGroup(lambda theta: dist.Normal(theta["mean"], theta["between"]), by="site"),
        "log_rate": nabc.PerGroup(lambda theta: dist.Normal(theta["of_site"], theta["within"]), by="patient"),
    }
    own = {"of_site": ("site",), "log_rate": ("patient",)}
    return Hierarchy(table, model, sizes, own, entries, factors=("site", "patient"))


def crossed() -> Hierarchy:
    """The times that 24 readers take over 16 words, each in a plain and a hard font."""
    rng = np.random.default_rng(2)
    reader, word, hard = np.indices((24, 16, 2)).reshape(3, -1)
    logs = rng.normal(-0.7, 0.25, 24)[reader] + rng.normal(0.0, 0.12, 16)[word] + 0.1 * hard
    table = pd.DataFrame({"reader": reader, "word": word, "hard": 1.0 * hard, "y": rng.lognormal(logs, 0.3)})
    shared: dict[str, Any] = {"mean": dist.Normal(-0.5, 0.5), "effect": dist.Normal(0.0, 0.3)}
    shared |= dict.fromkeys(("of_readers", "of_words", "noise"), dist.HalfNormal(0.5))

    def model(covariates: pd.DataFrame) -> None:
        theta = {name: numpyro.sample(name, law) for name, law in shared.items()}
        with numpyro.plate("reader", 24):
            slowness = numpyro.sample("slowness", dist.Normal(theta["mean"], theta["of_readers"]))
        with numpyro.plate("word", 16):
            difficulty = numpyro.sample("difficulty", dist.Normal(0.0, theta["of_words"]))
        numpyro.deterministic("level", jnp.asarray(slowness)[reader[::2]] + jnp.asarray(difficulty)[word[::2]])

    def times(theta: Any, covariates: Any) -> dist.Distribution:
        return dist.LogNormal(theta["level"] + theta["effect"] * covariates["hard"], theta["noise"])

    entries = shared | {
        "slowness": nabc.PerGroup(lambda theta: dist.Normal(theta["mean"], theta["of_readers"]), by="reader"),
        "difficulty": nabc.PerGroup(lambda theta: dist.Normal(0.0, theta["of_words"]), by="word"),
        "level": nabc.PerGroup(lambda theta: dist.Delta(theta["slowness"] + theta["difficulty"])),
    }
    own = {"slowness": ("reader",), "difficulty": ("word",), "level": ("reader", "word")}
    return Hierarchy(table, model, times, own, entries, factors=("reader", "word"))


CASES: dict[str, Callable[[], Hierarchy]] = {
    "theophylline": theophylline,
    "theophylline, proportional": partial(theophylline, True),
    "300 groups of three": small_groups,
    "nested": nested,
    "crossed": crossed,
}

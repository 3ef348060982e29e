"""Hierarchies with covariates of a group, whose priors are numpyro models. NUTS gives their answers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_median
from numpyro.infer.reparam import LocScaleReparam

import nabc_jax as nabc

from .answers import reference_file

Arrays = dict[str, np.ndarray]

_MOST_R_HAT = 1.02


class Hierarchy(NamedTuple):
    """A table with the columns `group` and `y`, and a model of it."""

    table: pd.DataFrame
    model: Callable[..., None]  # the prior, with the plate "group"
    law: Callable[[Any, Any], dist.Distribution]  # of the rows, from their own parameters and covariates
    own: tuple[str, ...]  # the groups' parameters that the law reads
    entries: dict[str, Any] | None = None  # the same prior as a dict
    for_nuts: dict[str, Any] = {}  # the sites that NUTS needs in another form

    def problem(self, as_dict: bool = False) -> nabc.Problem:
        """With the law's draws as the simulator."""

        def simulate(key: Any, theta: Any, covariates: Any) -> Any:
            return self.law(theta, covariates).sample(key)

        design = {"covariates": self.table.drop(columns=["group", "y"]), "groups": self.table["group"]}
        prior = self.entries if as_dict and self.entries else self.model
        return nabc.Problem(prior, simulate, self.table["y"], nabc.Learned("independent"), **design)

    def exact_draws(self, key: Any, draws: int) -> Arrays:
        """By NUTS on the exact likelihood, in four chains."""
        owners = pd.factorize(self.table["group"])[0]
        of_groups = self.table.groupby("group", sort=False).first()
        columns = {name: self.table[name].to_numpy() for name in self.table if name != "group"}

        def joint() -> None:
            with numpyro.handlers.trace() as sites, numpyro.handlers.reparam(config=self.for_nuts):
                self.model(of_groups)
            theta = {name: site["value"][owners] if name in self.own else site["value"] for name, site in sites.items()}
            numpyro.sample("y", self.law(theta, columns), obs=columns["y"])

        # From afar, a chain of theophylline may stick in a slight mode, where absorption and elimination swap.
        sampler = NUTS(joint, target_accept_prob=0.9, init_strategy=init_to_median(num_samples=200))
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


def _theophylline_table() -> pd.DataFrame:
    table = pd.read_csv(reference_file("theophylline.csv")).rename(columns={"Subject": "group", "conc": "y"})
    return table[table["Time"] > 0].reset_index(drop=True)


def _concentrations(theta: Any, covariates: Any) -> dist.Distribution:
    """One compartment. A person's `logs` are those of the rate of absorption, the clearance and the volume."""
    ka, clearance, volume = jnp.exp(theta["logs"]).T
    k, hours = clearance / volume, covariates["Time"]
    level = covariates["Dose"] * ka * (jnp.exp(-k * hours) - jnp.exp(-ka * hours)) / (volume * (ka - k))
    return dist.Normal(level, theta["sigma"])


def theophylline() -> Hierarchy:
    """Serum concentrations in 12 people, whose three parameters are correlated. Clearance rises with weight."""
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

    return Hierarchy(_theophylline_table(), model, _concentrations, ("logs",), shared | {"logs": nabc.PerGroup(person)})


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
    return Hierarchy(table, model, counts, ("log_rate",), entries, {"log_rate": LocScaleReparam(0.5)})


CASES: dict[str, Callable[[], Hierarchy]] = {"theophylline": theophylline, "300 groups of three": small_groups}

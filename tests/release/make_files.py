"""How `files/` was made. It reaches into the package as it was at d8960fc, and runs with that commit alone:

PYTHONPATH=CLONE_AT_d8960fc:tests python -P -m release.make_files

It is kept as a record. The files are never made anew, and it refuses to replace them.
"""

import ast
import inspect
import json
import tempfile
import warnings
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr
from release import cases, records
from release.cases import FILES

import nabc_jax as nabc

MODULES = """nabc_jax nabc_jax.diagnostics nabc_jax.extract nabc_jax.plots nabc_jax.random nabc_jax.models
nabc_jax.models.exponential nabc_jax.models.normal nabc_jax.models.ma1 nabc_jax.models.influenza
nabc_jax.models.exact nabc_jax.models.model"""
UNLISTED = {
    "nabc_jax": ["__version__", "diagnostics", "extract", "models", "plots", "random"],
    "nabc_jax.models": ["exact_posterior", "exponential", "normal", "ma1", "influenza"],
}


@dataclass(frozen=True)
class ZLaw(nabc.Law):
    def log_power(self, rho, critical, design):
        lower, upper = (end - rho * jnp.sqrt(design.m) for end in critical)
        mirror = lower + upper > 0
        lower, upper = log_ndtr(jnp.where(mirror, -upper, lower)), log_ndtr(jnp.where(mirror, -lower, upper))
        return upper + jnp.log1p(-jnp.exp(lower - upper))

    def log_likelihood(self, rho, design):
        return -design.n * rho**2 / 2


class Z(nabc.EquivalenceTest):
    law = ZLaw()

    def reference(self, observed):
        return observed.mean()

    def statistic(self, simulated, reference):
        return (simulated.mean() - reference) * len(simulated) ** 0.5


def write(name, entries):
    """JSON with one entry on each line."""
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (FILES / f"{name}.json").write_text(f"{{\n{lines}\n}}\n", "utf-8")


def results():
    x = np.random.default_rng(0).normal(size=(12, 2))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    normal, prior = nabc.models.normal, {"mu": dist.Uniform(-1.0, 1.0), "sigma2": dist.Uniform(0.3, 3.0)}
    level_and_spread = nabc.Problem(prior, normal.simulate, x[:, 0], {"mean": nabc.Mean(), "spread": nabc.Variance()})
    pairs = nabc.Problem(
        {"mu": dist.Normal(jnp.zeros(2), 0.5)},
        lambda key, theta, size: theta["mu"] + jax.random.normal(key, (size, 2)),
        x,
        {"centre": nabc.MultivariateMean(), "correlation": nabc.Correlation()},
    )
    own = nabc.Problem(
        {"mu": dist.Uniform(-1.0, 1.0), "extra": dist.Bernoulli(0.5)},
        nabc.HostSimulator(lambda rng, theta, size: rng.normal(theta["mu"] + 0.1 * theta["extra"], 1, size)),
        x[:, 0],
        {"level": Z(), "spread": nabc.Variance(mean=0.0)},
    )
    one = cases.problem("one", False)
    yield "rate_rejection", nabc.rejection(0, one, draws=60)
    yield "rate_mcmc_smooth", nabc.mcmc(0, one, draws=60, chains=2, warmup=20, population=30, acceptance="smooth")
    yield "rate_smc_stopped", nabc.smc(0, one, draws=60, population=30, max_simulations=150)
    yield "mean_variance_smc", nabc.smc(0, level_and_spread, draws=50, population=30)
    yield "mean_variance_rejection_smooth", nabc.rejection(0, level_and_spread, draws=40, acceptance="smooth")
    yield "multivariate_correlation_mcmc", nabc.mcmc(0, pairs, draws=40, chains=2, warmup=10, population=30)
    yield "standard_rejection", nabc.rejection(0, cases.problem("standard", False), draws=60)
    yield "own_law_rejection", nabc.rejection(0, own, draws=40)
    likelihood = nabc.models.exponential.log_likelihood
    yield "nuts", nabc.models.exact_posterior(0, one.prior, likelihood, cases.WAITS, draws=100, chains=2)


def budget_for(cut, whole):
    """A number of simulations that falls inside the phase."""
    if cut.phase == "tuning" or cut.sampler == "rejection":
        return 600
    stages = whole.info["schedule"]["simulations"]
    if cut.phase == "early":
        return int(stages[0] + stages[1] // 2)
    return int(stages[:-1].sum() + 500 if cut.phase == "last" else stages.sum() + 900)


def checkpoint(cut):
    run, whole, path = import_module("nabc_jax.samplers.run"), cut.run(), FILES / f"{cut.name}.npz"
    reader = import_module("nabc_jax.samplers.checkpoint").Checkpoint
    # `max_simulations` may not fall inside standard ABC's pilot, though Ctrl-C may.
    with (
        patch.object(run.Run, "_budget", return_value=budget_for(cut, whole)),
        patch.object(reader, "write", autospec=True, side_effect=reader.write) as written,
    ):
        held = cut.run(checkpoint=path)
    state = written.call_args.args[1]
    stage = state["stage"]
    phase = "tuning" if not stage["number"] else "early" if stage["scale"] > 1 else "last"
    assert ("chains" if "chains" in state else phase) == cut.phase and held.stop_reason == "max_simulations", cut
    record = {
        "simulations": held.simulations,
        "particles": {name: draws.tolist() for name, draws in held.particles.items()},
        "scales": [float(past["scale"]) for past in state.get("stages", [])],
        "simulated": stage["proposals"][0]["theta"]["scale"][:10].tolist(),
    }
    if cut.sampler == "rejection":
        record["whole"] = {"simulations": whole.simulations, "scale": whole.particles["scale"].tolist()}
    return record


def public_names(module):
    if hasattr(module, "__all__"):
        return list(module.__all__)
    body = ast.parse(inspect.getsource(module)).body
    names = [node.name for node in body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    names += [node.targets[0].id for node in body if isinstance(node, ast.Assign)]
    return [name for name in names if not name.startswith("_")]


def _method_arguments(member):
    return records.arguments(member) if inspect.isfunction(member) or inspect.ismethod(member) else None


def names():
    found = {}
    for module in map(import_module, MODULES.split()):
        for name in public_names(module) + UNLISTED.get(module.__name__, []):
            value, entry = getattr(module, name), found.setdefault(f"{module.__name__}:{name}", {})
            if callable(value) and not value.__module__.startswith(("typing", "collections")):
                entry["arguments"] = records.arguments(value)
            if inspect.isclass(value):
                parts = {member: getattr(value, member, None) for member in records.members(value)}
                entry["members"] = {key: _method_arguments(part) for key, part in parts.items()}
                entry["bases"] = [base.__name__ for base in value.__mro__[1:] if issubclass(base, Exception)]
    result = nabc.load(FILES / "rate_rejection.nc")
    for name, instance in records.instances(cases.problem("one", False), result).items():
        found[f"instance {name}"] = [attribute for attribute in vars(instance) if not attribute.startswith("_")]
    return found | records.commands()


def fits(out):
    found = {f"keys {name}": sorted(records.json_keys(cases.command(name, out))) for name in cases.COMMANDS}
    runs = {"demo": cases.demo_fit(out), "coal": nabc.load(out / "coal.nc"), "nile": nabc.load(out / "nile.nc")}
    return found | {name: records.first_draws(result) for name, result in runs.items()}


def main():
    if any(FILES.iterdir()):
        raise SystemExit(f"{FILES} is not empty, and its files are never made anew.")
    warnings.simplefilter("ignore", nabc.NabcWarning)
    values = {}
    for name, result in results():
        result.save(FILES / f"{name}.nc")
        values[name] = {"contents": records.contents(result), "derived": records.derived(result)}
    write("results", values)
    write("names", names())
    write("checkpoints", {cut.name: checkpoint(cut) for cut in cases.CUTS})
    with tempfile.TemporaryDirectory() as out:
        write("fits", fits(Path(out)))


if __name__ == "__main__":
    main()

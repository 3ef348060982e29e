"""Models with latent entries whose answers are known, with the parameters unknown. Every prior is uniform."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import nabc_jax as nabc

from .answers import reference_file
from .outbreak import IN_BED
from .smoothing import Arrays, Given, StateSpace, forward_backward, gaussian, particle_paths

Ranges = dict[str, tuple[float, float]]
_NOISE = 99  # the stream of an observation's noise, apart from the two that `split` gives
_PATHS = 25  # that a particle filter gives at each set of parameters


class Scenario(NamedTuple):
    """The arguments of `predict`. Each change multiplies a parameter."""

    ahead: int
    rewind: int = 0
    times: tuple[tuple[str, float], ...] = ()


class LatentCase(NamedTuple):
    """`given` names a scenario's entries as "SCENARIO: NAME"."""

    problem: Callable[..., nabc.Problem]  # whose `latent` may be left out, for a fit of the data alone
    ranges: Ranges
    given: Callable[[np.random.Generator, Arrays], Given]
    scenarios: dict[str, Scenario] = {}
    keeps_books: Callable[[Arrays], np.ndarray] | None = None  # marks the draws that do
    in_logs: bool = False  # whether the reference is sought among the logarithms of the parameters


def _uniform(ranges: Ranges) -> dict[str, Any]:
    return {name: dist.Uniform(*ends) for name, ends in ranges.items()}


def _problem(
    prior: Any, simulate: Any, data: np.ndarray, names: list[str], **named: Any
) -> Callable[..., nabc.Problem]:
    def make(latent: bool = True) -> nabc.Problem:
        summaries = nabc.Learned("series")
        return nabc.Problem(prior, simulate, {"y": data}, summaries, latent=names if latent else None, **named)

    return make


def _autoregression(key: Any, memory: Any, sd: Any, size: int, last: Any = None) -> Any:
    first_key, key = jax.random.split(key)
    last = sd / jnp.sqrt(1 - memory**2) * jax.random.normal(first_key) if last is None else last
    return jax.lax.scan(lambda x, noise: (memory * x + sd * noise,) * 2, last, jax.random.normal(key, (size,)))[1]


def _stationary(memory: np.ndarray, sd: np.ndarray, rows: int) -> np.ndarray:
    lags = np.abs(np.subtract.outer(np.arange(rows), np.arange(rows)))
    return (sd**2 / (1 - memory**2))[:, None, None] * memory[:, None, None] ** lags


def noisy_autoregression() -> LatentCase:
    """An autoregression seen through noise, with a gap of eight rows and three single ones."""
    ranges = {"memory": (0.0, 0.99), "sd": (0.1, 2.0), "noise": (0.1, 2.0)}

    def simulate(key: Any, theta: Any, size: int, start: Any = None) -> Any:
        state = _autoregression(key, theta["memory"], theta["sd"], size, start and start["state"])
        return {
            "y": state + theta["noise"] * jax.random.normal(jax.random.fold_in(key, _NOISE), (size,)),
            "state": state,
        }

    data = np.array(simulate(jax.random.key(1), {"memory": 0.85, "sd": 0.6, "noise": 0.8}, 100)["y"], float)
    data[np.r_[12, 40:48, 70, 91]] = np.nan

    def given(_: np.random.Generator, theta: Arrays) -> Given:
        covariance = _stationary(theta["memory"], theta["sd"], 110)
        found = gaussian(np.zeros(covariance.shape[:2]), covariance, theta["noise"], np.r_[data, np.full(10, np.nan)])
        parts = [
            {k: x[:, :100] for k, x in own.items()} | {f"forecast: {k}": x[:, 100:] for k, x in own.items()}
            for own in found[1:]
        ]
        return Given(found.log_likelihood, *parts)

    return LatentCase(_problem(_uniform(ranges), simulate, data, ["state"]), ranges, given, {"forecast": Scenario(10)})


def volatility() -> LatentCase:
    """Returns whose log variance is an autoregression."""
    ranges = {"memory": (0.5, 0.98), "sd": (0.1, 1.0), "level": (-2.0, 2.0)}

    def simulate(key: Any, theta: Any) -> Any:
        state = theta["level"] + _autoregression(key, theta["memory"], theta["sd"], 150)
        return {"y": jnp.exp(state / 2) * jax.random.normal(jax.random.fold_in(key, _NOISE), (150,)), "state": state}

    data = np.array(simulate(jax.random.key(2), {"memory": 0.9, "sd": 0.5, "level": 0.0})["y"], float)

    def given(_: np.random.Generator, theta: Arrays) -> Given:
        memory = theta["memory"][:, None, None]
        grid = np.linspace(-4.5, 4.5, 70)
        moves = np.exp(-0.5 * (grid - memory * grid[:, None]) ** 2 / (1 - memory**2))
        levels = theta["level"][:, None] + (theta["sd"] / np.sqrt(1 - theta["memory"] ** 2))[:, None] * grid
        first = np.broadcast_to(np.exp(-0.5 * grid**2) / np.exp(-0.5 * grid**2).sum(), levels.shape)
        emissions = np.exp(-0.5 * (levels + data[:, None, None] ** 2 * np.exp(-levels)))
        return forward_backward(levels, first, moves / moves.sum(axis=2, keepdims=True), emissions)

    return LatentCase(_problem(_uniform(ranges), simulate, data, ["state"]), ranges, given)


def switching() -> LatentCase:
    """Counts whose rate switches between two levels."""
    ranges = {"low": (0.5, 4.0), "high": (4.0, 10.0), "switch": (0.02, 0.4)}

    def simulate(rng: np.random.Generator, theta: Any) -> Any:
        state = (rng.integers(2) + np.cumsum(rng.random(120) < theta["switch"])) % 2
        return {"y": rng.poisson(np.where(state, theta["high"], theta["low"])), "state": state}

    data = simulate(np.random.default_rng(3), {"low": 2.5, "high": 5.5, "switch": 0.1})["y"]

    def given(_: np.random.Generator, theta: Arrays) -> Given:
        switch = theta["switch"][:, None, None]
        moves = np.eye(2) * (1 - 2 * switch) + switch
        emissions = stats.poisson.pmf(data[:, None, None], np.column_stack([theta["low"], theta["high"]]))
        return forward_backward(np.arange(2), np.full((len(moves), 2), 0.5), moves, emissions)

    return LatentCase(_problem(_uniform(ranges), nabc.HostSimulator(simulate), data, ["state"]), ranges, given)


def deterministic() -> LatentCase:
    """The boarding school under the SIR equations, whose path is a function of the parameters."""
    ranges = {"beta": (0.5, 4.0), "gamma": (0.1, 1.5), "dispersion": (0.01, 1.0)}

    def path(theta: Any) -> Arrays:
        susceptible, infected = 762.0 + 0 * theta["beta"], 1.0 + 0 * theta["beta"]
        days = []
        for _ in range(14):
            for _ in range(10):
                infections = susceptible * -np.expm1(-0.1 * theta["beta"] * infected / 763)
                susceptible, infected = susceptible - infections, infected * np.exp(-0.1 * theta["gamma"]) + infections
            days.append((susceptible, infected))
        return dict(zip(("susceptible", "infected"), np.transpose(days, (1, 2, 0)), strict=True))

    def shape_and_chance(theta: Any, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 1 / theta["dispersion"][:, None], 1 / (1 + theta["dispersion"][:, None] * mean)

    def simulate(rng: np.random.Generator, theta: Any) -> Any:
        state = path(theta)
        return state | {"y": rng.negative_binomial(*shape_and_chance(theta, state["infected"]))}

    def given(_: np.random.Generator, theta: Arrays) -> Given:
        state = path(theta)
        logs = stats.nbinom.logpmf(IN_BED, *shape_and_chance(theta, state["infected"]))
        return Given(logs.sum(axis=1), state, {name: 0 * x for name, x in state.items()})

    simulator = nabc.HostSimulator(simulate, batched=True)
    return LatentCase(_problem(_uniform(ranges), simulator, IN_BED, ["susceptible", "infected"]), ranges, given)


def wards() -> LatentCase:
    """Twelve groups of 8 to 30 rows, each an autoregression about a level of its own, seen through noise."""
    ranges = {"centre": (-3.0, 3.0), "spread": (0.2, 2.0), "memory": (0.0, 0.95), "noise": (0.2, 1.5)}
    sizes = np.arange(8, 32, 2)

    def simulate(key: Any, theta: Any, size: int, start: Any = None) -> Any:
        last = start and start["state"] - theta["level"]
        state = theta["level"] + _autoregression(key, theta["memory"], 0.5, size, last)
        return {
            "y": state + theta["noise"] * jax.random.normal(jax.random.fold_in(key, _NOISE), (size,)),
            "state": state,
        }

    levels = np.random.default_rng(4).normal(1.0, 0.8, len(sizes))
    truths = [{"level": level, "memory": 0.7, "noise": 0.6} for level in levels]
    series = [
        np.array(simulate(jax.random.key(k), truths[k], size)["y"], float) for k, size in enumerate(sizes.tolist())
    ]

    def given(_: np.random.Generator, theta: Arrays) -> Given:
        parts = []
        for data in series:
            covariance = (
                _stationary(theta["memory"], np.array(0.5), len(data) + 5) + theta["spread"][:, None, None] ** 2
            )
            mean = np.broadcast_to(theta["centre"][:, None], covariance.shape[:2])
            parts.append(gaussian(mean, covariance, theta["noise"], np.r_[data, np.full(5, np.nan)]))
        moments = [
            {"state": np.hstack([x[k]["state"][:, :-5] for x in parts])}  # pyright: ignore
            | {f"forecast: {name}": np.hstack([x[k][name][:, -5:] for x in parts]) for name in ("state", "y")}  # pyright: ignore
            for k in (1, 2)
        ]
        return Given(np.sum([x.log_likelihood for x in parts], axis=0), *moments)

    prior = _uniform(ranges) | {"level": nabc.PerGroup(lambda theta: dist.Normal(theta["centre"], theta["spread"]))}
    problem = _problem(prior, simulate, np.concatenate(series), ["state"], groups=np.repeat(np.arange(12), sizes))
    return LatentCase(problem, ranges, given, {"forecast": Scenario(5)})


def by_particles(
    model: StateSpace, ranges: Ranges, data: np.ndarray, particles: int, scenarios: dict[str, Scenario]
) -> LatentCase:
    """The case of a Markov model, whose simulator takes `start`."""

    def simulate(rng: np.random.Generator, theta: Any, size: int, start: Any = None) -> Any:
        count = len(next(iter(theta.values())))
        state = start or {name: np.broadcast_to(x, count) for name, x in model.first(theta).items()}
        return model.run(rng, theta, state, size)

    def given(rng: np.random.Generator, theta: Arrays) -> Given:
        log_likelihood, paths = particle_paths(rng, model, theta, data, particles, _PATHS)
        found = dict(paths)
        for label, (ahead, rewind, times) in scenarios.items():
            changed = {name: x[:, None] * dict(times).get(name, 1.0) for name, x in theta.items()}
            made = model.run(rng, changed, {name: x[..., -rewind - 1] for name, x in paths.items()}, ahead)
            found |= {f"{label}: {name}": x for name, x in made.items()}
        return Given(
            log_likelihood, *({k: moment(x, axis=1) for k, x in found.items()} for moment in (np.mean, np.var))
        )

    names = list(model.first({name: np.array(low) for name, (low, _) in ranges.items()}))
    problem = _problem(_uniform(ranges), nabc.HostSimulator(simulate, batched=True), data, names)
    return LatentCase(problem, ranges, given, scenarios)


def _negative_binomial(mean: Callable[[Arrays, Arrays], np.ndarray], size: float) -> tuple[Any, Any]:
    def chance(theta: Arrays, state: Arrays) -> np.ndarray:
        return size / (size + mean(theta, state))

    def law(theta: Arrays, state: Arrays) -> Any:
        return partial(stats.nbinom.logpmf, n=size, p=chance(theta, state))

    return law, lambda rng, theta, state: rng.negative_binomial(size, chance(theta, state))


def _flows(rng: np.random.Generator, state: Arrays, contacts: Any, recovery: Any, people: int) -> tuple[Any, Any]:
    infections = rng.binomial(state["susceptible"], -np.expm1(-contacts * state["infected"] / people))
    return infections, rng.binomial(state["infected"], -np.expm1(-recovery))


def outbreak() -> LatentCase:
    """A chain binomial among 1,000 people, with three latent columns. A share of the new infections are reported."""
    ranges = {"contacts": (0.2, 1.5), "recovery": (0.1, 0.6), "reported": (0.2, 0.9)}

    def step(rng: np.random.Generator, theta: Arrays, state: Arrays) -> Arrays:
        infections, recoveries = _flows(rng, state, theta["contacts"], theta["recovery"], 1000)
        susceptible, removed = state["susceptible"] - infections, state["removed"] + recoveries
        return {
            "susceptible": susceptible,
            "infected": 1000 - susceptible - removed,
            "removed": removed,
            "new": infections,
        }

    model = StateSpace(
        lambda _: {"susceptible": np.array(995), "infected": np.array(5), "removed": np.array(0)},
        step,
        lambda theta, state: partial(stats.binom.logpmf, n=state["new"], p=theta["reported"]),
        lambda rng, theta, state: rng.binomial(state["new"], theta["reported"]),
    )
    truth = {"contacts": np.array(0.6), "recovery": np.array(0.3), "reported": np.array(0.5)}
    data = model.run(np.random.default_rng(5), truth, model.first(truth), 40)["y"]

    def keeps_books(latent: Arrays) -> np.ndarray:
        before = {k: np.insert(latent[k][:, :-1], 0, x, axis=1) for k, x in model.first(truth).items()}
        infections = before["susceptible"] - latent["susceptible"]
        recoveries = latent["removed"] - before["removed"]
        rules = [(x >= 0) & (x % 1 == 0) for x in latent.values()] + [sum(latent.values()) == 1000]
        rules += [infections >= data, recoveries >= 0, recoveries <= before["infected"]]
        return np.all([*rules, (before["infected"] > 0) | (infections == 0)], axis=(0, 2))

    scenarios = {"forecast": Scenario(10), "half from day 15": Scenario(25, 25, (("contacts", 0.5),))}
    return by_particles(model, ranges, data, 1000, scenarios)._replace(keeps_books=keeps_books)


def boarding_school(days: int) -> LatentCase:
    """The first days of the boarding school under a chain binomial, with negative binomial counts of those infected."""

    def step(rng: np.random.Generator, theta: Arrays, state: Arrays) -> Arrays:
        infections, recoveries = _flows(rng, state, theta["contacts"], theta["recovery"], 763)
        return {
            "susceptible": state["susceptible"] - infections,
            "infected": state["infected"] + infections - recoveries,
        }

    first = {"susceptible": np.array(762), "infected": np.array(1)}
    model = StateSpace(lambda _: first, step, *_negative_binomial(lambda _, state: state["infected"], 20))
    closing = {"closed on day 5": Scenario(10, 10, (("contacts", 0.25),))}
    scenarios = {"forecast": Scenario(14 - days)} if days < 14 else closing
    return by_particles(model, {"contacts": (0.5, 5.0), "recovery": (0.1, 1.5)}, IN_BED[:days], 1000, scenarios)


def consett() -> LatentCase:
    """Measles in Consett in 1948, under the model of King and Ionides's course on simulation-based inference."""
    data = np.loadtxt(reference_file("consett.csv"), delimiter=",", skiprows=1)[:, 1]
    ranges = {"beta": (5.0, 80.0), "recovery": (0.3, 3.0), "eta": (0.01, 0.2), "rho": (0.05, 0.9)}

    def first(theta: Arrays) -> Arrays:
        return {
            "susceptible": np.round(38_000 * theta["eta"]).astype(int),
            "infected": np.array(1),
            "recovered": np.array(0),
        }

    def step(rng: np.random.Generator, theta: Arrays, state: Arrays) -> Arrays:
        state = state | {"recovered": np.array(0)}
        for _ in range(7):
            infections, recoveries = _flows(rng, state, theta["beta"] / 7, theta["recovery"] / 7, 38_000)
            changes = {"susceptible": -infections, "infected": infections - recoveries, "recovered": recoveries}
            state = {name: state[name] + change for name, change in changes.items()}
        return state

    model = StateSpace(first, step, *_negative_binomial(lambda theta, state: theta["rho"] * state["recovered"], 10))
    return by_particles(model, ranges, data, 1000, {"half from week 15": Scenario(28, 28, (("beta", 0.5),))})._replace(
        in_logs=True
    )


CASES: dict[str, Callable[[], LatentCase]] = {
    "autoregression with gaps": noisy_autoregression,
    "volatility": volatility,
    "switching state": switching,
    "deterministic path": deterministic,
    "groups": wards,
    "outbreak": outbreak,
    "boarding school": partial(boarding_school, 14),
    "boarding school, six days": partial(boarding_school, 6),
    "Consett": consett,
}

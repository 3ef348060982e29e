"""Five problems that were written once the method was fixed. The references are by quadrature of exact likelihoods."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

import nabc_jax as nabc

from .answers import Case, on_grid

Box = dict[str, tuple[float, float]]


def grid_posterior(
    box: Box, log_likelihood: Callable[[Any, Any], Any], points: int = 240
) -> tuple[list[np.ndarray], np.ndarray]:
    """The axes of two uniform priors, and the mass at each pair. The likelihood gets two arrays that broadcast."""
    axes = [low + (high - low) * (np.arange(points) + 0.5) / points for low, high in box.values()]
    return axes, special.softmax(log_likelihood(axes[0][:, None], axes[1][None]))


def moments(box: Box, log_likelihood: Callable[[Any, Any], Any]) -> dict[str, tuple[float, float]]:
    """Of that posterior."""
    axes, mass = grid_posterior(box, log_likelihood)
    return {name: on_grid(axes[k], mass.sum(axis=1 - k)) for k, name in enumerate(box)}


def prior_on(box: Box) -> dict[str, Any]:
    """Uniform."""
    return {name: stats.uniform(low, high - low) for name, (low, high) in box.items()}


def _case(
    kind: str, box: Box, draw: Callable[..., Any], log_likelihood: Callable[..., Any], covariates: Any = None
) -> Case:
    """The data are simulated three fifths of the way up each prior."""
    observed = draw(np.random.default_rng(0), *(low + 0.6 * (high - low) for low, high in box.values()))
    simulate = nabc.HostSimulator(lambda rng, theta: draw(rng, *theta.values()))
    problem = nabc.Problem(prior_on(box), simulate, observed, nabc.Learned(kind), covariates=covariates)
    return Case(problem, moments(box, lambda a, b: log_likelihood(observed, a, b)))


_AGES = np.random.default_rng(1).uniform(-2, 2, 120)
_CUTS = np.array([-np.inf, -1, 0, 1, np.inf])


def log_likelihood_of_ratings(x: np.ndarray, slope: Any, noise: Any) -> Any:
    """The ordered logit of `ratings`."""
    upper, lower = (special.expit((_CUTS[x + k] - slope[..., None] * _AGES) / noise[..., None]) for k in (1, 0))
    return np.log(upper - lower + 1e-300).sum(axis=2)


def ratings() -> Case:
    """120 answers on a scale of four, whose ordered logit depends on age."""

    def draw(rng: np.random.Generator, slope: float, noise: float) -> Any:
        return np.digitize(slope * _AGES + noise * rng.logistic(size=120), _CUTS[1:-1])

    box = {"slope": (-2.0, 2.0), "noise": (0.2, 1.5)}
    return _case("independent", box, draw, log_likelihood_of_ratings, {"age": _AGES})


def survival() -> Case:
    """100 log-normal lifetimes in two arms, cut off at the end of the study."""
    arm = np.tile(["placebo", "drug"], 50)

    def draw(rng: np.random.Generator, effect: float, sd: float) -> Any:
        return np.minimum(rng.lognormal(1 + effect * (arm == "drug"), sd), 5.0)

    def logs(x: np.ndarray, effect: Any, sd: Any) -> Any:
        law: Any = stats.norm(1 + effect[..., None] * (arm == "drug"), sd[..., None])
        return np.where(x == 5, law.logsf(np.log(5)), law.logpdf(np.log(x))).sum(axis=2)

    return _case("independent", {"effect": (-1.5, 2), "sd": (0.2, 1.6)}, draw, logs, {"arm": arm})


def kalman(x: np.ndarray, keep: Any, sd: Any) -> tuple[Any, Any, Any]:
    """For a stationary autoregression seen through unit noise: the log likelihood, and the next state's mean and
    variance.
    """
    total, mean, variance = 0.0, 0.0, sd**2 / (1 - keep**2)
    for value in x:
        total = total - 0.5 * ((value - mean) ** 2 / (variance + 1) + np.log(variance + 1))
        mean, variance = keep * (mean + variance * value) / (variance + 1), keep**2 * variance / (variance + 1) + sd**2
    return total, mean, variance


def noisy_level() -> Case:
    """A linear state-space model, with 150 values."""
    from scipy.signal import lfilter

    def draw(rng: np.random.Generator, keep: float, sd: float) -> Any:
        shocks = sd * rng.normal(size=150) / np.r_[np.sqrt(1 - keep**2), np.ones(149)]
        return lfilter([1], [1, -keep], shocks) + rng.normal(size=150)

    return _case("series", NOISY_LEVEL, draw, lambda x, keep, sd: kalman(x, keep, sd)[0])


NOISY_LEVEL: Box = {"keep": (0.5, 0.98), "sd": (0.1, 1.2)}


def hidden_states() -> Case:
    """120 Poisson counts of mean 1 or `high`, by a hidden state that switches at random."""

    def draw(rng: np.random.Generator, switch: float, high: float) -> Any:
        return rng.poisson(np.where(np.cumsum(rng.random(120) < switch) % 2, high, 1.0))

    def logs(x: np.ndarray, switch: Any, high: Any) -> Any:
        total, chance = 0.0, 0.0
        for count in x:
            chance = chance * (1 - switch) + (1 - chance) * switch
            own = chance * stats.poisson.pmf(count, high)
            both = own + (1 - chance) * stats.poisson.pmf(count, 1.0)
            total, chance = total + np.log(both), own / both
        return total

    return _case("series", {"switch": (0.01, 0.25), "high": (2, 9)}, draw, logs)


def uneven_times() -> Case:
    """An Ornstein-Uhlenbeck process from 0, seen at 80 random times."""
    steps = np.random.default_rng(2).exponential(1.0, 80)

    def draw(rng: np.random.Generator, rate: float, sd: float) -> Any:
        x = [0.0]
        for keep, noise in zip(np.exp(-rate * steps).tolist(), rng.normal(size=80).tolist(), strict=True):
            x.append(keep * x[-1] + sd * (1 - keep**2) ** 0.5 * noise)
        return np.array(x[1:])

    def logs(x: np.ndarray, rate: Any, sd: Any) -> Any:
        keep = np.exp(-rate[..., None] * steps)
        return stats.norm.logpdf(x, keep * np.r_[0, x[:-1]], sd[..., None] * np.sqrt(1 - keep**2)).sum(axis=2)

    return _case("series", {"rate": (0.05, 1.5), "sd": (0.3, 3)}, draw, logs, {"time": np.cumsum(steps)})


CASES: dict[str, Callable[[], Case]] = {
    case.__name__.replace("_", " "): case for case in (ratings, survival, noisy_level, hidden_states, uneven_times)
}

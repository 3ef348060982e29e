"""Problems of up to 26 parameters under vague priors, in which no simulation from the prior is like the data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import nabc_jax as nabc

from . import learnable, row_cases, unseen
from .answers import Case
from .row_cases import DATA, real, reference, uniform

_CEILING = 1e6  # at which an exploding series is held


def _case(name: str, problem: nabc.Problem) -> Case:
    return Case(problem, reference(name, "wide_posteriors.csv"))


def regression(name: str, intercept: Any, slope: Any, sigma: Any) -> Case:
    """A normal linear model of posteriordb, with these priors. The outcome is the file's first column."""
    (_, outcome), *others = real(f"{name}.csv").items()
    covariates = {column: x.astype(float) for column, x in others}
    design = np.column_stack(list(covariates.values()))

    def simulate(rng: np.random.Generator, theta: dict[str, Any]) -> Any:
        means = theta["intercept"] + design @ [theta[column] for column in covariates]
        return rng.normal(means, theta["sigma"])

    prior = {"intercept": intercept, **dict.fromkeys(covariates, slope), "sigma": sigma}
    rows = nabc.Learned("independent")
    return _case(name, nabc.Problem(prior, nabc.HostSimulator(simulate), 1.0 * outcome, rows, covariates=covariates))


def ar5() -> Case:
    """An autoregression of order 5, given its first five values (posteriordb). Most of the prior explodes."""
    series = real("ar5.csv")["y"]
    lags = [f"lag{lag}" for lag in range(1, 6)]

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        slopes = jnp.stack([theta[lag] for lag in lags])

        def step(past: Any, noise: Any) -> tuple[Any, Any]:
            value = jnp.clip(theta["alpha"] + slopes @ past + theta["sigma"] * noise, -_CEILING, _CEILING)
            return jnp.append(value, past[:-1]), value

        return jax.lax.scan(step, jnp.asarray(series[4::-1]), jax.random.normal(key, (len(series) - 5,)))[1]

    prior = {"alpha": dist.Normal(0.0, 10.0), **dict.fromkeys(lags, dist.Normal()), "sigma": dist.HalfCauchy(2.5)}
    return _case("ar5", nabc.Problem(prior, simulate, series[5:], nabc.Learned("series")))


def arma() -> Case:
    """ARMA(1, 1) (posteriordb). Most of the prior explodes, or is not invertible."""
    series = real("arma.csv")["y"]

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        def step(last: Any, shock: Any) -> tuple[Any, Any]:
            value = theta["mu"] + theta["phi"] * last + shock
            value = jnp.clip(value, -_CEILING, _CEILING)
            return value, value

        errors = theta["sigma"] * jax.random.normal(key, series.shape)
        return jax.lax.scan(step, theta["mu"], errors + theta["theta"] * jnp.append(0.0, errors[:-1]))[1]

    slope = dist.Normal(0.0, 2.0)
    prior = {"mu": dist.Normal(0.0, 10.0), "phi": slope, "theta": slope, "sigma": dist.HalfCauchy(2.5)}
    return _case("arma", nabc.Problem(prior, simulate, series, nabc.Learned("series")))


# For each experiment: the species that it starts with, and the rates at which that is cleaved.
_SUBSTRATES = {
    1: ("b10", ("kb2",)),
    2: ("bcar", ("kb1",)),
    3: ("bcar", ("kb1",)),
    4: ("bcry", ("kc1", "kc2")),
    5: ("ohb10", ("kc4",)),
    6: ("zea", ("k5",)),
}
_MADE_AT = {("bcar", "b10"): "kb1", ("bcry", "b10"): "kc1", ("bcry", "ohb10"): "kc2", ("zea", "ohb10"): "k5"}
_LOST_AT = {"b10": "kb2", "ohb10": "kc4"}
_SCALED = 3, 6  # the experiments in which every rate is multiplied by `scale`


def _amounts(values: dict[str, float], experiment: int, species: str, minutes: np.ndarray) -> np.ndarray:
    substrate, cleavages = _SUBSTRATES[experiment]
    start = values[f"start{experiment}"]
    minutes = minutes * (values["scale"] if experiment in _SCALED else 1.0)
    cleaved = sum(values[rate] for rate in cleavages)
    if species == substrate:
        return start * np.exp(-cleaved * minutes)
    made = values[_MADE_AT[substrate, species]]
    lost = values[_LOST_AT[species]]
    gap = abs(cleaved - lost) + 1e-12
    return start * made * np.exp(-min(cleaved, lost) * minutes) * -np.expm1(-gap * minutes) / gap


def carotenoids() -> Case:
    """First-order cleavage in six experiments (Bruno et al., 2016). Each parameter is a logarithm to base 10."""
    table = real("carotenoids.csv")
    labels = list(zip(table["experiment"].tolist(), table["species"].tolist(), strict=True))
    curves = {label: np.array([x == label for x in labels]) for label in set(labels)}

    def simulate(rng: np.random.Generator, theta: dict[str, Any]) -> Any:
        values = {name: 10.0 ** float(x) for name, x in theta.items()}
        means = np.zeros(len(labels))
        for label, rows in curves.items():
            means[rows] = _amounts(values, *label, table["minutes"][rows])
        return rng.normal(means, table["sd"])

    names = [*(f"start{number}" for number in _SUBSTRATES), "k5", "kb1", "kb2", "kc1", "kc2", "kc4", "scale"]
    prior: dict[str, Any] = dict.fromkeys(names, stats.uniform(-5, 8))
    return _case("carotenoids", nabc.Problem(prior, nabc.HostSimulator(simulate), table["amount"]))


def _stat5_observables(rates: dict[str, Any], minutes: np.ndarray) -> Any:
    """Euler steps, which are finer in the first 20 minutes. The dimers are AA, AB and BB."""
    counts = np.round(np.diff(minutes) / np.where(minutes[1:] <= 20, 0.01, 0.05)).astype(int)
    imports = jnp.stack([rates["import_homo"], rates["import_hetero"], rates["import_homo"]])
    exports = jnp.stack([rates["export_homo"], rates["export_hetero"], rates["export_homo"]])
    monomers_in = np.array([[2.0, 1, 0], [0, 1, 2]])  # each dimer

    def interval(state: Any, given: Any) -> tuple[Any, Any]:
        start, dt, count = given
        entering = -jnp.expm1(-dt * imports)
        leaving = -jnp.expm1(-dt * exports)
        stimulus = 1.25e-7 * rates["phosphorylation"] * -jnp.expm1(-rates["decay"] * dt) / rates["decay"]

        def step(number: Any, state: Any) -> Any:
            free, cytoplasm, nucleus = state
            formed = stimulus * jnp.exp(-rates["decay"] * (start + number * dt)) * free[(0, 0, 1),] * free[(0, 1, 1),]
            nucleus += entering * (cytoplasm + formed)
            free += jnp.sum(monomers_in * (leaving * nucleus - formed), axis=1)
            return free, (1 - entering) * (cytoplasm + formed), (1 - leaving) * nucleus

        return (jax.lax.fori_loop(0, count, step, state),) * 2

    first = 207.6 * jnp.array([0.693, 0.307]), jnp.zeros(3), jnp.zeros(3)
    later = jax.lax.scan(interval, first, (minutes[:-1], np.diff(minutes) / counts, counts))[1]
    free, dimers = (jnp.concatenate([x[None], rest]) for x, rest in zip(first[:2], later, strict=False))
    specificity = np.array([0.107, 0.893])
    phosphorylated = dimers[:, 1:2] + 2 * specificity * dimers[:, ::2]
    total = phosphorylated + specificity * free
    return 100 * jnp.column_stack([phosphorylated / total, total[:, 0] / total.sum(axis=1)])


def stat5() -> Case:
    """The dimerisation of STAT5 (Boehm et al., 2014), which has many lesser modes. Each parameter is a logarithm."""
    (_, minutes), *measured = real("stat5.csv").items()
    sds = "sd_a", "sd_b", "sd_r"

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        values = {name: 10.0**x for name, x in theta.items()}
        noise = jnp.stack([values[name] for name in sds]) * jax.random.normal(key, (len(minutes), 3))
        return _stat5_observables(values, minutes) + noise

    rates = "decay", "export_hetero", "export_homo", "import_hetero", "import_homo", "phosphorylation"
    prior = uniform(**dict.fromkeys((*rates, *sds), (-5, 5)))
    return _case("stat5", nabc.Problem(prior, simulate, np.column_stack([x for _, x in measured])))


def waves() -> Case:
    """A simulated epidemic whose reproduction number changes every ten days, seen through noisy counts."""
    population = 1e7
    infectiousness = np.array([0.1, 0.2, 0.3, 0.3, 0.1])  # of the last five days' cases, the oldest first
    periods = [f"log_R{number}" for number in range(1, 15)]

    def simulate(rng: np.random.Generator, theta: dict[str, Any]) -> Any:
        reproduction = np.exp(np.repeat([theta[name] for name in periods], 10, axis=0), dtype=float)
        cases = [np.exp(theta["log_seed"], dtype=float)] * 5
        susceptible = population
        for number in reproduction:
            cases.append(-susceptible * np.expm1(-number * (infectiousness @ cases[-5:]) / population))
            susceptible = susceptible - cases[-1]
        size = np.exp(theta["log_size"], dtype=float)
        return rng.negative_binomial(size, size / (size + np.array(cases[5:]) + 0.1)).T

    prior: dict[str, Any] = dict.fromkeys(periods, stats.norm(0, 0.7))
    prior |= {"log_seed": stats.norm(2, 2), "log_size": stats.norm(2, 1.5)}
    counts = np.loadtxt(DATA / "waves.csv", delimiter=",", skiprows=1)[:, 1]
    return _case(
        "waves", nabc.Problem(prior, nabc.HostSimulator(simulate, batched=True), counts, nabc.Learned("series"))
    )


def widened(make: Callable[[], Case], **box: tuple[float, float]) -> Case:
    """Another problem of the scoreboard under wider uniform priors. Its posterior lay well within the old ones."""
    old, exact, _ = make()
    return Case(
        nabc.Problem(uniform(**box), old.simulate, old.observed, old.summaries, covariates=old.covariates), exact
    )


def _uncut_ratings() -> Case:
    """The old prior cut off the posterior of the noise, so the exact answer is worked out on a grid that holds it."""
    problem = unseen.ratings().problem
    log_likelihood = partial(unseen.log_likelihood_of_ratings, np.asarray(problem.observed))
    return Case(problem, unseen.moments({"slope": (-2, 2), "noise": (0.2, 4)}, log_likelihood))


_VAGUE = {"intercept": stats.norm(0, 10), "slope": stats.norm(0, 10), "sigma": stats.halfnorm(0, 5)}

# Each widened prior is 30 times as wide as before: about its middle, or upwards if the parameter must be positive.
CASES: dict[str, Callable[[], Case]] = {
    "mesquite": partial(regression, "mesquite", **_VAGUE),
    "voters": partial(regression, "voters", **_VAGUE),
    "ar5": ar5,
    "arma": arma,
    "carotenoids": carotenoids,
    "waves": waves,
    "wide cauchy sample": partial(widened, learnable.cauchy_sample, centre=(-300, 300), scale=(0.1, 147.1)),
    "wide weibull sample": partial(widened, learnable.weibull_sample, shape=(0.3, 111.3), scale=(0.5, 585.5)),
    "wide autoregression": partial(widened, learnable.autoregression, a=(-14.355, 15.345), sd=(0.1, 87.1)),
    "wide changing volatility": partial(widened, learnable.changing_volatility, a=(0, 30), floor=(0.05, 58.55)),
    "wide weekly counts": partial(widened, learnable.weekly_counts, imports=(0.2, 144.2), spread=(0, 28.5)),
    "wide ricker": partial(widened, partial(row_cases.ricker, 1), log_r=(-26, 34), sigma=(0, 18), phi=(0, 300)),
    "wide queue": partial(widened, partial(row_cases.queue, 2), low=(0, 300), width=(0, 300), rate=(0, 10)),
    "wide long signal": partial(widened, row_cases.long_signal, amplitude=(-7.25, 7.75)),
    "wide ratings": partial(widened, _uncut_ratings, slope=(-60, 60), noise=(0.2, 39.2)),
    "wide survival": partial(widened, unseen.survival, effect=(-52.25, 52.75), sd=(0.2, 42.2)),
}

HARD_CASES: dict[str, Callable[[], Case]] = {
    "stat5": stat5,
    "diamonds": partial(regression, "diamonds", stats.t(3, 8, 10), stats.norm(0, 1), stats.halfnorm(0, 10)),
}
"""Those that need more than the usual budget. A fit with less must be right, or else fail a check."""

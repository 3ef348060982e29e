"""`compare` on three problems whose model probabilities are known exactly."""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import nabc_jax as nabc

from ..study import Arrays, Study

Pair = tuple[dict[str, nabc.Problem], float]
"""Two models, and the log of the first one's evidence over the second's."""


def _normal(design: np.ndarray, sd: float, y: np.ndarray) -> tuple[nabc.Problem, float]:
    """A regression with unit noise and normal priors of this sd."""

    def simulate(key: Any, theta: dict[str, Any]) -> Any:
        return jnp.asarray(design) @ theta["b"] + jax.random.normal(key, y.shape)

    evidence = stats.multivariate_normal.logpdf(y, cov=np.eye(len(y)) + sd**2 * design @ design.T)  # pyright: ignore
    return nabc.Problem({"b": dist.Normal(jnp.zeros(design.shape[1]), sd)}, simulate, y), float(evidence)


def _priors() -> Pair:
    y = np.array([0.9, 1.7, 0.2, 1.1, 0.6])
    (wide, first), (narrow, second) = (_normal(np.ones((5, 1)), sd, y) for sd in (3.0, 0.3))
    return {"wide": wide, "narrow": narrow}, first - second


def _line() -> Pair:
    y, x = np.array([-1.2, 0.3, 0.1, 1.4, 1.3]), np.linspace(-1, 1, 5)
    (flat, first), (sloped, second) = (_normal(np.vander(x, count), 2.0, y) for count in (1, 2))
    return {"flat": flat, "sloped": sloped}, first - second


def _counts() -> Pair:
    """The total is sufficient within each model, and says next to nothing between them (Robert et al., 2011)."""
    y = np.repeat([0.0, 1, 2, 3, 4, 5], [11, 8, 5, 3, 2, 1])
    n, total = len(y), y.sum()

    def poisson(key: Any, theta: dict[str, Any]) -> Any:
        return nabc.random.poisson(key, jnp.full(n, theta["rate"]))

    def geometric(key: Any, theta: dict[str, Any]) -> Any:
        return jnp.floor(jax.random.exponential(key, (n,)) / -jnp.log1p(-theta["chance"]))

    models = {
        "Poisson": ({"rate": dist.Exponential(1.0)}, poisson),
        "geometric": ({"chance": dist.Uniform()}, geometric),
    }
    first = special.gammaln(total + 1) - (total + 1) * np.log(n + 1) - special.gammaln(y + 1).sum()
    problems = {name: nabc.Problem(*model, y, nabc.Learned("independent")) for name, model in models.items()}
    return problems, first - special.betaln(n + 1, total + 1)


CASES = {"two priors": _priors, "one or two parameters": _line, "Poisson or geometric, learnt": _counts}


def _compared(study: Study, name: str) -> Arrays:
    problems, log_ratio = CASES[name]()
    with warnings.catch_warnings(action="ignore", category=nabc.NabcWarning):
        found, first = (
            nabc.compare(study.key(name), problems, simulations=study.pick(1000, 10_000, 10_000)),
            next(iter(problems)),
        )
    row = {"exact": special.expit(log_ratio), "found": found.probabilities[first], "stated_error": found.errors[first]}
    return row | {"accuracy": np.mean(list(found.accuracy.values())), "warnings": len(found.warnings)}  # pyright: ignore


def run(study: Study) -> None:
    """Write `probabilities`: those of each pair's first model."""
    names = list(CASES)[: study.pick(1, None, None)]
    study.table("probabilities", ({"case": x} | study.part(x, partial(_compared, study, x)) for x in names))

"""Rejection ABC* written out in NumPy: results with any link function, at no cost in compiling."""

import numpy as np
from made_up import result_of

import nabc_jax as nabc
from nabc_jax.results.record import SummaryRecord

N = 60


def run_of(prior, link, *, seed=0, correlation=0.0, proposals=40_000, observed=None, examples=None, **changes):
    """`link(theta)` gives each Correlation test's rho, and `prior(rng, count)` the draws. The noise is the law's."""
    rng, found = np.random.default_rng(seed), nabc.calibrate(nabc.Correlation, N)
    theta, error = prior(rng, proposals), 1 / np.sqrt(found.m - 3)
    shared, scores = np.sqrt(correlation) * rng.normal(size=proposals), {}
    for name, rho in link(theta).items():
        statistic = rho / error + shared + np.sqrt(1 - correlation) * rng.normal(size=proposals)
        scores[name] = {
            "statistic": statistic,
            "rho": statistic * error,
            "distance": abs(statistic) / found.critical[1],
        }
    kept = np.flatnonzero(np.all([score["distance"] <= 1 for score in scores.values()], axis=0))

    def rows(arrays, which):
        return {name: x[which] for name, x in arrays.items()}

    def values(make, *shape):
        return make(rng, shape) if make else rng.normal(size=shape)

    tests = {
        name: SummaryRecord(
            "Correlation",
            values(observed, N, 2),
            found,
            None,
            float(np.mean(score["distance"] <= 1)),
            rows(score, kept),
            rows(score, slice(8192)),
            values(examples, min(len(kept), 200), found.m, 2),
        )
        for name, score in scores.items()
    }
    record = {"tests": tests, "proposals": rows(theta, slice(8192)), "acceptance_rate": len(kept) / proposals}
    return result_of(rows(theta, kept), calibration=found, **record | {"simulations": proposals} | changes)


def box(**ranges):
    return lambda rng, count: {name: rng.uniform(*ends, count) for name, ends in ranges.items()}


SQUARE = box(a=(-1, 1), b=(-1, 1))


def curved(theta):
    return {"first": theta["a"] + 0.3 * theta["b"] ** 2 - 0.1, "second": np.sin(theta["b"]) - 0.5 * theta["a"]}

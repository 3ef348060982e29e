"""Table 1 for the normal variance: ABC* and standard ABC over pseudo data sets, by simulation and by quadrature."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import nabc_jax as nabc

from .. import pools
from ..examples import LOWER, TOLERANCES, UPPER, N, log_likelihood, log_probability, simulate_normal
from ..study import Arrays, Study

_CELLS, _DEGREE = 380, 8
_CENTRES = LOWER + (UPPER - LOWER) * (np.arange(_CELLS) + 0.5) / _CELLS
_FINE = np.linspace(LOWER, 2.0, 9001)


def _basis(sigma2: np.ndarray) -> np.ndarray:
    return np.polynomial.legendre.legvander(2 * np.log(sigma2 / LOWER) / np.log(UPPER / LOWER) - 1, _DEGREE)


def _cell(sigma2: np.ndarray) -> np.ndarray:
    return np.clip((sigma2 - LOWER) / (UPPER - LOWER) * _CELLS, 0, _CELLS - 1).astype(np.int32)


def _by_quadrature(bounds: np.ndarray, m: int, exact: np.ndarray, mode: np.ndarray) -> Arrays:
    """What endless simulations would give. `bounds` are on S^2(y); the mode has a closed form."""
    lower, upper = np.maximum(bounds, 1e-300).T
    peak = np.clip((upper - lower) / np.log(upper / lower) / (m - 1), LOWER, UPPER)
    power = log_probability(lower[:, None], upper[:, None], m, _CENTRES)
    out = pools.map_errors(peak, mode) | pools.divergences(exact, power) | {"acceptance": np.exp(power).mean(axis=1)}
    return {f"quadrature_{name}": values for name, values in out.items()}


def _one_pool(study: Study, number: int) -> Arrays:
    test, count = nabc.Variance(), study.pick(30_000, 300_000, 2_000_000)
    calibration = nabc.calibrate(test, N)

    def statistics(key: Any, theta: dict[str, Any]) -> dict[str, Any]:
        y = simulate_normal(key, theta, calibration.m)
        return {"test": pools.pool_statistic(test, calibration.m, y), "standard": N * jnp.var(y[:N])}

    pool = pools.draw_pool(study.key(f"pool {number}"), {"sigma2": dist.Uniform(LOWER, UPPER)}, statistics, count)
    data = study.rng(f"data {number}").normal(size=(study.pick(3, 100, 400), N))
    mode = data.var(axis=1)
    exact = log_likelihood(_CENTRES, mode[:, None])
    methods = {"ABC*": ("test", calibration.m, pools.pool_bounds(test, calibration.m, calibration.critical, data))}
    for c in TOLERANCES:
        methods[f"standard {c}"] = "standard", N, N * mode[:, None] + (N - 1) * np.array([-c, c])
    out = {}
    for method, (column, m, bounds) in methods.items():
        counts = pools.cell_counts(pool, {column: bounds}, _cell(pool["sigma2"]), _CELLS)
        beta = pools.fit_log_density(counts, _basis(_CENTRES))
        fit = beta @ _basis(_CENTRES).T
        found = pools.map_errors(_FINE[pools.highest(fit, beta @ _basis(_FINE).T, _cell(_FINE))], mode)
        found |= pools.divergences(exact, fit) | {"acceptance": counts.sum(axis=1) / count}
        found |= _by_quadrature(bounds, m, exact, mode)
        out |= {f"{method}/{name}": values for name, values in found.items()}
    return out


def run(study: Study) -> None:
    """At full scale, 4,000 data sets over ten pools of two million simulations."""
    parts = [study.part(f"pool_{i}", partial(_one_pool, study, i)) for i in range(study.pick(2, 4, 10))]
    study.table("summary", pools.pooled_rows(parts))

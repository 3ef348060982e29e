"""Table 1 for MA(1): the paper's four configurations and standard ABC over pseudo data sets."""

from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

import nabc_jax as nabc
from nabc_jax.models import ma1

from .. import ma1_grid as grid
from .. import pools
from ..study import Arrays, Study

TOLERANCES = ((0.89, 0.18), (0.71, 0.13), (0.59, 0.09), (0.39, 0.03))
RATES = (0.2, 0.1, 0.05, 0.005)
"""The paper's tolerances of standard ABC, and the acceptance rates that it prints beside them."""

_SIDE, _FINE, _DEGREE = 48, 240, 6


def _basis(theta: dict[str, np.ndarray]) -> np.ndarray:
    variance, z = np.asarray(ma1.link(theta), float).T
    u = 2 * np.log(variance / grid.VARIANCE[0]) / np.log(grid.VARIANCE[1] / grid.VARIANCE[0]) - 1
    first, second = (np.polynomial.legendre.legvander(x, _DEGREE) for x in (u, z / grid.Z_EDGE))
    return np.column_stack([first[:, i] * second[:, j] for i in range(_DEGREE + 1) for j in range(_DEGREE + 1 - i)])


def _standard_boxes(pool: Arrays, data: np.ndarray) -> dict[str, pools.Box]:
    """At the paper's tolerances; and at its rates, with each statistic scaled by its spread under the prior."""
    names = ("var", "cor")
    simulated, seen = np.column_stack([pool[name] for name in names]), np.asarray(jax.vmap(grid.moments)(data))
    spread = np.median(np.abs(simulated - np.median(simulated, axis=0)), axis=0)
    worst = np.max(np.abs(simulated - seen.mean(axis=0)) / spread, axis=1)
    widths = {f"standard {c[0]} {c[1]}": np.array(c) for c in TOLERANCES}
    widths |= {f"standard {rate:.1%}": np.quantile(worst, rate) * spread for rate in RATES}
    return {
        method: {name: seen[:, [k]] + c[k] * np.array([-1, 1]) for k, name in enumerate(names)}
        for method, c in widths.items()
    }


def _one_pool(study: Study, number: int) -> Arrays:
    count = study.pick(60_000, 300_000, 2_000_000)
    data = grid.pseudo_data(study.rng(f"data {number}"), study.pick(3, 40, 400))
    tests: dict[str, Any] = ma1.summaries("five_tests") | ma1.summaries("ignore_autocorrelation")
    problem = nabc.Problem(ma1.uniform_on_rho(), ma1.simulate, data[0], tests)
    calibrations = problem.calibrations

    def statistics(key: Any, theta: dict[str, Any]) -> dict[str, Any]:
        y = ma1.simulate(key, theta, cast(int, problem.size))
        out = {name: pools.pool_statistic(test, calibrations[name].m, y) for name, test in tests.items()}
        return out | dict(zip(("var", "cor"), jnp.unstack(grid.moments(y[: grid.N])), strict=True))

    pool = pools.draw_pool(study.key(f"pool {number}"), problem.prior, statistics, count)
    bounds = {name: pools.pool_bounds(tests[name], c.m, c.critical, data) for name, c in calibrations.items()}
    boxes = {name: {test: bounds[test] for test in ma1.summaries(name)} for name in ma1.CONFIGURATIONS}
    cell = grid.cell_of({name: pool[name] for name in problem.prior}, _SIDE)
    centres, fine = grid.cell_centres(_SIDE), grid.cell_centres(_FINE)
    basis, fine_basis, fine_cell = _basis(centres), _basis(fine), grid.cell_of(fine, _SIDE)
    # The cells are equal in rho, and modes are taken in theta: the prior's density is the factor between the two.
    exact = np.array([grid.exact_log_density(x, 0.0, centres) - grid.log_prior(centres["a"]) for x in data])
    modes, points = np.array([grid.exact_map(x) for x in data]), np.column_stack([fine["a"], fine["sigma2"]])
    out = {}
    for method, box in (boxes | _standard_boxes(pool, data)).items():
        counts = pools.cell_counts(pool, box, cell, _SIDE**2)
        beta = pools.fit_log_density(counts, basis)
        fit = beta @ basis.T
        peaks = pools.highest(fit, beta @ fine_basis.T + grid.log_prior(fine["a"]), fine_cell)
        found = pools.map_errors(points[peaks], modes) | pools.divergences(exact, fit)
        found |= {"acceptance": counts.sum(axis=1) / count}
        out |= {f"{method}/{name}": values for name, values in found.items()}
    return out


def run(study: Study) -> None:
    """At full scale, 4,000 series over ten pools of two million simulations."""
    parts = [study.part(f"pool_{i}", partial(_one_pool, study, i)) for i in range(study.pick(2, 3, 10))]
    study.table("summary", pools.pooled_rows(parts))

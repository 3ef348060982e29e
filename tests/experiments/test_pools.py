"""The short cuts that let thousands of data sets share a pool, against the library's own scoring and closed forms."""

import jax
import numpy as np
import pytest
from scipy import stats

import nabc_jax as nabc
from experiments import ma1_grid, pools
from experiments.study import Study, read_table
from nabc_jax.models import ma1


def test_a_pool_accepts_what_the_library_accepts():
    data, tests = ma1_grid.pseudo_data(np.random.default_rng(0), 2), ma1.summaries()
    targets = [nabc.Problem(ma1.uniform_on_rho(), ma1.simulate, x, tests).target() for x in data]
    calibrations = {name: rule.calibration for name, rule in targets[0].rules.items()}

    def statistics(key, theta):
        y = ma1.simulate(key, theta, targets[0].size)
        out = {name: pools.pool_statistic(tests[name], c.m, y) for name, c in calibrations.items()}
        for row, target in enumerate(targets):
            scores = target.score(target.values(y), target.references)["scores"]
            out[f"accepts {row}"] = (scores["variance"]["distance"] <= 1) & (scores["lag1"]["distance"] <= 1)
        return out

    pool = pools.draw_pool(jax.random.key(0), ma1.uniform_on_rho(), statistics, 3000)
    box = {name: pools.pool_bounds(tests[name], c.m, c.critical, data) for name, c in calibrations.items()}
    for row, kept in enumerate(pools.accepted(pool, box, np.arange(3000))):
        assert len(kept) > 50
        assert sorted(kept) == np.flatnonzero(pool[f"accepts {row}"]).tolist()


def test_the_histogram_fit_gives_the_kl_and_the_mode_of_normal_draws():
    rng, edges = np.random.default_rng(0), np.linspace(-8, 8, 321)
    centres = (edges[1:] + edges[:-1]) / 2
    counts = np.array([np.histogram(rng.normal(0.3, 1.2, 50_000), edges)[0] for _ in range(30)], float)
    basis = np.polynomial.legendre.legvander(centres / 8, 6)
    fit = pools.fit_log_density(counts, basis) @ basis.T
    found = pools.divergences(stats.norm.logpdf(centres), fit) | {"mode": centres[pools.highest(fit, fit, slice(None))]}
    exact = {"kl": np.log(1.2) + 1.09 / 2.88 - 0.5, "reverse_kl": 1.53 / 2 - np.log(1.2) - 0.5, "mode": 0.3}
    for name, values in found.items():
        assert abs(values.mean() - exact[name]) < 5 * stats.sem(values), name


def test_the_grid_posterior_is_the_models_likelihood_times_its_prior():
    x, theta = ma1_grid.pseudo_data(np.random.default_rng(0), 1)[0], ma1_grid.cell_centres(4)
    prior = ma1.uniform_on_rho()
    with jax.enable_x64(True):
        height = jax.vmap(lambda point: ma1.log_likelihood(point, x, 0.0))(theta) + prior["a"].log_prob(theta["a"])
        height += prior["sigma2"](theta).log_prob(theta["sigma2"])
    assert np.ptp(ma1_grid.exact_log_density(x, 0.0, theta) - np.asarray(height)) < 1e-3


def test_an_interrupted_study_keeps_its_finished_parts(tmp_path):
    study = Study("made_up", "smoke", tmp_path)
    study.folder.mkdir(parents=True)

    def interrupted():
        raise KeyboardInterrupt

    study.part("first", lambda: {"x": [1, 2]})
    with pytest.raises(KeyboardInterrupt):
        study.part("second", interrupted)
    assert study.part("first", interrupted)["x"].tolist() == [1, 2]
    assert study.part("second", lambda: {"x": 3})["x"] == 3
    study.table("rows", [{"name": "a, b", "value": 1 / 3}, {"name": "c"}])
    assert read_table(study.folder / "rows.csv") == [{"name": "a, b", "value": 0.333333}, {"name": "c", "value": None}]

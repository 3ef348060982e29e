"""Short data with no summaries: their rows are learnt if they are alike or many, and else their values as a whole."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import nabc_jax as nabc
from nabc_jax.data.layout import table_of_rows
from nabc_jax.inference import choices
from nabc_jax.sequential.learners.base import LearnerOptions
from nabc_jax.sequential.sources.simulator import SimulatorSource

PRIOR = {"centre": dist.Uniform(-3.0, 3.0)}
COLUMNS = np.arange(48.0).reshape(24, 2)
WITH_GAPS = np.where(COLUMNS % 7 == 3, np.nan, COLUMNS)


def alternative_for(problem, **options):
    target = choices.target_for(problem)
    learner = choices.learner_for(target, LearnerOptions(**options))
    return choices.alternative_to(choices.stages_of(SimulatorSource(target, 1000), learner), problem)


@pytest.mark.parametrize("values", [COLUMNS, WITH_GAPS])
@pytest.mark.parametrize(
    "form", [np.asarray, lambda x: x[:, 0], lambda x: {"b": x[:, 0], "a": x[:, 1]}, lambda x: pd.DataFrame(x)]
)
def test_statistics_are_read_back_as_the_rows_that_they_were(form, values):
    problem = nabc.Problem(PRIOR, nabc.HostSimulator(lambda rng, theta: form(COLUMNS + 100)), form(values))
    statistics = choices.target_for(problem)
    rows = problem.rows_behind(statistics).data_sets(statistics.measure(form(COLUMNS + 100))[None]).rows
    np.testing.assert_array_equal(rows[0], table_of_rows(problem.observed, "series") + 100)


@pytest.mark.parametrize(
    ("slope", "expected"),
    [
        (np.ones(30), True),
        (np.linspace(-1, 1, 30), False),
        (np.linspace(-1, 1, 70), True),
        (np.r_[np.zeros(40), np.linspace(-2, 2, 8), np.zeros(40)], False),  # many, but nearly all idle
    ],
)
def test_rows_are_favoured_if_they_respond_alike_or_are_many(slope, expected):
    rng = np.random.default_rng(0)
    simulate = nabc.HostSimulator(lambda rng, theta: rng.normal(theta["centre"] * slope))
    centres = rng.uniform(-3, 3, 300)
    records = {"theta": {"centre": centres}, "values": rng.normal(centres[:, None] * slope), "index": np.arange(300)}
    assert alternative_for(nabc.Problem(PRIOR, simulate, 0 * slope)).is_favoured(records) is expected


@pytest.mark.parametrize(("size", "summaries"), [(12, None), (30, nabc.Statistics())])
def test_few_rows_and_the_users_own_choice_stay_statistics(size, summaries):
    simulate = nabc.HostSimulator(lambda rng, theta: rng.normal(theta["centre"], 1, size))
    assert alternative_for(nabc.Problem(PRIOR, simulate, np.zeros(size), summaries)) is None


@pytest.mark.slow
def test_a_short_heavy_tailed_sample_meets_the_exact_posterior_and_resumes(tmp_path):
    observed = 0.5 + np.random.default_rng(0).standard_cauchy(40)
    problem = nabc.Problem(PRIOR, lambda key, theta: theta["centre"] + jax.random.cauchy(key, (40,)), observed)
    result = nabc.indirect(0, problem, simulations=2000, checkpoint=tmp_path / "run.npz")
    grid = np.linspace(-3, 3, 2001)
    weights = np.exp(stats.cauchy.logpdf(observed, grid[:, None]).sum(axis=1))
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    draws = result.samples["centre"]
    assert result.info["learnt"]["kind"] == "independent"
    assert abs(draws.mean() - mean) < 0.3 * sd and draws.std() == pytest.approx(sd, rel=0.12)

    resumed = nabc.indirect(0, problem, simulations=2000, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(resumed.samples["centre"], draws)
    result.save(tmp_path / "run.nc")
    loaded = nabc.load(tmp_path / "run.nc")
    again = nabc.indirect(1, nabc.Problem(PRIOR, loaded.likelihood, observed)).samples["centre"]
    assert abs(again.mean() - mean) < 0.3 * sd
    assert np.shape(nabc.predict(0, problem, loaded, draws=20)) == (20, 40)
    assert len(nabc.Table.load(tmp_path / "run.npz")) == 2000

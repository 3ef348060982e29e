"""A likelihood that serves many small groups: the simpler law, and the error that few simulations leave."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from nabc_jax.checks.accuracy.errors import Evidence, PosteriorDraws, estimate_errors
from nabc_jax.checks.accuracy.scores import ScoreErrors, score_errors
from nabc_jax.data.data_sets import DataSets
from nabc_jax.estimators.interface import Simulations
from nabc_jax.estimators.region import region_about
from nabc_jax.estimators.rows.encoding import RowStructure
from nabc_jax.estimators.rows.fit import RowFitSettings, fit_rows

COUNT, ROWS, NOISE = 3000, 4, 0.5


def simulations(draw, seed):
    rng = np.random.default_rng(seed)
    theta = rng.normal(size=(COUNT, 1))
    rows = draw(rng, np.tile(theta, ROWS))[..., None]
    design = np.zeros((1, ROWS, 0)), np.zeros(COUNT, int)
    return Simulations(theta, DataSets(np.zeros((COUNT, 0)), rows, np.full(COUNT, ROWS), *design))


def learnt(draw):
    given = simulations(draw, 0)
    region = region_about(given.parameters, given.parameters, 1)
    settings = RowFitSettings(members=2, steps=1000, cells=100_000, tries_location_scale=True)
    held_out = np.arange(COUNT) % 5 == 0
    return fit_rows(region, given, held_out, RowStructure("independent"), settings, np.random.default_rng(1))


@pytest.mark.slow
def test_normal_noise_gets_a_location_scale_law_with_its_density_and_its_information():
    def draw(rng, theta):
        return rng.normal(theta, NOISE)

    likelihood = learnt(draw)
    assert "shape" in likelihood.model.members[0][0]
    theta, data = fresh = simulations(draw, 2)
    found = likelihood.row_log_probs(theta, likelihood.encode(data), np.arange(COUNT))
    assert abs(np.mean(stats.norm.logpdf(data.rows[..., 0], theta, NOISE) - found)) < 0.005
    information = score_errors(likelihood, fresh, np.random.default_rng(0)).information
    assert information.item() == pytest.approx(ROWS / NOISE**2, rel=4 * (2 / COUNT) ** 0.5)


@pytest.mark.slow
def test_a_law_whose_shape_changes_keeps_the_full_mixture():
    def draw(rng, theta):
        return rng.normal(2 * theta * rng.choice([-1, 1], theta.shape), NOISE)

    assert "shape" not in learnt(draw).model.members[0][0]


@pytest.mark.parametrize(("groups", "count"), [(10, 1000), (400, 10_000)])
def test_members_that_agree_still_leave_the_error_of_maximum_likelihood(groups, count):
    """Each group is one normal value. Its law's mean is learnt to NOISE / sqrt(count), however many groups share it."""
    sd = NOISE / groups**0.5
    mean = sd * stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    draws = PosteriorDraws({"mean": mean}, None, np.tile(mean[:, None, None], (groups, 1)), np.zeros((2000, groups, 2)))
    scores = ScoreErrors(0.0, 0.0, np.zeros(1), np.array([[NOISE**-2]]))
    evidence = Evidence(SimpleNamespace(rows=True, statistics=None), count, scores=scores)
    assert estimate_errors(draws, evidence, {"mean": ()}).mean.item() == pytest.approx(
        NOISE / count**0.5 / sd, rel=0.01
    )

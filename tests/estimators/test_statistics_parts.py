"""The parts of the likelihood of statistics, each against an exact answer."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import nabc_jax as nabc
from nabc_jax.checks.accuracy.errors import Errors
from nabc_jax.checks.emulator import instabilities
from nabc_jax.estimators.contrastive import Choices, cross_fitted_coefficients
from nabc_jax.estimators.densities import vectors as network
from nabc_jax.estimators.densities.starting import warm_start
from nabc_jax.estimators.statistics import tilting
from nabc_jax.estimators.statistics.reduction import fit_reducer
from nabc_jax.estimators.statistics.tilt import Trend
from nabc_jax.estimators.warps import ARCSINH, best_warp


def choices(rng, vector, count=2000):
    terms = rng.normal(size=(count, 5, len(vector)))
    order = np.argsort(-(terms @ vector + rng.gumbel(size=(count, 5))), axis=1)
    return Choices(np.float32(np.take_along_axis(terms, order[..., None], 1)), np.zeros((count, 5), np.float32))


def test_choices_give_the_true_coefficients_and_shrink_a_block_that_says_nothing():
    rng, truth, blocks = np.random.default_rng(0), np.r_[0.8, -0.5, np.zeros(20)], np.repeat([0, 1], [2, 20])
    found, error = np.array(cross_fitted_coefficients([choices(rng, truth) for _ in range(4)], blocks, 0.005)), 0.018
    assert np.abs(found[:, :2] - truth[:2]).max() < 4 * error and found[:, 2:].std() < 0.6 * error
    assert cross_fitted_coefficients([choices(rng, 0 * truth) for _ in range(4)], blocks, 0.005) is None


def test_a_true_likelihood_is_not_sharpened_where_simulations_are_sparse():
    """In ten dimensions a simulation's own parameters are often the nearest, so barring them would bias the fit."""
    rng = np.random.default_rng(0)
    points, straight = rng.normal(size=(1500, 10)), np.eye(11, 10, -1)
    seen = points + rng.normal(size=points.shape)
    trend = Trend(np.zeros(10), np.eye(10), straight, 0 * straight, 1.0)
    places, odds = tilting.draw_atoms(trend, points, np.ones(len(points), bool), seen, rng)
    logs = -0.5 * np.sum((seen[:, None] - points[places]) ** 2, axis=2)
    slope, curvature = Choices(np.float32(logs[..., None]), np.float32(logs - odds)).derivatives(np.zeros(1))
    assert abs(slope[0]) < 4 * np.sqrt(curvature[0, 0])


@pytest.mark.parametrize("flexible", [False, True])
def test_a_networks_density_integrates_to_one(flexible):
    rng, grid = np.random.default_rng(0), np.linspace(-60, 60, 24_001, dtype=np.float32)[:, None]
    weights = network.initial_weights(rng, 2, 1, flexible)
    weights = {name: x + np.float32(rng.normal(0, 0.02, x.shape)) for name, x in weights.items()}
    weights["skews"] += 0.6
    fixed = {"used": np.ones((1, 1), np.float32), "mixing": np.eye(1, dtype=np.float32), "odds": np.float32(30)}
    z, log_scale, logits, _ = network.VectorNetwork(weights, fixed).components(grid, np.ones((len(grid), 2)))
    shares = 1.0 if logits is None else special.softmax(logits, axis=0)
    density = np.sum(shares * stats.norm.pdf(z) * np.exp(-log_scale), axis=0)[0]
    assert np.trapezoid(density, grid[:, 0]) == pytest.approx(1, abs=1e-3)


def test_the_stated_error_of_learnt_statistics_is_how_far_they_move_between_fits():
    rng, marks = np.random.default_rng(0), np.ones(30, bool)
    seen, errors, stated = rng.normal(size=30) * 2**0.5, [], []
    for _ in range(60):
        points = rng.normal(size=(1500, 1))
        values = points / 5 + rng.normal(size=(1500, 30))
        reducer = fit_reducer(points, values, seen, marks, marks)
        line = np.polyfit(reducer(values)[:, 0], points[:, 0], 1)
        errors.append(np.polyval(line, reducer(seen[None])[0, 0]) * (1 + 30 / 25) ** 0.5)
        stated.append(reducer.standard_error)
    assert np.std(errors) == pytest.approx(np.mean(stated), rel=4 / (2 * 60) ** 0.5)


def test_smoothed_features_are_what_their_definitions_give():
    x = np.random.default_rng(0).normal(-1, 2, 400)
    shape = (1 + 0.8**2) * np.eye(400) - 0.8 * (np.eye(400, k=1) + np.eye(400, k=-1))
    smoothed = nabc.Learned("series").values(x)["log sd when smoothed"][7, 0]
    assert smoothed == pytest.approx(0.5 * np.log(2 * 401 / 400**2 * x @ np.linalg.solve(shape, x)))
    even = stats.norm(-1, 2).ppf((np.arange(20_000) + 0.5) / 20_000)
    quantiles = jax.jit(nabc.Learned("independent").values)(np.random.default_rng(0).permutation(even))["quantile"]
    np.testing.assert_allclose(quantiles[:, 0], np.linspace(-7, 5, 21), atol=0.1)


@pytest.mark.slow
def test_skewed_sufficient_statistics_of_a_logistic_regression():
    """A normal law for these is off by over half an sd, towards where their spread is small."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(60, 6))
    seen = (rng.random(60) < special.expit(design @ np.full(6, 1.2))) @ design

    def simulate(key, theta):
        return jax.random.bernoulli(key, jax.nn.sigmoid(jnp.asarray(design) @ theta["b"])) @ jnp.asarray(design)

    draws = nabc.indirect(0, nabc.Problem({"b": dist.Normal(jnp.zeros(6), 1.5)}, simulate, seen), simulations=4000)
    proposal = stats.multivariate_t(np.full(6, 1.4), 0.5 * np.eye(6), df=6, seed=0)
    b = proposal.rvs(200_000)
    logs = b @ seen - np.logaddexp(0, b @ design.T).sum(axis=1) - np.sum(b * b, axis=1) / 4.5 - proposal.logpdf(b)
    mean = (weights := special.softmax(logs)) @ b
    sd, found = np.sqrt(weights @ (b - mean) ** 2), draws.samples["b"]
    assert np.abs((found.mean(axis=0) - mean) / sd).max() < 0.3 and np.abs(found.std(axis=0) / sd - 1).max() < 0.15
    slopes = jax.grad(lambda x: draws.emulator.log_likelihood({"b": x}))(jnp.asarray(mean))
    np.testing.assert_allclose(slopes * sd, (seen - special.expit(design @ mean) @ design) * sd, atol=0.5)


def test_data_that_break_a_relation_among_the_features_do_not_throw_the_blend():
    rng, marks = np.random.default_rng(0), np.ones(13, bool)
    points = rng.normal(size=(3000, 1))
    values = points + rng.normal(size=(3000, 12))
    values = np.column_stack([values, values[:, 0] + 0.002 * rng.normal(size=3000)])
    kept, broken = np.zeros(13), np.eye(13)[-1]
    reducer = fit_reducer(points, values, broken, marks, marks)
    blends = reducer(np.stack([kept, broken]))[:, 0] / reducer(values)[:, 0].std()
    assert abs(blends[1] - blends[0]) < 1 / 12 and reducer.standard_error < 0.1


def test_a_steep_slope_is_not_taken_for_a_long_tail():
    """Drawing its far values in would bend the slope where a narrow mode lies, and misjudge that mode's mass."""
    rng = np.random.default_rng(0)
    points = np.r_[rng.normal(-2.9, 0.4, 2800), rng.uniform(0, 2, 200)][:, None]
    steep = np.maximum(-points, 20 * points) + 0.26 * rng.normal(size=(3000, 1))
    table = np.column_stack([steep, rng.standard_cauchy(3000)])
    warp = best_warp(table, np.array([2.9, 0.0]), np.zeros(2), points ** np.arange(3), parameters=points)
    assert warp.origins[0] != 2.9 and warp.kinds[1] == ARCSINH


def test_the_normal_form_starts_with_a_clear_trend_and_skew_and_with_no_other():
    rng, rows = np.random.default_rng(0), 8000
    points, noise = rng.normal(size=(rows, 1)), rng.normal(size=(rows, 3))
    grid = np.linspace(-9, 9, 2001)
    skewed = np.interp(noise[:, 1], grid + 0.3 * (np.hypot(2, grid) - network.USUAL_LENGTH), grid)
    residuals = np.column_stack([noise[:, 0] * np.exp(0.3 * points[:, 0]), skewed, noise[:, 2]])
    fixed = {"used": np.ones((1, 3)), "mixing": np.eye(3), "odds": 0.0}
    untrained = network.VectorNetwork(network.initial_weights(rng, 1, 3, False), fixed)
    weights = warm_start(untrained, residuals, points).weights
    ends = np.array([[-1.0], [1.0]])
    unskewed = network.VectorNetwork(weights | {"skews": np.zeros((3, 1))}, fixed)
    logs = unskewed.components(np.zeros((2, 3)), ends).log_scales[0]
    np.testing.assert_allclose((logs[:, 1] - logs[:, 0]) / 2, [0.3, 0, 0], atol=4 / (2 * rows) ** 0.5)
    found = network.MOST_SKEW * np.tanh(weights["skews"][:, 0])
    np.testing.assert_allclose(found, [0, 0.3, 0], atol=4 / (0.1 * rows) ** 0.5)  # a row's information is 0.1 or more


def test_idle_features_add_less_noise_to_a_blend_than_to_least_squares():
    rng, marks, rows = np.random.default_rng(0), np.ones(40, bool), 2000
    points = rng.normal(size=(rows, 1))
    values = rng.normal(size=(rows, 40)) + (points + rng.normal(size=(rows, 1)))
    fresh = rng.normal(size=(20_000, 40)) + 2**0.5 * rng.normal(size=(20_000, 1))
    blend = fit_reducer(points, values, np.zeros(40), marks, marks)(fresh)[:, 0]
    plain = fresh @ np.linalg.lstsq(values, points[:, 0])[0]
    # By symmetry the best predictor is the mean. The softening of far values bends it a little.
    best = np.arcsinh(fresh / (5 * 3**0.5)).mean(axis=1), fresh.mean(axis=1)
    ours, theirs = (1 - np.corrcoef(*pair)[0, 1] ** 2 for pair in zip((blend, plain), best, strict=True))
    assert ours < theirs / 2


@pytest.mark.parametrize(("effect", "blends"), [(0.05, 1), (0.4, 2)])
def test_a_feature_of_the_spread_is_kept_only_if_it_matters_however_sure_it_is(effect, blends):
    rng, marks = np.random.default_rng(0), np.ones(12, bool)
    values = rng.normal(size=(60_000, 12))
    points = values[:, :1] + np.exp(effect * values[:, 1:2]) * rng.normal(size=(60_000, 1))
    assert fit_reducer(points, values, np.zeros(12), marks, marks).count == blends


def test_fits_that_agree_on_the_means_and_not_on_an_sd_are_a_fault():
    small = np.array([0.1, 0.1])
    steady = Errors(["a", "b"], small, small, small, small, np.ones(2), np.zeros(2, bool))
    assert instabilities(steady) == []
    assert instabilities(steady._replace(sd=np.array([0.4, 1.4]))) == ["the sd of 'b' moves by 140% between fits"]

"""The parts of the likelihood of rows that need no training."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from nabc_jax.checks.accuracy.bias import best_share, contrast_of, measure_bias
from nabc_jax.data.data_sets import DataSets
from nabc_jax.estimators.combined import Correction
from nabc_jax.estimators.densities.patterns import covariate_patterns
from nabc_jax.estimators.densities.rows import Cells, RowNetwork, initial_weights
from nabc_jax.estimators.interface import Simulations
from nabc_jax.estimators.rows.columns import IMPOSSIBLE, encode_columns, fit_columns
from nabc_jax.estimators.rows.context import Context
from nabc_jax.estimators.rows.encoding import is_padded, lengths_vary, makes_nan
from nabc_jax.estimators.rows.independence import are_independent, is_sorted
from nabc_jax.estimators.rows.linear import Examples, linear_prediction
from nabc_jax.estimators.rows.selection import choose_lags, describe_places
from nabc_jax.estimators.statistics.outliers import outlier_probabilities
from nabc_jax.estimators.statistics.projection import fit_projection
from nabc_jax.posterior.groups.quadratics import fitted_quadratics

LAWS = [stats.norm(), stats.lognorm(2.5), stats.cauchy(), stats.expon(), stats.beta(0.5, 0.5)]


def columns(values, nan=False):
    rows = values.reshape(-1, 10, 1)
    return fit_columns(rows, np.ones(rows.shape, bool), np.array([nan]), np.random.default_rng(0))


def data_sets(rows, lengths=None):
    rows = rows[..., None]
    lengths = np.full(len(rows), rows.shape[1]) if lengths is None else lengths
    return DataSets(np.zeros((len(rows), 0)), rows, lengths, np.zeros((1, rows.shape[1], 0)), np.zeros(len(rows), int))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from(LAWS), st.sampled_from([0.0, -3e3, 2.5e6]), st.floats(-2, 4))
def test_any_continuous_column_becomes_normal_scores_with_the_right_jacobian(law, offset, log_scale):
    values = offset + 10**log_scale * law.rvs(4000, random_state=0)
    (column,) = columns(values)
    assert not column.step and stats.kstest(column.scores(values), "norm").statistic < 0.08
    x = np.quantile(values, [0.1, 0.5, 0.9])
    step = 1e-3 * 10**log_scale * law.ppf(0.6) - 1e-3 * 10**log_scale * law.ppf(0.59)
    slopes = (column.scores(x + step) - column.scores(x - step)) / ((x + step) - (x - step))
    np.testing.assert_allclose(np.exp(column.scores.log_slope(x)), slopes, rtol=1e-3)
    restored = np.interp(column.scores(x), *column.scores.lookup_table())
    np.testing.assert_allclose(column.scores(restored), column.scores(x), atol=1e-3)


@pytest.mark.parametrize(("step", "start"), [(1, 0), (2, -1), (1 / 3, 0), (0.05, 10.01)])
def test_the_cells_of_a_discrete_column_tile_the_line(step, start):
    values = np.float32(start + step * np.random.default_rng(0).poisson(3.0, 4000)).astype(float)
    (column,) = columns(values)
    cells, additions = column.encode(start + step * np.array([0, 1, 2, 3, 2.5, -1]))
    assert column.step == pytest.approx(step, rel=1e-4) and cells.lower[0] < -30
    np.testing.assert_allclose((cells.lower + cells.widths)[:3], cells.lower[1:4], atol=1e-3)
    np.testing.assert_array_equal(additions, [0, 0, 0, 0, IMPOSSIBLE, IMPOSSIBLE])


def test_point_masses_and_the_simulators_own_nan_are_split_off():
    values = np.clip(np.random.default_rng(0).normal(size=4000), -0.5, None)
    values[values > 1.5] = np.nan
    rows = np.array([[[0.3], [np.nan], [-0.5], [np.nan]]])
    cells = encode_columns(found := columns(values, nan=True), rows, np.array([[True, True, True, False]]))[0]
    np.testing.assert_array_equal(found[0].values(rows, np.True_), [[0, 1, 2, 1]])
    np.testing.assert_array_equal(cells.counted[0], [[1, 1], [1, 0], [1, 0], [0, 0]])


def test_gaps_padding_and_deadlines_are_told_apart():
    rng, place = np.random.default_rng(0), np.arange(20)
    values = rng.normal(size=(200, 20))
    gaps, late = data_sets(np.where(place == 3, np.nan, values)), data_sets(np.where(values > 1, np.nan, values))
    padded = data_sets(np.where(place < rng.integers(20, size=(200, 1)), values, np.nan))
    assert [(makes_nan(x)[0], is_padded(x)) for x in (gaps, late, padded)] == [(0, 0), (1, 0), (1, 1)]
    assert lengths_vary(data_sets(values, rng.integers(20, size=200))) and not lengths_vary(gaps)


@pytest.mark.parametrize(("kind", "width"), [("series", 0), ("grid", 5)])
def test_a_context_holds_nothing_of_its_own_row_or_later_ones_in_numpy_or_jax(kind, width):
    rng, none = np.random.default_rng(0), np.zeros(0)
    context = Context(kind, width, np.array([1, 2, 7, 0, 0, 0]), np.zeros((1, 0)), True, none, none, none, False)
    scores, there = rng.normal(size=(1, 30, 2)).repeat(2, 0), 1.0 * (rng.random((1, 30, 2)) < 0.8).repeat(2, 0)
    scores[1, 17:] += 1
    there[:, 17] = 1
    made = context(scores, there, np.zeros((1, 30, 0)), np.full(2, 30))
    np.testing.assert_array_equal(made[0, :18], made[1, :18])
    assert np.any(made[0, 18] != made[1, 18])
    traced = jax.jit(lambda x, y: context(x, y, jnp.zeros((1, 30, 0)), jnp.full(2, 30)))(scores, there)
    np.testing.assert_allclose(traced, made, atol=1e-5)


@pytest.mark.parametrize("lag", [8, 23])
def test_a_delay_is_found_even_if_it_is_not_linear(lag):
    x = np.random.default_rng(lag).normal(size=(300, 100, 1))
    ones, points = np.ones(x.shape), np.zeros((300, 1))
    assert choose_lags(points, x, ones, ones) == (1, 2, 3, 4, 5, 6, 0, 0, 0)
    for t in range(lag, 100):
        x[:, t] += 0.8 * np.cos(x[:, t - lag])
    assert choose_lags(points, x, ones, ones)[6] == lag


def test_places_count_only_where_the_simulator_treats_them_differently():
    rng = np.random.default_rng(0)
    points, noise, t = rng.normal(size=(500, 1)), rng.normal(size=(500, 80, 1)), np.arange(80)[:, None]
    shapes = 1 + 0 * t, np.exp(-t / 2), np.sin(t / 5)
    found = [describe_places(points, noise + points[:, None] * shape, 1 + 0 * noise)[1:] for shape in shapes]
    assert found == [(False, True), (True, True), (True, False)]


def test_places_hold_the_response_to_each_of_many_parameters():
    rng = np.random.default_rng(0)
    points, responses = rng.normal(size=(2000, 6)), 1.0 * (np.arange(60) >= 10 * np.arange(6)[:, None])
    scores = (points @ responses + rng.normal(size=(2000, 60)))[..., None]
    features = np.column_stack([np.ones(60), describe_places(points, scores, 1 + 0 * scores).features])
    assert np.abs(features @ np.linalg.lstsq(features, responses.T)[0] - responses.T).max() < 5 / 2000**0.5


def test_the_linear_prediction_finds_slopes_on_nearly_collinear_covariates():
    rng = np.random.default_rng(0)
    points, design = rng.normal(size=(100, 2)), rng.normal(size=(1000, 1)) + 0.003 * rng.normal(size=(1000, 2))
    slopes = np.array([[0.1, 0.1], [10.0, -10.0]])  # of each parameter on each covariate
    scores = (points @ slopes @ design.T + 0.1 * rng.normal(size=(100, 1000)))[..., None]
    examples = Examples(Cells(scores, scores, 0 * scores, 1 + 0 * scores), points, design[None])
    errors = 0.1 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)) / 100)
    assert np.all(np.abs(linear_prediction(examples, 0, False, True, 10**6)["products"][:, 3:] - slopes) < 4 * errors)


MAKERS = {
    "independent": (lambda rng: rng.standard_t(3, 60) + np.sin(np.arange(60)), True),
    "yes or no": (lambda rng: 1.0 * (rng.random(60) < 0.2), True),
    "sorted": (lambda rng: np.sort(rng.random(60)), True),
    "hidden cause": (lambda rng: rng.normal(size=60) + 0.3 * rng.normal(), False),
    "hidden spread": (lambda rng: rng.normal(size=60) * np.exp(0.3 * rng.normal()), False),
    "moving average": (lambda rng: np.convolve(rng.normal(size=61), [1, 0.2], "valid"), False),
    "running total": (lambda rng: np.cumsum(rng.poisson(4.0, 60)) * 1.0, False),
}


@pytest.mark.parametrize("name", MAKERS)
def test_paired_replicates_show_whether_rows_are_independent(name):
    make, independent = MAKERS[name]
    for seed in range(5):
        rng = np.random.default_rng(seed)
        table = rng.normal(size=(120, 1)).repeat(2, 0)
        data = data_sets(table + np.array([make(rng) for _ in table]))
        assert is_sorted(data) == (name in ("sorted", "running total"))
        assert are_independent(Simulations(table, data), is_sorted(data), rng) is independent
    assert are_independent(Simulations(rng.normal(size=(240, 1)), data), False, rng) is None


def contrast_among(parameters, seen, rng):
    data = DataSets.of_statistics(seen)
    return contrast_of(Simulations(parameters, data), data.valid, np.zeros(len(seen), int), rng)


def measured_bias(rng, count, shift=0.0, power=1.0):
    table = 1.4 * rng.normal(size=(count, 2))
    seen = table + rng.normal(size=table.shape) + np.array([shift, 0])
    contrast = contrast_among(table, seen, rng)
    logs = -0.5 * power * np.sum((seen[:, None] - table[contrast.atoms]) ** 2, axis=2)
    return measure_bias(contrast, np.stack([logs, logs]))


def test_held_out_simulations_show_a_bias_and_overconfidence():
    found = measured_bias(np.random.default_rng(0), 3000, shift=0.8, power=2.0)
    assert found.correction.power == pytest.approx(0.5, abs=0.045)  # four standard errors, as are the next
    np.testing.assert_allclose(found.correction.pull, [-0.8, 0], atol=0.1)


def test_simulations_that_fail_at_some_parameters_are_not_taken_for_a_bias():
    def member_log_probs(theta, seen, which):
        return np.tile((stats.logistic.logsf(2 * theta) - (seen[which] - theta) ** 2 / 2).T, (2, 1))

    exact = SimpleNamespace(encode=lambda data, rng: data.statistics, member_log_probs=member_log_probs)
    rng = np.random.default_rng(0)
    table = rng.normal(size=(4000, 1))
    seen = np.where(rng.logistic(size=table.shape) > 2 * table, table + rng.normal(size=table.shape), np.nan)
    contrast = contrast_among(table, seen, rng)
    found = measure_bias(contrast, contrast.log_probs(exact, rng))
    np.testing.assert_allclose(found.coefficients, 0, atol=0.18)  # four standard errors


@pytest.mark.parametrize(("noise", "share"), [((0.0, 0.6), 0.0), ((0.6, 0.0), 1.0), ((0.5, 0.5), 0.5)])
def test_two_likelihoods_are_weighted_by_their_errors(noise, share):
    rng = np.random.default_rng(0)
    table = 1.4 * rng.normal(size=(4000, 2))
    seen = table + rng.normal(size=table.shape)
    contrast = contrast_among(table, seen, rng)
    first, alternative = (
        -0.5 * np.sum(((seen + x * rng.normal(size=seen.shape))[:, None] - table[contrast.atoms]) ** 2, axis=2)[None]
        for x in noise
    )
    assert best_share(contrast, first, alternative) == pytest.approx(share, abs=0.1)  # four standard errors


def test_a_correction_from_few_simulations_leaves_a_true_likelihood_nearly_alone():
    rng = np.random.default_rng(0)
    unchanged = Correction(1.0, np.zeros(2), np.zeros(2))
    found = [measured_bias(rng, 80).correction or unchanged for _ in range(200)]
    assert np.sqrt(np.mean([(x.power - 1) ** 2 for x in found])) < 0.04 and np.std([x.pull for x in found]) < 0.03


def test_a_projection_finds_a_faint_signal_and_does_not_fit_its_own_noise():
    rng, signal = np.random.default_rng(0), np.sin(np.arange(2000) ** 1.3 / 40)
    points = rng.normal(size=(1200, 2))
    rows = (0.06 * points[:, :1] * signal + rng.normal(size=(1200, 2000)))[..., None]
    projection, own = fit_projection(points[:600], rows[:600], [np.arange(600)])
    assert np.corrcoef(projection(rows[600:])[:, 0], rows[600:, :, 0] @ signal)[0, 1] > 0.9
    assert abs(np.corrcoef(own[:, 1], points[:600, 1])[0, 1]) < 0.3


def test_only_the_statistic_that_cannot_be_matched_is_an_outlier():
    rng, used = np.random.default_rng(0), np.ones(6, bool)
    points = rng.normal(size=(2000, 1))
    values = points + 0.3 * rng.normal(size=(2000, 6))
    assert np.mean([outlier_probabilities(points, values, row, used, rng).max() > 0.5 for row in values[:20]]) <= 0.1
    # The shifted value is well within the range of the simulations, and at odds with the other statistics alone.
    chances = outlier_probabilities(points, values, np.array([-1, -1, 1.2, -1, -1, -1]), used, rng)
    np.testing.assert_array_equal(chances > 0.5, np.arange(6) == 2)


def test_a_quadratic_is_recovered_from_scattered_points():
    rng, curvature = np.random.default_rng(0), np.array([[4.0, 1.5], [1.5, 900.0]])
    points = 5 + rng.normal(size=(3, 200, 2)) * [1, 0.05]
    logs = -0.5 * np.einsum("gni,ij,gnj->gn", points - 5, curvature, points - 5)
    found = fitted_quadratics(points, logs, logs)
    np.testing.assert_allclose(found.curvature, [curvature] * 3, rtol=1e-2)
    np.testing.assert_allclose(found.centre + np.linalg.solve(curvature, found.gradient.T).T, 5, atol=1e-3)


def test_one_pass_for_each_covariate_pattern_gives_what_one_for_each_row_does():
    rng = np.random.default_rng(0)
    scores = np.stack([rng.choice([-0.7, 0.7], (3, 96)), rng.normal(size=(3, 96))], axis=2)
    counted = (rng.random(scores.shape) < 0.9) & (np.arange(96) < np.array([[96], [50], [0]]))[..., None]
    cells = Cells(*(x.astype(np.float32) for x in (scores * counted, (scores - 0.7) * counted, 1.4 * counted, counted)))
    context = rng.choice([-1.0, 1.0], (3, 96, 1)).astype(np.float32)
    fixed = [{"whitening": np.eye(n), "regression": rng.normal(size=n), "log_scale": np.zeros(())} for n in (4, 6)]
    network = RowNetwork(initial_weights(rng, [4, 6], False), fixed, (True, False))
    arguments = cells, rng.normal(size=(3, 2)), context

    patterns = covariate_patterns(cells, context)
    np.testing.assert_array_equal(patterns.sum(axis=2), counted.any(axis=2))
    found = jax.jit(RowNetwork.row_log_probs_by_pattern)(network, *arguments, patterns)
    np.testing.assert_allclose(found, jax.jit(RowNetwork.row_log_probs)(network, *arguments), rtol=1e-4, atol=1e-5)
    assert covariate_patterns(cells, rng.normal(size=context.shape)) is None

"""The search for a narrow posterior in a wide prior: its parts, the search alone, and whole fits after it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import nabc_jax as nabc
from nabc_jax.data.data_sets import DataSets
from nabc_jax.host.groups import GROUP
from nabc_jax.inference.choices import target_for
from nabc_jax.sequential.conclusion import _failures_are_far
from nabc_jax.sequential.search import adjustment, descriptions
from nabc_jax.sequential.search.attempts import Attempt, SearchState
from nabc_jax.sequential.search.descriptions import are_like_the_data
from nabc_jax.sequential.search.groups import GroupSearch
from nabc_jax.sequential.search.noise import is_mostly_noise
from nabc_jax.sequential.search.normal import Normal
from nabc_jax.sequential.search.rounds import WIDENING, Search
from nabc_jax.sequential.state import LoopState
from nabc_jax.simulation import backend_for

pytestmark = pytest.mark.filterwarnings("ignore::nabc_jax.NabcWarning")
DESIGN = np.random.default_rng(0).normal(size=(12, 4)) + 1
SEEN = DESIGN @ [3.0, -1.0, 0.5, 2.0] + 0.1 * np.random.default_rng(1).normal(size=12)
EXACT_MEANS = np.linalg.lstsq(DESIGN, SEEN)[0]
EXACT_SDS = 0.1 * np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN)))


def linear(rng, theta):
    return DESIGN @ theta["slopes"] + 0.1 * rng.normal(size=12)


def linear_problem(width=100.0, simulate=linear):
    return nabc.Problem({"slopes": dist.Normal(np.zeros(4), width)}, nabc.HostSimulator(simulate), SEEN)


def searched(problem, seed=0, budget=10_000):
    """The searches of a run, with no network after them; and draws from the places found."""
    target = target_for(problem)
    backend = backend_for(target)
    search = Search(target) if target.groups is None else GroupSearch(target)
    rng = np.random.default_rng(seed)
    state = search.advance(LoopState(budget=budget), rng)
    while not state.search.is_over:
        batch = backend.simulate(np.uint32([seed, 1]), state.index, state.queue).whole()
        records = {"theta": batch.theta, "values": batch.values[target.name][0][:, 0], "index": batch.index}
        state = replace(state, batches=[*state.batches, records], simulations=state.issued)
        state = search.advance(state, rng)
    return state.search, search.draw(state.search, WIDENING, 2000, rng) if state.search.attempts else None


def assert_surrounds(draws, means, sds):
    """The networks can begin: the answer lies well within the draws, which are at most 15 times too wide."""
    assert np.all(np.abs(draws.mean(axis=0) - means) < 2 * draws.std(axis=0))
    assert np.all(draws.std(axis=0) < 15 * sds)


def test_normal_scores_are_those_of_the_ranks_with_the_data_among_them():
    gaps = np.random.default_rng(0).poisson(2.0, (50, 3)) - 2.0
    gaps[:, 1] = 1e300
    expected = stats.norm.ppf(stats.rankdata(np.vstack([gaps, np.zeros(3)]), axis=0) / 52)
    np.testing.assert_allclose(adjustment.normal_scores(gaps), (expected[:-1] - expected[-1])[:, [0, 2]], atol=1e-12)


@pytest.mark.parametrize("features", [3, 60])
def test_the_regression_leaves_each_simulation_out(features, monkeypatch):
    monkeypatch.setattr(adjustment, "_PENALTIES", np.array([0.1]))
    rng = np.random.default_rng(features)
    x = rng.normal(size=(30, features)) + 1
    y = x[:, :2] + rng.normal(size=(30, 2))
    y -= y.mean(axis=0)
    penalty = 0.1 * np.sum((x - x.mean(axis=0)) ** 2) / min(x.shape)

    def predict(x, y, at):
        centred = x - x.mean(axis=0)
        slopes = np.linalg.solve(centred.T @ centred + penalty * np.eye(features), centred.T @ y)
        return y.mean(axis=0) + (at - x.mean(axis=0)) @ slopes

    left_out, at_the_data = adjustment._ridge_regression(x, y)
    expected = [predict(np.delete(x, k, 0), np.delete(y, k, 0), x[k]) for k in range(30)]
    np.testing.assert_allclose(left_out - y / 29, expected, atol=1e-8)
    np.testing.assert_allclose(at_the_data, predict(x, y, 0.0), atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_lopsided_noise_tells_nothing_of_the_parameters(seed):
    """A feature that was built with the parameters in hand once leaked them, and the search collapsed."""
    rng = np.random.default_rng(seed)
    found = adjustment.adjust(rng.normal(size=(200, 4)), [1.0 * (rng.random((200, 300)) < 0.2)], 200)
    assert np.linalg.eigvalsh(found.covariance).min() > 0.5  # chance alone gives about (1 - sqrt(4 / 100))^2


def test_a_divergence_is_the_mean_log_ratio_of_the_densities():
    law = Normal(np.array([1.0, -2.0]), np.array([[0.1, 0.0], [0.3, 0.02]]))
    draws = law.draw(20_000, np.random.default_rng(0))
    ratios = stats.multivariate_normal(law.mean, law.factor @ law.factor.T).logpdf(draws)
    ratios -= stats.norm.logpdf(draws).sum(axis=1)
    assert law.divergence == pytest.approx(ratios.mean(), abs=4 * stats.sem(ratios))


@pytest.mark.parametrize(("signal", "expected"), [(0.5, True), (10.0, False)])
def test_pairs_tell_noise_from_the_parameters_effect(signal, expected):
    rng = np.random.default_rng(0)
    gaps = signal * np.tile(rng.normal(size=(40, 5)), (2, 1)) + rng.normal(size=(80, 5))
    assert is_mostly_noise([gaps], np.arange(80).reshape(2, 40).T) is expected


def test_only_searches_that_arrived_at_the_best_place_confirm_it():
    def attempt(at, log_evidence, sd=0.01, is_resolved=True):
        return Attempt([Normal(np.full(2, at), sd * np.eye(2))], log_evidence, is_resolved, has_ended=True)

    best, rival, poor = attempt(1.0, -10.0), attempt(-1.0, -13.0), attempt(2.0, -60.0)
    search = SearchState([poor, poor, rival, best, attempt(1.0, -30.0, sd=0.5), attempt(1.0, -9.0, 0.02, False)])
    assert [place.log_evidence for place in search.places] == [-10.0, -13.0] and search.arrivals == 1
    assert replace(search, attempts=[*search.attempts, attempt(1.01, -11.0, sd=0.02)]).is_confirmed


def test_a_repeat_that_the_budget_cut_short_confirms_a_place_that_it_had_reached():
    def attempt(sd, has_ended):
        return Attempt([Normal(np.ones(2), sd * np.eye(2))], -10.0, has_ended, has_ended=has_ended)

    assert SearchState([attempt(0.01, True), attempt(0.015, False)]).is_confirmed
    assert not SearchState([attempt(0.01, True), attempt(0.1, False)]).is_confirmed
    assert SearchState([attempt(0.01, False), attempt(0.015, False)]).arrivals == 0


def test_a_shape_that_only_the_data_have_is_not_taken_for_noise():
    residuals = np.random.default_rng(0).normal(size=(101, 200))
    assert adjustment._without_smooth_part(residuals) is residuals
    residuals[-1] += 5 * np.sin(np.arange(200) / 20)
    sizes = np.abs(adjustment._without_smooth_part(residuals)).mean(axis=1)
    assert sizes[-1] == pytest.approx(sizes[:-1].mean(), abs=4 * sizes[:-1].std())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_search_surrounds_the_slopes_on_nearly_collinear_covariates(seed):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(500, 1)) + 0.003 * rng.normal(size=(500, 6))
    observed = design @ rng.normal(size=6) + 0.01 * rng.normal(size=500)
    simulate = nabc.HostSimulator(lambda rng, theta: rng.normal(design @ theta["slopes"], 0.01))
    covariates = {f"x{number}": column for number, column in enumerate(design.T)}
    prior = {"slopes": dist.Normal(np.zeros(6), 30.0)}
    search, draws = searched(nabc.Problem(prior, simulate, observed, covariates=covariates), seed)
    assert search.is_confirmed
    sds = 0.01 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    assert_surrounds(draws["slopes"], np.linalg.lstsq(design, observed)[0], sds)


def test_the_auxiliary_model_holds_the_covariance_between_columns(monkeypatch):
    monkeypatch.setattr(descriptions, "_RIDGE", 0.0)
    rows = np.random.default_rng(0).normal(size=(5, 40, 3)) @ np.array([[2.0, 1, -1], [0, 0.5, 3], [0, 0, 0.1]])
    factors = np.linalg.cholesky([np.cov(table.T, ddof=0) for table in rows])
    expected = [rows.mean(axis=1), np.log(factors[:, range(3), range(3)]), factors[:, [1, 2, 2], [0, 0, 1]]]
    estimates = descriptions._auxiliary_estimates(rows, rows[..., :0], False)
    np.testing.assert_allclose(estimates, np.hstack(expected), atol=1e-9)


def test_searches_go_to_both_tails_of_the_widest_axis_of_a_place_that_is_unlike_the_data():
    place = Attempt([Normal(np.ones(2), np.diag([0.01, 0.8]))], -10.0, True, is_like_the_data=False, has_ended=True)
    starts = [SearchState([place] * count).next_start(-np.ones(2), np.random.default_rng(0)).mean for count in (3, 4)]
    np.testing.assert_allclose(starts, [[1, -2.5], [1, 2.5]])


def test_a_series_counts_up_to_its_first_row_beyond_the_limits():
    rows = np.array([[0.0, 1, 9, 0], [0, 1, 0, np.nan], [-9, 0, 0, 0]])[..., None]
    data = DataSets(np.zeros((3, 0)), rows, np.array([4, 3, 4]), np.zeros((1, 4, 0)), np.zeros(3, int))
    stopped = data.stopped_beyond(np.array([[-2.0], [2.0]]))
    assert stopped.inside.sum(axis=1).tolist() == [3, 3, 1] and stopped.take([2]).horizons.tolist() == [1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_cost_grows_with_the_logarithm_of_the_priors_width(seed):
    rounds = []
    for width in (10.0, 1e4):
        search, draws = searched(linear_problem(width), seed)
        assert search.is_used and search.is_confirmed
        assert_surrounds(draws["slopes"], EXACT_MEANS, EXACT_SDS)
        rounds.append(len(search.attempts[0].path))
    assert rounds[1] < 3 * rounds[0]  # the posterior fills 1e-12 as much of the second prior


@pytest.mark.slow
def test_a_tight_prior_is_left_to_the_networks():
    problem = nabc.Problem({"slopes": dist.Normal(EXACT_MEANS, 5 * EXACT_SDS)}, nabc.HostSimulator(linear), SEEN)
    search, _ = searched(problem)
    assert not search.is_used and len(search.attempts) == 1 and search.simulations < 1000


@pytest.mark.slow
@pytest.mark.parametrize("junk", [np.nan, np.inf, 1e300, 0.0])
def test_most_of_the_prior_may_give_junk(junk):
    def simulate(rng, theta):
        return linear(rng, theta) if np.abs(theta["slopes"]).max() < 8 else np.full(12, junk)

    search, draws = searched(linear_problem(10.0, simulate))  # nine tenths of the prior do
    assert search.is_confirmed
    assert_surrounds(draws["slopes"], EXACT_MEANS, EXACT_SDS)


@pytest.mark.slow
def test_discrete_and_dependent_priors():
    prior = {"count": dist.DiscreteUniform(1, 2000), "rate": lambda theta: dist.Uniform(0.0, 1.0 * theta["count"])}
    simulate = nabc.HostSimulator(lambda rng, theta: rng.normal([theta["count"], theta["rate"]], [2.0, 0.1]))
    search, draws = searched(nabc.Problem(prior, simulate, np.array([700.0, 30.0])))
    assert search.is_confirmed and draws["count"].dtype.kind == "i"
    assert_surrounds(np.column_stack([draws["count"], draws["rate"]]), [700, 30], np.array([2.0, 0.1]))


@pytest.mark.slow
def test_a_fit_under_a_vague_prior_resumes_within_its_search_and_meets_the_exact_posterior(tmp_path):
    calls = []

    def interrupted(rng, theta):
        calls.append(None)
        if len(calls) == 300:
            raise KeyboardInterrupt
        return linear(rng, theta)

    problem = linear_problem(simulate=interrupted)
    assert nabc.indirect(0, problem, simulations=5000, checkpoint=tmp_path / "run.npz").stop_reason == "interrupted"
    result = nabc.indirect(0, problem, simulations=5000, checkpoint=tmp_path / "run.npz")
    draws = result.samples["slopes"]
    np.testing.assert_array_equal(draws, nabc.indirect(0, problem, simulations=5000).samples["slopes"])
    assert np.all(np.abs(draws.mean(axis=0) - EXACT_MEANS) < 0.3 * EXACT_SDS)
    np.testing.assert_allclose(draws.std(axis=0), EXACT_SDS, rtol=0.15)
    assert nabc.diagnose(result).ok and "reached the best place" in " ".join(result.summary().split())
    result.save(tmp_path / "run.nc")
    widths = nabc.plots.search(nabc.load(tmp_path / "run.nc")).lines[0].get_ydata()
    assert widths[-1] < 1e-3 < 0.1 < widths[0]


@pytest.mark.slow
def test_a_search_that_is_cut_short_is_named_and_goes_on_with_a_larger_budget(tmp_path):
    problem = linear_problem(1e6)
    result = nabc.indirect(0, problem, simulations=900, checkpoint=tmp_path / "run.npz")
    failed = {verdict.name: verdict for verdict in nabc.diagnose(result).failed}
    assert "had not yet closed in" in failed["search"].message and "fit" not in failed
    assert "the search for the posterior needs more simulations" in " ".join(result.summary().split())
    assert "About 4,000 in all" in failed["search"].advice
    result = nabc.indirect(0, problem, simulations=8000, checkpoint=tmp_path / "run.npz")
    assert nabc.diagnose(result).ok
    assert np.all(np.abs(result.samples["slopes"].mean(axis=0) - EXACT_MEANS) < 0.3 * EXACT_SDS)


@pytest.mark.slow
def test_two_far_modes_are_kept_and_weighed():
    """The second mode has a quarter of the mass, since the statistic is three times as steep there."""

    def simulate(rng, theta):
        return rng.normal([max(theta["t"], -3 * theta["t"]), *theta["others"]], 0.5)

    prior = {"t": dist.Uniform(-100.0, 100.0), "others": dist.Normal(np.zeros(2), 300.0)}
    result = nabc.indirect(0, nabc.Problem(prior, nabc.HostSimulator(simulate), np.array([30.0, 5.0, -7.0])))
    draws = result.samples["t"]
    assert "search" in result.info and np.mean(draws < 0) == pytest.approx(0.25, abs=0.08)
    assert np.mean(draws[draws > 0]) == pytest.approx(30, abs=0.2)


def test_a_place_that_is_unlike_the_data_needs_more_searches_and_an_unfinished_one_is_no_rival():
    place = Attempt([Normal(np.ones(2), 0.01 * np.eye(2))], -10.0, True, is_like_the_data=False, has_ended=True)
    assert [SearchState([place] * count).is_confirmed for count in (3, 4)] == [False, True]
    unfinished = Attempt([Normal(-np.ones(2), 0.3 * np.eye(2))], -11.0)
    assert len(SearchState([place, unfinished]).places) == 1


def test_simulations_are_like_the_data_if_they_surround_them():
    gaps = np.random.default_rng(0).normal(size=(100, 10))
    assert are_like_the_data([gaps, gaps + 1]) and not are_like_the_data([gaps, gaps + 9 * (np.arange(10) < 3)])


@pytest.mark.slow
def test_a_misfit_under_a_wide_prior_names_both_its_possible_causes():
    simulate = nabc.HostSimulator(lambda rng, theta: rng.normal(theta["means"][np.array([0, 0, 1])], 0.1))
    problem = nabc.Problem({"means": dist.Normal(np.zeros(2), 100.0)}, simulate, np.array([1.0, 4.0, 7.0]))
    failed = {verdict.name: verdict.message for verdict in nabc.diagnose(nabc.indirect(0, problem)).failed}
    assert "Either the model cannot give these data" in failed["search"] and len(failed) > 1


def levels_of_groups(width):
    """Six groups of 12 values, about levels from 20 to 30."""
    levels = np.linspace(20, 30, 6)
    observed = np.random.default_rng(0).normal(np.repeat(levels, 12))
    prior = {"level": nabc.PerGroup(dist.Normal(25.0, width)), "sd": dist.HalfNormal(width / 3)}
    simulate = nabc.HostSimulator(lambda rng, theta, size: rng.normal(theta["level"], theta["sd"], size))
    return nabc.Problem(prior, simulate, observed, groups=np.repeat(np.arange(6), 12))


@pytest.mark.slow
def test_the_search_for_groups_surrounds_them_all():
    search, draws = searched(levels_of_groups(1000.0))
    assert search.is_used and len(search.attempts) >= 4 and set(draws[GROUP]) == set(range(6))
    low, high = np.quantile(draws["level"], [0.02, 0.98])
    assert -20 < low < 20 and 30 < high < 70 and np.median(draws["sd"]) < 5


@pytest.mark.slow
def test_groups_under_a_tight_prior_take_one_round_of_it():
    search, _ = searched(levels_of_groups(4.0))
    assert not search.is_used and search.simulations < 100


@pytest.mark.slow
def test_failures_that_the_search_left_behind_are_no_warning():
    def simulate(rng, theta):
        return linear(rng, theta) if np.abs(theta["slopes"]).max() < 12 else np.full(12, np.nan)

    result = nabc.indirect(0, linear_problem(10.0, simulate), simulations=4000)
    assert result.non_finite > 50 and nabc.diagnose(result).ok and "do it no harm" in " ".join(result.summary().split())
    assert np.all(np.abs(result.samples["slopes"].mean(axis=0) - EXACT_MEANS) < 0.3 * EXACT_SDS)


@pytest.mark.parametrize(("failing", "expected"), [(8.0, True), (3.5, False)])
def test_failures_in_a_fits_region_are_harmless_only_well_beyond_its_posterior(failing, expected):
    training = {"theta": {"a": np.array([0.0, failing, 1.0])}, "values": np.array([[0.0], [np.nan], [np.nan]])}
    fit = SimpleNamespace(inside=np.array([0, 1]))
    sampled = SimpleNamespace(theta={"a": np.random.default_rng(0).normal(size=4000)})
    assert _failures_are_far(training, fit, {"values": np.zeros((5, 1))}, sampled) is expected
    assert not _failures_are_far(training, fit, {"values": np.full((5, 1), np.nan)}, sampled)

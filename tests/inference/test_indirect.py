"""`indirect` against exact posteriors. Most problems have one parameter and one statistic, and so share programs."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from problems import WAITS, on_host
from scipy import stats

import nabc_jax as nabc
from experiments import answers
from nabc_jax.sequential.sources.simulator import SimulatorSource

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The posterior .* piles")]
SEEN = 1.3
EXACT = stats.norm(SEEN * 4 / 4.25, np.sqrt(1 / 4.25))


def level(rng, theta):
    return theta["mu"] + 0.5 * rng.normal()


def normal_problem(simulate=level, observed=SEEN):
    return nabc.Problem({"mu": stats.norm(0, 2)}, nabc.HostSimulator(simulate), observed)


@cache
def fitted(key=0):
    return nabc.indirect(key, normal_problem(), simulations=2000)


def checks(result):
    return {verdict.name: verdict for verdict in nabc.diagnose(result)}


@pytest.mark.parametrize("key", range(4))
def test_a_conjugate_posterior_and_its_evidence(key):
    """A regression on 2,000 simulations errs by about 0.05 sd in the mean. The bounds are four times that."""
    result = fitted(key)
    draws = result.samples["mu"]
    assert abs(draws.mean() - EXACT.mean()) < 0.2 * EXACT.std() and result.info["error"]["mean"]["mu"] < 0.125
    assert abs(draws.std() / EXACT.std() - 1) < 0.14
    assert (
        abs(result.log_evidence - stats.norm.logpdf(SEEN, 0, np.sqrt(4.25))) < 0.2 and result.log_evidence_error < 0.1
    )
    assert len(np.unique(draws)) > 0.99 * len(draws) == 3960 and result.ess < len(draws)
    assert nabc.diagnose(result).ok and {"emulator", "fit", "sampling"} <= set(checks(result))


def test_the_saved_emulator_is_differentiable_and_serves_another_prior(tmp_path):
    fitted().save(tmp_path / "run.nc")
    emulator, mu = nabc.load(tmp_path / "run.nc").emulator, np.linspace(0.6, 1.9, 5)
    np.testing.assert_array_equal(emulator.log_likelihood({"mu": mu}), fitted().emulator.log_likelihood({"mu": mu}))
    np.testing.assert_allclose(emulator.log_likelihood({"mu": mu}), stats.norm.logpdf(SEEN, mu, 0.5), atol=0.2)
    np.testing.assert_allclose(emulator.mean({"mu": mu})[:, 0], mu, atol=0.1)
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: emulator.log_likelihood({"mu": x}))))(mu)
    np.testing.assert_allclose(slopes, (SEEN - mu) / 0.25, atol=0.6)

    def model(centre):
        numpyro.factor("data", emulator.log_likelihood({"mu": numpyro.sample("mu", dist.Normal(centre, 0.5))}))

    sampler = MCMC(NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False, jit_model_args=True)
    sampler.run(jax.random.key(0), 0.5)
    assert sampler.get_samples()["mu"].mean() == pytest.approx(0.9, abs=0.07) and emulator.covers(sampler.get_samples())
    sampler.run(jax.random.key(0), 30.0)
    with pytest.warns(nabc.NabcWarning, match="edge of the region"):
        assert not emulator.covers(sampler.get_samples())
    with pytest.warns(nabc.NabcWarning, match="outside the region"):
        emulator.log_likelihood({"mu": 30.0})


def test_no_simulation_is_lost_and_the_budget_is_never_exceeded(tmp_path):
    calls, disk, path = [], ["full"], tmp_path / "run.npz"

    def simulate(rng, theta):
        calls.append(theta)
        if len(calls) > 600 and disk:
            raise OSError("the disk is gone")
        return level(rng, theta)

    problem = normal_problem(simulate)
    with pytest.raises(nabc.SimulatorError, match="the disk is gone") as caught:
        nabc.indirect(0, problem, simulations=2000, checkpoint=path)
    assert not caught.value.result.calibrated and caught.value.result.simulations > 600 - 16  # the trial calls
    disk.clear()
    resumed = nabc.indirect(0, problem, simulations=2000, checkpoint=path)
    np.testing.assert_array_equal(resumed.samples["mu"], fitted().samples["mu"])
    assert resumed.simulations < len(calls) <= 2000
    assert 2950 < nabc.indirect(0, problem, simulations=3000, checkpoint=path).simulations < len(calls) <= 3000


@pytest.mark.filterwarnings("ignore:.*counted as failed")
@pytest.mark.parametrize(("name", "budget"), [("rare counts", 10_000), ("unequal modes", 4000), ("failing", 4000)])
@pytest.mark.parametrize("key", range(2))
def test_awkward_likelihoods(name, budget, key):
    """Rare counts need the default budget to meet these bounds: the manual gives their error below it."""
    case = answers.CASES[name]()
    result = nabc.indirect(key, case.problem, simulations=budget)
    means, sds = answers.misses(result, case.exact)
    assert np.abs(means).max() < 0.3 and np.abs(sds).max() < 0.15


def test_a_tests_statistic_and_a_discrete_parameter():
    def simulate(rng, theta, size):
        return rng.exponential(theta["tenths"] / 10, size)

    problem = nabc.Problem({"tenths": stats.randint(1, 31)}, nabc.HostSimulator(simulate), WAITS, on_host().summaries)
    draws, tenths = nabc.indirect(0, problem, simulations=3000, workers=2).samples["tenths"], np.arange(1, 31)
    mean, sd = answers.on_grid(tenths, stats.gamma.pdf(WAITS.sum(), len(WAITS), scale=tenths / 10))
    assert draws.dtype.kind == "i" and abs(draws.mean() - mean) < 0.3 * sd and abs(draws.std() / sd - 1) < 0.15


def pair(rng, theta):
    return theta["mu"] + 0.5 * rng.normal(size=2)


def test_a_misfit_is_laid_at_the_models_door():
    with pytest.warns(nabc.NabcWarning, match="The model cannot give these data"):
        found = checks(nabc.indirect(0, normal_problem(pair, [-2.0, 3.0]), simulations=2000))
    assert found["emulator"].passed and not found["fit"].passed


def test_a_wrong_emulator_is_found_out_by_fresh_simulations(monkeypatch):
    """The simulator shifts once the final emulator is fitted, which is how a wrong emulator looks to the check."""
    shift, queue_check = [0.0], SimulatorSource.queue_check
    monkeypatch.setattr(SimulatorSource, "queue_check", lambda *given: (shift.append(0.8), queue_check(*given))[1])
    problem = normal_problem(lambda rng, theta: level(rng, theta) + shift[-1])
    with pytest.warns(nabc.NabcWarning, match="not good enough yet.*'mu' is off by about 1.*more simulations"):
        assert not checks(nabc.indirect(0, problem, simulations=2000))["emulator"].passed


def test_too_small_a_budget_is_refused():
    with pytest.raises(nabc.InputError, match="50 simulations are too few.*at least"):
        nabc.indirect(0, normal_problem(), simulations=50)


def test_learnt_statistics_make_up_for_what_the_users_own_lose():
    """The median of uniform values says little of their upper end, and the greatest says all."""
    observed = np.random.default_rng(0).uniform(0, 2, 40)
    summaries = {"median": nabc.Statistics(np.median), "rest": nabc.Learned("independent")}
    simulate = nabc.HostSimulator(lambda rng, theta: rng.uniform(0, theta["top"], 40))
    problem, exact = (
        nabc.Problem({"top": stats.uniform(0.1, 9)}, simulate, observed, summaries),
        stats.pareto(39, 0, observed.max()),
    )
    result = nabc.indirect(0, problem, simulations=6000)
    assert abs(result.samples["top"].mean() - exact.mean()) < 0.3 * exact.std()
    assert result.samples["top"].std() == pytest.approx(exact.std(), rel=0.25)
    assert "Your own statistics were not enough" in checks(result)["learned"].message
    with pytest.raises(nabc.InputError, match="Learned.*needs nabc.indirect"):
        nabc.smc(0, problem)


def stored(low, high):
    rng = np.random.default_rng(0)
    mu = rng.uniform(low, high, 3000)
    x = np.where(np.arange(3000) % 50, mu + 0.5 * rng.normal(size=3000), np.nan)
    table = nabc.Table({"mu": mu}, {"unused": 0 * x, "x": x})
    return nabc.Problem({"mu": stats.norm(0, 2)}, table, {"x": SEEN})


@pytest.mark.filterwarnings("ignore:60 of 3,000 simulations")
def test_a_table_whose_rows_are_not_from_the_prior():
    result = nabc.indirect(0, stored(-2, 6))
    assert abs(result.samples["mu"].mean() - EXACT.mean()) < 0.15 * EXACT.std()
    assert result.samples["mu"].std() == pytest.approx(EXACT.std(), rel=0.1)
    assert (result.simulations, result.non_finite) == (3000, 60) and checks(result)["table"].passed
    with pytest.warns(nabc.NabcWarning) as seen:
        nabc.indirect(0, stored(-2, 0.8))
    assert any("does not surround the data" in str(warning.message) for warning in seen)


def test_model_probabilities_are_the_exact_ones():
    narrow = nabc.Problem({"mu": stats.norm(0, 0.3)}, nabc.HostSimulator(level), SEEN)
    found = nabc.compare(0, {"wide": normal_problem(), "narrow": narrow}, simulations=3000)
    evidence = stats.norm.pdf(SEEN, 0, np.sqrt([4.25, 0.34]))
    assert found.probabilities["wide"] == pytest.approx(evidence[0] / evidence.sum(), abs=0.05)
    # Data from each model's posterior go to the narrow one if they lie within this distance of 0.
    cut, rng = np.sqrt(np.log(4.25 / 0.34) / (1 / 0.34 - 1 / 4.25)), np.random.default_rng(0)
    for name, prior in (("wide", 4.0), ("narrow", 0.09)):
        variance = 1 / (1 / prior + 4)
        within = np.mean(np.abs(rng.normal(4 * variance * SEEN, np.sqrt(variance + 0.25), 100_000)) < cut)
        exact = within if name == "narrow" else 1 - within
        assert found.accuracy[name] == pytest.approx(exact, abs=4 * np.sqrt(exact * (1 - exact) / 100))
    assert found.results["narrow"].info["comparison"]["probabilities"] == found.probabilities
    with pytest.raises(nabc.InputError, match="different observed statistics"):
        nabc.compare(0, {"a": narrow, "b": normal_problem(observed=2.0)})


def test_stored_tables_are_compared_like_simulators():
    rng, problems = np.random.default_rng(0), {}
    for name, noise in (("tight", 0.5), ("loose", 3.0)):
        mu = rng.uniform(-8, 8, 4000)
        table = nabc.Table({"mu": mu}, {"x": mu + noise * rng.normal(size=4000)})
        problems[name] = nabc.Problem({"mu": stats.norm(0, 2)}, table, {"x": SEEN})
    evidence = stats.norm.pdf(SEEN, 0, np.sqrt([4.25, 13]))
    assert nabc.compare(0, problems).probabilities["tight"] == pytest.approx(evidence[0] / evidence.sum(), abs=0.05)


def test_dask_gives_the_same_draws():
    from distributed import Client, LocalCluster

    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster) as client:
        result = nabc.indirect(0, normal_problem(), simulations=2000, executor=client)
    np.testing.assert_array_equal(result.samples["mu"], fitted().samples["mu"])


def test_features_are_the_same_in_numpy_and_jax_and_mean_what_they_say():
    noise = np.random.default_rng(0).normal(size=(3001, 2))
    series, learned = noise[1:] + np.array([0.5, 0.0]) * noise[:-1], nabc.Learned("series")
    features = learned.values(series)
    for ours, traced in zip(
        jax.tree.leaves(features), jax.tree.leaves(jax.jit(learned.values)(jnp.asarray(series))), strict=True
    ):
        np.testing.assert_allclose(ours, traced, atol=2e-3)
    np.testing.assert_allclose(
        np.tanh(features["partial autocorrelation"][:2]), [[0.4, 0], [-0.19, 0]], atol=4 / 3000**0.5
    )


def test_a_statistic_with_a_large_offset_keeps_its_information():
    def simulate(rng, theta):
        return [2_459_000 + theta["mu"] + 0.005 * rng.normal(), theta["mu"] + 0.1 * rng.normal()]

    problem = nabc.Problem({"mu": stats.norm(0, 0.1)}, nabc.HostSimulator(simulate), [2_459_000.065, -0.05])
    result = nabc.indirect(1, problem, simulations=2000)
    assert result.samples["mu"].mean() == pytest.approx(0.0645, abs=0.25 * 0.005)
    assert result.samples["mu"].std() == pytest.approx(0.005, rel=0.15)


@pytest.mark.filterwarnings("ignore::nabc_jax.NabcWarning")
def test_a_constant_statistic_is_compared_as_a_mass_and_other_data_are_refused():
    def model(rate, seen=SEEN):
        return normal_problem(lambda rng, theta: [2000 + level(rng, theta), rng.poisson(rate) / 100], [2000 + seen, 0])

    found = nabc.compare(2, {"never": model(0.0), "sometimes": model(1.0)}, simulations=1500)
    assert found.probabilities["never"] == pytest.approx(1 / (1 + np.exp(-1)), abs=0.08)
    with pytest.raises(nabc.InputError, match="different observed"):
        nabc.compare(0, {"a": model(1.0), "b": model(1.0, SEEN + 0.1)})


@pytest.mark.filterwarnings("ignore::nabc_jax.NabcWarning")
def test_the_simulator_is_not_called_far_out_in_the_priors_tail():
    called = []

    def simulate(rng, theta):
        called.append(theta["sd"])
        return theta["sd"] * rng.normal()

    nabc.indirect(3, nabc.Problem({"sd": dist.HalfNormal(0.5)}, nabc.HostSimulator(simulate), 0.1), simulations=3000)
    assert max(called) < 8 * 0.5

"""`simulate`, the files of a `Table`, and `reuse`: earlier simulations serve other priors, data and summaries."""

from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import nabc_jax as nabc

pytestmark = pytest.mark.filterwarnings("ignore::nabc_jax.NabcWarning")
PRIOR = {"mu": stats.norm(0, 2), "sd": dist.Delta(1.0)}
SEEN = np.array([1.9, 0.4, 1.2, 2.1, 0.9])
MEAN = nabc.Statistics(np.mean)


def sample(rng, theta):
    return rng.normal(theta["mu"], theta["sd"], len(SEEN))


@cache
def problem():
    return nabc.Problem(PRIOR, nabc.HostSimulator(sample), SEEN, MEAN)


def assert_conjugate(result, observed, prior_sd):
    variance = 1 / (len(observed) + prior_sd**-2)
    draws = result.samples["mu"]
    assert draws.mean() == pytest.approx(variance * observed.sum(), abs=0.25 * variance**0.5)
    assert draws.std() == pytest.approx(variance**0.5, rel=0.15)


def test_a_table_holds_the_prior_and_the_whole_output_and_survives_its_file(tmp_path):
    table = nabc.simulate(0, problem(), simulations=501)
    assert table.data.shape == (501, 5) and stats.kstest(table.theta["mu"] / 2, "norm").pvalue > 1e-3
    assert stats.kstest(np.ravel(table.data - table.theta["mu"][:, None]), "norm").pvalue > 1e-3
    table.save(tmp_path / "table.npz")
    loaded = nabc.Table.load(tmp_path / "table.npz")
    jax.tree.map(np.testing.assert_array_equal, (loaded.theta, loaded.data), (table.theta, table.data))


def test_a_checkpoint_of_simulate_grows_and_repeats_no_call(tmp_path):
    calls = []
    counted = nabc.Problem(PRIOR, nabc.HostSimulator(lambda rng, t: (calls.append(0), sample(rng, t))[1]), SEEN, MEAN)
    nabc.simulate(0, counted, simulations=300, checkpoint=tmp_path / "run.npz")
    before = len(calls)
    grown = nabc.simulate(0, counted, simulations=350, checkpoint=tmp_path / "run.npz")
    assert 50 <= len(calls) - before < 50 + 16
    np.testing.assert_array_equal(grown.data, nabc.simulate(0, problem(), simulations=350).data)
    np.testing.assert_array_equal(nabc.Table.load(tmp_path / "run.npz").data, grown.data)


def test_given_parameters_are_taken_in_turn_and_the_others_come_from_the_prior():
    prior = {"mu": dist.Normal(0.0, 2.0), "shift": lambda theta: dist.Normal(theta["mu"], 0.1)}
    exact = nabc.Problem(prior, lambda key, theta: theta["shift"] + 0 * jax.random.normal(key, (2,)), SEEN[:2])
    table = nabc.simulate(1, exact, simulations=400, at={"mu": [5.0, -5.0, 0.0]})
    np.testing.assert_array_equal(table.theta["mu"], np.resize([5.0, -5.0, 0.0], 400))
    np.testing.assert_array_equal(table.data[:, 0], table.theta["shift"])
    assert stats.kstest((table.theta["shift"] - table.theta["mu"]) / 0.1, "norm").pvalue > 1e-3


def test_outputs_keep_their_columns_their_lengths_and_their_failures(tmp_path):
    def events(rng, theta):
        if theta["mu"] > 2:
            return None
        count = 1 + int(theta["mu"] > 0)
        return pd.DataFrame({"size": np.full(count, theta["mu"]), "kind": np.arange(count)})

    observed = pd.DataFrame({"kind": [0, 1], "size": [0.5, 0.7]})
    made = nabc.simulate(
        2, nabc.Problem(PRIOR, nabc.HostSimulator(events), observed, nabc.Learned("independent")), simulations=60
    )
    made.save(tmp_path / "table.npz")
    table = nabc.Table.load(tmp_path / "table.npz")
    assert (table.theta["mu"] > 2).any()
    for number, mu in enumerate(table.theta["mu"]):
        expected = [np.nan] * 2 if mu > 2 else [mu] * (1 + (mu > 0))
        np.testing.assert_allclose(table.row(number)["size"], expected, rtol=1e-6)


@pytest.mark.slow
def test_a_checkpoint_serves_a_narrower_prior_corrected_data_and_other_summaries(tmp_path):
    first = nabc.indirect(0, problem(), simulations=2000, checkpoint=tmp_path / "run.npz")
    table = nabc.Table.load(tmp_path / "run.npz")
    assert len(table) == first.simulations and table.data.shape[1:] == SEEN.shape
    calls = []
    simulator = nabc.HostSimulator(lambda rng, theta: (calls.append(theta["mu"]), sample(rng, theta))[1])
    corrected = SEEN - np.eye(5)[0]
    other = nabc.Problem(PRIOR | {"mu": stats.norm(0, 0.7)}, simulator, corrected, nabc.Statistics(np.sum))
    result = nabc.indirect(0, other, simulations=120, reuse=table)
    assert_conjugate(result, corrected, 0.7)
    assert len(calls) <= 120 and result.info["reused"] == len(table)

    at_the_posterior = nabc.simulate(3, other, simulations=100, at=result)
    np.testing.assert_allclose(at_the_posterior.theta["mu"], result.samples["mu"][:100])
    with pytest.raises(nabc.InputError, match="fixes 'sd'"):
        nabc.indirect(0, nabc.Problem(PRIOR | {"sd": dist.Delta(2.0)}, simulator, SEEN, MEAN), reuse=table)


@pytest.mark.slow
def test_a_results_likelihood_serves_nearby_data_and_knows_its_region(tmp_path):
    nabc.indirect(4, problem(), simulations=2000).save(tmp_path / "run.nc")
    likelihood = nabc.load(tmp_path / "run.nc").likelihood
    mu = np.linspace(0.8, 1.8, 5)
    np.testing.assert_allclose(likelihood.log_prob({"mu": mu}, 1.4), stats.norm.logpdf(1.4, mu, 5**-0.5), atol=0.2)
    near = nabc.indirect(0, nabc.Problem(PRIOR, likelihood, SEEN + 0.1, MEAN))
    assert_conjugate(near, SEEN + 0.1, 2.0)
    far = nabc.indirect(0, nabc.Problem(PRIOR, likelihood, SEEN - 7, MEAN))
    assert nabc.diagnose(near).ok and not nabc.diagnose(far).ok


def test_a_checkpoint_resumes_only_with_the_table_that_it_reused(tmp_path):
    calls = []

    def fragile(rng, theta):
        calls.append(0)
        if len(calls) == 30:
            raise OSError("the disk is gone")
        return sample(rng, theta)

    breaking = nabc.Problem(PRIOR, nabc.HostSimulator(fragile), SEEN, MEAN)
    first, second = (nabc.simulate(key, problem(), simulations=300) for key in (0, 1))
    options = {"simulations": 400, "checkpoint": tmp_path / "run.npz"}
    with pytest.raises(nabc.SimulatorError):
        nabc.indirect(0, breaking, reuse=first, **options)
    for other in (second, None):
        with pytest.raises(nabc.InputError, match="differs in its reuse"):
            nabc.indirect(0, breaking, reuse=other, **options)

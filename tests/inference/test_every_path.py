"""A simulator, a `Table` and a `Likelihood` get the same checks of their arguments and fits, and the same signals."""

import os
import signal
from functools import cache

import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from scipy import special, stats

import nabc_jax as nabc
from nabc_jax.sequential.posteriors import single

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::nabc_jax.NabcWarning")]
QUARTILES = nabc.Statistics(lambda y: np.quantile(y, [0.25, 0.5, 0.75]))
SIMULATOR = nabc.HostSimulator(lambda rng, theta: rng.normal(theta["level"], 1, 30))
NARROW = {"level": stats.uniform(0, 2)}


def observed(level):
    return level + stats.norm.ppf((np.arange(30) + 0.5) / 30)


def failed_checks(result):
    return [verdict.name for verdict in nabc.diagnose(result).failed]


@cache
def likelihood():
    return nabc.learn(0, nabc.Problem(NARROW, SIMULATOR, observed(1), QUARTILES), simulations=1000)


@pytest.mark.parametrize(
    "junk", [{"density": "x"}, {"workers": -3}, {"executor": "x"}, {"checkpoint": "no/such/run.npz"}]
)
def test_a_likelihood_refuses_the_arguments_that_a_simulator_does(junk):
    for source in (SIMULATOR, likelihood()):
        with pytest.raises(nabc.InputError):
            nabc.indirect(0, nabc.Problem(NARROW, source, observed(1), QUARTILES), **junk)


def test_a_likelihood_names_the_arguments_that_it_cannot_use(tmp_path):
    problem = nabc.Problem(NARROW, likelihood(), observed(1), QUARTILES)
    result = nabc.indirect(0, problem, draws=200, checkpoint=tmp_path / "run.npz", optimizer=optax.sgd(0.1))
    assert "no use for optimizer" in " ".join(result.warnings) and "no checkpoint was written" in result.summary()


@pytest.mark.parametrize("robust", [False, True])
def test_a_prior_beyond_a_likelihoods_simulations_fails_its_range(robust):
    problem = nabc.Problem({"level": stats.uniform(-5, 15)}, likelihood(), observed(3), QUARTILES)
    assert "range" in failed_checks(nabc.indirect(0, problem, simulations=1000, draws=200, robust=robust))


def test_draws_that_cannot_be_trusted_fail_the_check_sampling(monkeypatch):
    """No chains can meet this bound on R-hat."""
    settings = single.SamplerSettings
    monkeypatch.setattr(
        single, "SamplerSettings", lambda draws, **_: settings(draws, max_evaluations=50_000, max_r_hat=0.0)
    )
    result = nabc.indirect(0, nabc.Problem(NARROW, likelihood(), observed(1), QUARTILES))
    assert failed_checks(result) == ["sampling"]


def test_a_sigterm_after_the_last_simulation_returns_and_the_checkpoint_finishes(tmp_path, monkeypatch):
    problem = nabc.Problem(NARROW, SIMULATOR, observed(1), QUARTILES)
    options = {"simulations": 600, "draws": 200, "checkpoint": tmp_path / "run.npz"}
    with monkeypatch.context() as patched:
        sample = single.sample
        patched.setattr(single, "sample", lambda *given: (os.kill(os.getpid(), signal.SIGTERM), sample(*given))[1])
        stopped = nabc.indirect(0, problem, **options)
    finished = nabc.indirect(0, problem, **options)
    assert (stopped.stop_reason, finished.stop_reason) == ("interrupted", "completed")
    assert stopped.simulations == finished.simulations and not stopped.calibrated


def test_a_checkpoint_that_changes_what_is_learnt_says_so(tmp_path):
    simulator = nabc.HostSimulator(lambda rng, theta: rng.normal(theta["level"], 1, 61))
    problem = nabc.Problem(NARROW, simulator, np.resize(observed(1), 61))
    options = {"simulations": 1000, "draws": 200, "checkpoint": tmp_path / "run.npz"}
    nabc.indirect(0, problem, **options)
    result = nabc.indirect(0, problem, robust=True, **options)
    assert any("run.npz holds the simulations' statistics" in warning for warning in result.warnings)
    with pytest.raises(nabc.InputError, match="differs in its summaries"):
        nabc.indirect(0, nabc.Problem(NARROW, simulator, problem.observed, nabc.Learned("series")), **options)


def test_a_lumpy_statistic_is_smoothed_alike_in_every_model():
    """The sum of log factorials takes few values under one model, and many under the other."""
    counts = np.repeat([0, 1, 2, 3, 4], [22, 16, 8, 3, 1])
    n, total = len(counts), counts.sum()
    log_poisson = special.gammaln(total + 1) - (total + 1) * np.log(n + 1) - special.gammaln(counts + 1).sum()
    exact = special.expit(log_poisson - special.betaln(n + 1, total + 1))
    sufficient = nabc.Statistics(lambda x: np.array([x.sum(), special.gammaln(x + 1).sum()]))
    poisson = nabc.HostSimulator(lambda rng, theta: rng.poisson(theta["rate"], n))
    geometric = nabc.HostSimulator(lambda rng, theta: rng.geometric(theta["p"], n) - 1)
    problems = {
        "poisson": nabc.Problem({"rate": dist.Exponential(1.0)}, poisson, counts, sufficient),
        "geometric": nabc.Problem({"p": dist.Uniform(0.0, 1.0)}, geometric, counts, sufficient),
    }
    assert nabc.compare(0, problems, draws=500).probabilities["poisson"] == pytest.approx(exact, abs=0.1)

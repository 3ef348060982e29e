"""Latent values meet their exact answers and keep their simulator's books, from every source of simulations."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import nabc_jax as nabc
from experiments.smoothing import gaussian

pytestmark = pytest.mark.filterwarnings("ignore:.*(more simulations|is about|piles against):nabc_jax.NabcWarning")
SERIES = nabc.Learned("series")
PRIOR = {"level": dist.Uniform(-2.0, 2.0)}


def wandering(key, theta, size, start=None):
    """An autoregression of sd 1 about a level, seen through noise of sd 1."""
    first, steps, noise = jax.random.split(key, 3)
    last = start["state"] - theta["level"] if start else jax.random.normal(first)
    state = jax.lax.scan(lambda x, z: (0.8 * x + 0.6 * z,) * 2, last, jax.random.normal(steps, (size,)))[1]
    state += theta["level"]
    return {"y": state + jax.random.normal(noise, (size,)), "state": state, "peak": state.max()}


def assert_smoothed(draws, levels, data, name="state"):
    """Against a Kalman smoother at each draw's own level, so that an error in the level does not count."""
    covariance = 0.8 ** np.abs(np.subtract.outer(*[np.arange(len(data))] * 2))
    exact = gaussian(
        np.outer(levels, np.ones(len(data))), np.tile(covariance, (len(levels), 1, 1)), 0 * levels + 1, data
    )
    is_open = exact.variances[name][0] > 0
    scores = (draws - exact.means[name])[:, is_open] / np.sqrt(exact.variances[name][:, is_open])
    assert np.sqrt(np.mean(scores.mean(axis=0) ** 2)) < 0.2
    assert scores.std() == pytest.approx(1, abs=0.1)


def series(seed, size):
    return np.array(wandering(jax.random.key(seed), {"level": 0.5}, size)["y"], float)


def test_a_dated_series_with_gaps_and_its_file(tmp_path):
    data = series(0, 30)
    data[[5, 14, 15, 16]] = np.nan
    weeks = pd.date_range("2024-01-07", periods=30, freq="W")
    given = pd.Series(data, weeks, name="y").drop(weeks[5])[::-1]
    problem = nabc.Problem(PRIOR, wandering, given, SERIES, latent=["state", "peak"])
    result = nabc.indirect(0, problem, simulations=2000, draws=1000)
    paths = result.latent_as_fitted
    assert_smoothed(paths["state"], result.samples["level"], data)
    assert_smoothed(paths["y"], result.samples["level"], data, "y")
    np.testing.assert_allclose(paths["peak"], paths["state"].max(axis=1), atol=1e-4)
    np.testing.assert_array_equal(result.latent["state"], np.delete(paths["state"], 5, axis=1)[:, ::-1])
    np.testing.assert_array_equal(result.latent["y"][:, given.notna()], np.tile(given.dropna(), (1000, 1)))
    (check,) = (check for check in nabc.diagnose(result) if check.name == "latent")
    assert check.passed and result.info["latent"]["coverage"] == pytest.approx(0.9, abs=0.03)

    result.save(tmp_path / "run.nc")
    loaded = nabc.load(tmp_path / "run.nc")
    jax.tree.map(np.testing.assert_array_equal, loaded.latent, result.latent)
    ahead = nabc.predict(1, problem, loaded, rewind=2, ahead=5, latent=True)
    assert list(ahead) == ["y", "state", "peak"] and ahead["peak"].shape == (1000,)
    assert ahead["state"].columns.equals(pd.date_range(weeks[-2], periods=5, freq="W"))
    level = result.samples["level"]
    means = np.mean(level[:, None] + 0.8 ** np.arange(1, 6) * (paths["state"][:, -3] - level)[:, None], axis=0)
    np.testing.assert_allclose(ahead["state"].mean(), means, atol=4 / 1000**0.5)
    steps = ahead["state"].iloc[:, 0] - level - 0.8 * (paths["state"][:, -3] - level)  # each from its own draw
    assert abs(np.corrcoef(steps, paths["state"][:, -3])[0, 1]) < 4 / 1000**0.5


def test_a_saved_likelihood_smooths_groups_of_other_lengths_with_other_gaps(tmp_path):
    layout = nabc.Problem(PRIOR, wandering, {"y": series(0, 20)}, SERIES, latent=["state", "peak"])
    nabc.learn(0, layout, simulations=3000).save(tmp_path / "learnt.npz")
    likelihood = nabc.load(tmp_path / "learnt.npz")
    parts = [series(1, 12), series(2, 20)]
    parts[1][6:9] = np.nan
    order = np.argsort(np.r_[np.arange(12), np.arange(20)], kind="stable")  # the groups' rows alternate
    labels, data = np.repeat(["a", "b"], [12, 20])[order], np.concatenate(parts)[order]
    prior = {"level": nabc.PerGroup(dist.Uniform(-1.5, 1.5))}
    result = nabc.indirect(0, nabc.Problem(prior, likelihood, data, groups=labels, latent=["state", "peak"]), draws=600)
    for group, label in enumerate("ab"):
        state = result.latent["state"][:, labels == label]
        assert_smoothed(state, result.samples["level"][:, group], parts[group])
        np.testing.assert_allclose(result.latent["peak"][:, group], state.max(axis=1), atol=1e-4)

    with_simulator = nabc.Problem(prior, wandering, data, SERIES, groups=labels, latent=["state", "peak"])
    still = nabc.predict(0, with_simulator, result, rewind=3, ahead=2, do={"level": 0.0}, latent=True)
    before = np.stack([result.latent["state"][:, labels == label][:, -4].mean() for label in "ab"])
    np.testing.assert_allclose(still["state"].mean(axis=0), np.outer(before, [0.8, 0.64]).ravel(), atol=0.12)
    with pytest.raises(nabc.InputError, match="learnt without the latent entry 'speed'"):
        nabc.Problem(PRIOR, likelihood, parts[0], latent="speed")
    with pytest.raises(nabc.InputError, match="has a Likelihood"):
        nabc.predict(0, nabc.Problem(prior, likelihood, data, groups=labels, latent="state"), result, rewind=1)


def test_independent_rows_from_a_table_that_was_made_elsewhere():
    rng = np.random.default_rng(0)
    share = rng.random(1500)
    is_ill = rng.random((1500, 25)) < share[:, None]
    table = nabc.Table({"share": share}, {"titre": rng.normal(2 * is_ill), "ill": is_ill, "count": is_ill.sum(axis=1)})
    titres = rng.normal(2 * (rng.random(25) < 0.4))
    problem = nabc.Problem(
        {"share": stats.uniform(0, 1)}, table, titres, nabc.Learned("independent"), latent=["ill", "count"]
    )
    result = nabc.indirect(0, problem, draws=2000)
    odds = (result.samples["share"] / (1 - result.samples["share"]))[:, None] * np.exp(2 * titres - 2)
    assert result.latent["ill"].dtype == bool
    np.testing.assert_allclose(result.latent["ill"].mean(axis=0), np.mean(odds / (1 + odds), axis=0), atol=0.06)
    np.testing.assert_array_equal(result.latent["count"], result.latent["ill"].sum(axis=1))


def test_a_path_that_follows_from_the_parameters_has_no_noise_in_a_fit_of_statistics():
    hours = np.arange(1.0, 7.0)

    def simulate(key, theta):
        level = 10 * jnp.exp(-theta["rate"] * hours)
        return {"y": level + 0.5 * jax.random.normal(key, (6,)), "level": level, "half life": np.log(2) / theta["rate"]}

    data = np.array(simulate(jax.random.key(0), {"rate": 0.3})["y"])
    problem = nabc.Problem({"rate": dist.Uniform(0.1, 1.0)}, simulate, data, latent=["level", "half life"])
    result = nabc.indirect(0, problem, simulations=1000, draws=500)
    rate = result.samples["rate"].astype(float)
    np.testing.assert_allclose(result.latent["level"], 10 * np.exp(-np.outer(rate, hours)), rtol=1e-3)
    np.testing.assert_allclose(result.latent["half life"], np.log(2) / rate, rtol=1e-3)


def outbreak(rng, theta, size, start=None):
    susceptible, infected = (start["susceptible"], start["infected"]) if start else (197, 3)
    rows = []
    for _ in range(size):
        infections = rng.binomial(susceptible, -np.expm1(-theta["contacts"] * infected / 200))
        susceptible, infected = susceptible - infections, infected + infections - rng.binomial(infected, 0.3)
        rows.append((rng.binomial(infections, 0.5), susceptible, infected, 200 - susceptible - infected))
    return dict(zip(("cases", "susceptible", "infected", "removed"), np.transpose(rows), strict=True))


def test_an_outbreak_keeps_its_books_on_workers_and_from_a_checkpoint(tmp_path):
    cases = outbreak(np.random.default_rng(1), {"contacts": 0.8}, 20)["cases"]
    names = ["susceptible", "infected", "removed"]
    prior, simulator = {"contacts": stats.uniform(0.3, 1.2)}, nabc.HostSimulator(outbreak)
    problem = nabc.Problem(prior, simulator, cases, SERIES, latent=names)
    with ThreadPoolExecutor(2) as pool:
        result = nabc.indirect(0, problem, simulations=1000, draws=500, checkpoint=tmp_path / "run.npz", executor=pool)
    susceptible, infected, removed = (result.latent[name] for name in names)
    infections, recoveries = -np.diff(susceptible, prepend=197), np.diff(removed, prepend=0)
    infected_before = np.insert(infected[:, :-1], 0, 3, axis=1)
    assert susceptible.dtype.kind == "i" and susceptible.min() >= 0 and np.all(susceptible + infected + removed == 200)
    assert np.all((infections >= cases) & (recoveries >= 0) & (recoveries <= infected_before))
    assert not infections[infected_before == 0].any()

    again = nabc.indirect(0, problem, simulations=1000, draws=500, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(again.latent["infected"], infected)
    table = nabc.Table.load(tmp_path / "run.npz")
    assert sorted(table.data) == ["cases", *sorted(names)] and len(table) == result.simulations
    reused = nabc.indirect(1, problem, simulations=200, draws=500, reuse=table)
    np.testing.assert_allclose(
        reused.latent["infected"].mean(axis=0), infected.mean(axis=0), atol=infected.std(0).max() / 2
    )

    usual, closed = (nabc.predict(1, problem, result, rewind=12, do=do, latent=True) for do in (None, {"contacts": 0}))
    assert usual["cases"].shape == (1000, 12) and not closed["cases"].any()
    assert np.all(closed["susceptible"][:, :1] >= usual["susceptible"])  # which holds only if their draws are paired
    np.testing.assert_array_equal(np.sort(closed["susceptible"][:500, 0]), np.sort(susceptible[:, 7]))

    too_many = nabc.Problem(prior, result.likelihood, np.r_[cases[:-3], 90, 90, 90], latent=names)
    with pytest.warns(nabc.NabcWarning):
        failed = nabc.diagnose(nabc.indirect(0, too_many, draws=100)).failed
    assert any(check.name == "latent" and "no latent path was found" in check.message for check in failed)


def test_latent_values_that_are_not_finite_do_not_cost_the_posterior():
    def simulate(rng, theta):
        waits = rng.exponential(theta["scale"], 5)
        return {"y": waits, "first long one": np.argmax(waits > 3) if waits.max() > 3 else np.nan}

    problem = nabc.Problem(
        {"scale": stats.uniform(1, 2)}, nabc.HostSimulator(simulate), np.ones(5), latent="first long one"
    )
    with pytest.warns(nabc.NabcWarning) as told:
        result = nabc.indirect(0, problem, simulations=600, draws=200)
    assert any("use one such as -1" in str(x.message) for x in told)
    assert not result.latent and result.calibrated and len(result.samples["scale"]) == 200

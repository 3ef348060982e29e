"""Covariates, groups, one training for many data sets, and predictions: on a linear model, whose answers are exact."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import nabc_jax as nabc

pytestmark = pytest.mark.filterwarnings("ignore::nabc_jax.NabcWarning")
PRIOR = {"level": dist.Normal(0.0, 1.0), "slope": dist.Normal(0.0, 1.0)}
POOLED = {
    "mean": dist.Normal(0.0, 0.6),
    "slope": dist.Normal(0.0, 1.0),
    "level": nabc.PerGroup(lambda t: dist.Normal(t["mean"], 0.7)),
}


def simulate(rng, theta, covariates):
    known = theta["level"] + theta["slope"] * covariates["dose"] + (covariates["arm"] == "new")
    return known + rng.normal(size=len(covariates))


def visits(count, seed, people=1):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"dose": rng.uniform(-1, 1, count), "arm": rng.choice(["old", "new"], count)})
    table["person"] = [
        f"p{k}" for k in rng.permutation(np.r_[0, 1 + np.arange(count - 1) % max(people - 1, 1)]) % people
    ]
    table["y"] = simulate(rng, {"level": table["person"].map(lambda x: 0.4 * int(x[1:]) - 0.5), "slope": 0.6}, table)
    return table


def problem_of(table, prior=PRIOR, simulator=None, **more):
    simulator = simulator or nabc.HostSimulator(simulate)
    return nabc.Problem(
        prior, simulator, table["y"], nabc.Learned("independent"), covariates=table[["dose", "arm"]], **more
    )


def exact(table, pooled=False):
    """The posterior means and sds of each level, and last of the slope."""
    marks = pd.get_dummies(table["person"])[table["person"].unique()].to_numpy(float)
    design, prior = np.column_stack([marks, table["dose"]]), np.eye(marks.shape[1] + 1)
    prior[:-1, :-1] = 0.49 * prior[:-1, :-1] + 0.36 if pooled else 1.0
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T @ design)
    return covariance @ design.T @ (table["y"] - (table["arm"] == "new")), np.sqrt(np.diag(covariance))


def assert_exact(result, table, pooled=False):
    """The bounds are about four times the error of these budgets, as the scoreboard measures it."""
    (means, sds), draws = exact(table, pooled), np.column_stack([result.samples["level"], result.samples["slope"]])
    assert np.abs((draws.mean(axis=0) - means) / sds).max() < 0.5 and np.abs(draws.std(axis=0) / sds - 1).max() < 0.2


@cache
def likelihood():
    return nabc.learn(7, problem_of(visits(40, 0)), simulations=3000)


@pytest.mark.slow
def test_groups_of_any_size_are_pooled_and_predicted(tmp_path):
    table = visits(61, 1, people=5)
    problem = problem_of(table, POOLED, groups=table["person"])
    nabc.indirect(8, problem, simulations=2500, draws=1000, workers=2).save(tmp_path / "run.nc")
    result, people = nabc.load(tmp_path / "run.nc"), list(table["person"].unique())
    assert_exact(result, table, pooled=True)
    assert nabc.diagnose(result).ok and list(result.to_dataframe())[2:] == [f"level[{x}]" for x in people]
    levels = result.samples["level"][:, table["person"].map(people.index)]
    means = levels + np.outer(result.samples["slope"], table["dose"]) + (table["arm"] == "new").to_numpy()
    assert np.std(result.log_likelihood - stats.norm.logpdf(table["y"], means)) < 0.1
    again = nabc.predict(0, problem, result, covariates=table[["dose", "arm"]].assign(arm="old"))
    sds = np.sqrt(means.var(axis=0) + 1)
    assert np.all(np.abs(again.mean() - means.mean(axis=0) + (table["arm"] == "new")) < 4.5 * sds / 1000**0.5)
    new = nabc.predict(1, problem, result, covariates=pd.DataFrame({"dose": [0.0], "arm": ["old"]}), groups="unseen")
    sd = np.sqrt(result.samples["mean"].var() + 1.49)
    assert abs(new[0].mean() - result.samples["mean"].mean()) < 4 * sd / 1000**0.5
    assert new[0].std() == pytest.approx(sd, rel=4 / 2000**0.5)


@pytest.mark.slow
def test_a_saved_likelihood_fits_other_lengths_and_groups_with_no_simulator(tmp_path):
    likelihood().save(tmp_path / "learnt.npz")
    loaded = nabc.load(tmp_path / "learnt.npz")
    assert loaded.error_for(160) == pytest.approx(2 * loaded.error) and 0 < loaded.error < 0.3
    for key, count in enumerate((12, 55)):
        result = nabc.indirect(key, problem_of(table := visits(count, 2), simulator=loaded), draws=1000)
        assert_exact(result, table)
        assert nabc.diagnose(result).ok
    table = visits(61, 3, people=5)
    assert_exact(nabc.indirect(2, problem_of(table, POOLED, loaded, groups=table["person"]), draws=1000), table, True)


@pytest.mark.slow
def test_it_fails_a_check_outside_what_it_was_trained_on():
    table = visits(12, 2)
    result = nabc.indirect(
        0, problem_of(table.assign(dose=3 * table["dose"]), PRIOR | {"level": dist.Normal(0.0, 9.0)}, likelihood())
    )
    (verdict,) = [verdict for verdict in nabc.diagnose(result) if verdict.name == "range"]
    assert not verdict.passed and "prior of 'level'" in verdict.message and "'dose'" in verdict.message
    with pytest.raises(nabc.InputError, match="'arm' is 'other' in row 0"):
        problem_of(table.assign(arm="other"), simulator=likelihood())


@pytest.mark.slow
def test_it_is_a_numpyro_distribution_whose_parameters_may_differ_by_row():
    table, levels = visits(30, 4), np.linspace(-1, 1, 30)
    table["y"] += levels
    means = levels + 0.6 * table["dose"].to_numpy() + (table["arm"] == "new").to_numpy()

    def law(shift):
        return likelihood().distribution({"level": levels + shift, "slope": 0.6}, table[["dose", "arm"]])

    def log_prob(shift):
        return law(shift).log_prob(table["y"].to_numpy())

    assert np.std(jax.jit(log_prob)(0.0) - stats.norm.logpdf(table["y"], means)) < 0.1
    assert np.std(jax.jit(jax.jacfwd(log_prob))(0.0) - (table["y"] - means)) < 0.2
    draws = jax.jit(lambda key: law(0.0).sample(key, (60,)))(jax.random.key(0))
    assert draws.shape == (60, 30) and stats.kstest(np.ravel(draws - means), "norm").pvalue > 1e-3
    mixed = jax.jit(lambda y: dist.Mixture(dist.Categorical(jnp.array([0.3, 0.7])), [law(0.0), law(1.0)]).log_prob(y))
    expected = np.log(0.3 * stats.norm.pdf(table["y"], means) + 0.7 * stats.norm.pdf(table["y"], means + 1))
    assert np.std(mixed(table["y"].to_numpy()) - expected) < 0.1


@pytest.mark.slow
def test_a_statistic_that_the_model_cannot_match_is_set_aside():
    simulator = nabc.HostSimulator(lambda rng, theta: theta["mu"] + 0.5 * rng.normal(size=4))
    result = nabc.indirect(
        9, nabc.Problem({"mu": stats.norm(0, 2)}, simulator, [1.0, 9.0, 1.4, 0.6]), simulations=2000, robust=True
    )
    np.testing.assert_array_equal(result.outliers > 0.5, [0, 1, 0, 0])
    assert result.samples["mu"].mean() == pytest.approx(12 / 12.25, abs=0.3 * 12.25**-0.5)
    assert nabc.diagnose(result).ok and "'data[1]'" in result.summary()
    derived = result.derive(twice=lambda theta: 2 * theta["mu"], same=lambda twice: twice / 2)
    np.testing.assert_allclose(derived.samples["same"], result.samples["mu"])
    assert derived.statistics()["twice"]["sd"] == pytest.approx(2 * result.statistics()["mu"]["sd"])


TABLE = visits(12, 0, people=3)
BAD = {
    "Row 2 has no group": lambda: problem_of(TABLE, POOLED, groups=TABLE["person"].mask(TABLE.index == 2)),
    "one label for each of the 12 rows": lambda: problem_of(TABLE, POOLED, groups=["a", "b"]),
    "needs groups=": lambda: problem_of(TABLE, POOLED),
    "5 rows of covariates for 12": lambda: nabc.Problem(
        PRIOR, nabc.HostSimulator(simulate), TABLE["y"], covariates=TABLE[["dose"]][:5]
    ),
    "'dose' has no value in row 3": lambda: problem_of(TABLE.assign(dose=TABLE["dose"].mask(TABLE.index == 3))),
    "takes covariates, and the problem has none": lambda: nabc.Problem(PRIOR, nabc.HostSimulator(simulate), TABLE["y"]),
    "'mean' is a parameter of the population": lambda: problem_of(
        TABLE, POOLED, lambda key, theta, covariates: theta["mean"] + covariates["dose"], groups=TABLE["person"]
    ),
    "group 'p0', which has 1 row": lambda: nabc.Problem(
        POOLED,
        lambda key, theta, size: jax.random.normal(key, (size,)),
        TABLE["y"].to_numpy(),
        nabc.Statistics(lambda x: jnp.log(x.std())),
        groups=TABLE["person"],
    ),
    "make it a PerGroup too": lambda: problem_of(
        TABLE, POOLED | {"x": lambda t: dist.Normal(t["level"])}, groups=TABLE["person"]
    ),
    "nabc.indirect alone": lambda: nabc.smc(0, problem_of(TABLE, POOLED, groups=TABLE["person"])),
    "optimizer must be an optax": lambda: nabc.learn(0, problem_of(TABLE), optimizer="adam"),
    "reuse must be a Table": lambda: nabc.indirect(0, problem_of(TABLE), reuse="run.npz"),
    "at has the parameter 'height'": lambda: nabc.simulate(0, problem_of(TABLE), simulations=5, at={"height": 1.0}),
    "density must be a ConditionalDensity": lambda: nabc.indirect(0, problem_of(TABLE), density="flow"),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_input_is_refused_with_its_cause(cause):
    with pytest.raises(nabc.InputError, match=cause):
        BAD[cause]()


def test_an_outcome_in_words_is_not_left_out_in_silence():
    simulator = nabc.HostSimulator(lambda rng, theta: {"y": rng.normal(size=12), "arm": rng.choice(["old", "new"], 12)})
    target = nabc.Problem(PRIOR, simulator, TABLE[["y", "arm"]], nabc.Learned("independent")).row_target()
    assert target.layout.columns == ["y", "arm"] and not target.notes
    assert "The column 'arm': fitted as 0 for" in target.remarks[0]


@pytest.mark.slow
def test_groups_that_share_every_parameter_give_the_pooled_answer_from_reused_simulations():
    table = visits(30, 5, people=4)
    problem = problem_of(table, groups=table["person"])
    stored = nabc.simulate(0, problem, simulations=2000)
    assert stored.covariates["dose"].shape == (2000, 10) and {len(stored.row(k)) for k in range(50)} == {1, 9, 10}
    result = nabc.indirect(1, problem, simulations=500, draws=1000, reuse=stored)
    assert_exact(result, table.assign(person="all"))
    assert result.info["reused"] == 2000 and result.simulations <= 500
    with pytest.raises(nabc.InputError, match="other covariates"):
        nabc.indirect(1, problem_of(table.assign(dose=table["dose"] / 2), groups=table["person"]), reuse=stored)

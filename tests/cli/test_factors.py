"""Several factors, and numpyro models as priors, on the command line."""

import io
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nabc_jax.cli.assignments import choose_prior
from nabc_jax.models.model import Model

SIMULATOR = """
import numpy as np, numpyro, numpyro.distributions as dist
import nabc_jax as nabc

summaries = nabc.Learned("independent")

@nabc.HostSimulator
def simulate(rng, theta, size):
    return rng.normal(theta["level"], 0.5, size)
"""
PLAIN = 'prior = {"level": dist.Normal(0.0, 1.2)}'
PLATES = """
def prior():
    with numpyro.plate("site", 2):
        of_site = numpyro.sample("of_site", dist.Normal(0.0, 1.0))
    with numpyro.plate("person", 6):
        numpyro.sample("level", dist.Normal(of_site[np.repeat([0, 1], 3)], 0.5))
"""
BY_WEIGHT = """
def of_person(theta, covariates):
    return dist.Normal(theta["of_site"] + covariates["weight"], 0.5)

prior = {"of_site": nabc.PerGroup(dist.Normal(), by="site"), "level": nabc.PerGroup(of_person, by="person")}
"""
NESTED = "--prior of_site=pergroup(normal(0,1),site) --prior level=pergroup(normal(of_site,0.5),person)"
SUM = "--prior a=normal(0,1) --prior b=normal(0,1) --prior level=pergroup(normal(a+b,1))"


@pytest.fixture
def scores(nabc):
    frame = pd.DataFrame({"site": np.repeat(["N", "S"], 12), "person": np.repeat(list("abcdef"), 4)})
    frame["y"] = np.random.default_rng(0).normal(np.repeat([1.2, 0.6, 0.9, -0.8, -0.2, -1.1], 4), 0.5)
    frame.to_csv("scores.csv", index=False)
    for name, prior in {"plain": PLAIN, "plates": PLATES, "by_weight": BY_WEIGHT}.items():
        Path(f"{name}.py").write_text(SIMULATOR + prior)
    return frame


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"plain.py scores.csv --group person {NESTED}", "'of_site' differs by 'site', and --group names only person"),
        (f"plain.py scores.csv --group site,person {SUM}", "needs plain numbers such as 2.5 or 1e-3, not 'a+b,1'"),
        ("plain.py scores.csv --group site --prior level=pergroup(normal(m,1)) --prior m=normal(level,1)", "a circle"),
        ("plates.py scores.csv --column y", "a plate for the column 'site', so name that with --group"),
        ("plain.py scores.csv --group site,ward", "no column 'ward'"),
        ("plain.py scores.csv --group site,site", "as the group and again as the group"),
        ("plates.py scores.csv --group site,person --set level=1", "is a numpyro model: change it there"),
    ],
)
def test_mistakes_are_named(nabc, scores, line, cause):
    nabc(f"fit {line}").assert_refused(cause)


def test_priors_may_be_given_in_any_order():
    texts = ["level=pergroup(normal(m,1))", "m=pergroup(normal(0,t),site)", "t=halfnormal(1)"]
    model = Model("flat", {"level": None}, print, dict, dict)
    for order in permutations(texts):
        assert list(choose_prior(order, [], model, None)[0]) == ["t", "m", "level"]


@pytest.mark.parametrize("model", ["plates.py", "by_weight.py --design weights.csv"])
def test_one_group_is_simulated_with_no_values_of_the_population(nabc, scores, model):
    pd.DataFrame({"weight": np.ones(200)}).to_csv("weights.csv", index=False)
    made = pd.read_csv(io.StringIO(nabc(f"simulate {model} --set level=5 --size 200").out))
    assert stats.kstest((made.value - 5) / 0.5, "norm").pvalue > 1e-3


@pytest.mark.slow
def test_both_ways_to_write_a_nested_prior_give_the_exact_posterior_and_predict_from_it(nabc, scores):
    at_site = np.repeat(np.eye(2), 3, axis=0)
    loadings = np.block([[np.eye(2), np.zeros((2, 6))], [at_site, 0.5 * np.eye(6)]])
    covariance = np.linalg.inv(np.linalg.inv(loadings @ loadings.T) + np.diag([0] * 2 + [16] * 6))
    means = covariance @ np.r_[0, 0, 4 * scores.groupby("person").y.sum()]
    labels = ["of_site[N]", "of_site[S]", *(f"level[{person}]" for person in "abcdef")]

    nabc("learn plain.py scores.csv --group site,person --simulations 3000 --out learnt.npz")
    Path("new.csv").write_text("person,site\na,N\nz,S\n")
    for model, prior in (("plain.py", NESTED), ("plates.py", "")):
        line = f"fit {model} scores.csv --group site,person --likelihood learnt.npz {prior}"
        found = nabc(f"{line} --draws 1000 --out run.nc --json").json["parameters"]
        for label, mean, sd in zip(labels, means, np.diag(covariance) ** 0.5, strict=True):
            assert found[label]["mean"] == pytest.approx(mean, abs=0.5 * sd)
            assert found[label]["sd"] == pytest.approx(sd, rel=0.25)

        made = pd.read_csv(io.StringIO(nabc(f"predict {model} scores.csv run.nc --new new.csv").out))
        assert list(made) == ["draw", "row", "site", "person", "y"]
        assert made.groupby("person").y.mean().tolist() == pytest.approx([means[2], means[1]], abs=0.2)
    Path("rival.py").write_text(SIMULATOR + 'prior = {"level": nabc.PerGroup(dist.Normal(), by="person")}')
    nabc("predict plain.py scores.csv run.nc").assert_refused("'level' is per group in only one of them")
    assert "has draws of 'of_site', which the problem lacks" in nabc("predict rival.py scores.csv run.nc --draws 9").err
    ahead = pd.read_csv(io.StringIO(nabc("predict plates.py scores.csv run.nc --ahead 1 --do level=3").out))
    assert (ahead.site + ahead.person)[:6].tolist() == ["Na", "Nb", "Nc", "Sd", "Se", "Sf"]
    assert ahead.y.mean() == pytest.approx(3, abs=4 * 0.5 / len(ahead) ** 0.5)

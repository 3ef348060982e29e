from pathlib import Path

import numpy as np
import pytest

SIMULATE = "simulate influenza --size 7 --seed 1 --out flu.csv"


def test_a_fit_recovers_the_reporting_rate_of_simulated_data(nabc):
    assert nabc(f"{SIMULATE} --set reporting=0.3").status == 0
    rows = np.genfromtxt("flu.csv", delimiter=",", names=True)
    assert rows.dtype.names == ("year", "week", "ili_cases", "infections") and len(rows) == 7 * 52
    assert [tuple(rows[k])[:2] for k in (0, 25, 26, -1)] == [(2000, 27), (2000, 52), (2001, 1), (2007, 26)]
    fixed = "--set R0=3.5 --set immunity_years=10 --prior reporting=uniform(0.28,0.33)"
    outcome = nabc(f"fit influenza flu.csv {fixed} --sampler rejection --draws 20 --max-simulations 2000 --json")
    fit, reporting = outcome.json, outcome.json["parameters"]["reporting"]
    assert (outcome.status, fit["n_observed"], fit["stop_reason"]) == (0, 7, "completed")
    assert [test["n"] for test in fit["tests"].values() if test["kind"] == "Mean"] in (
        [4, 3, 3, 3, 4, 3],
        [3, 4, 3, 3, 3, 4],
    )
    assert abs(reporting["mean"] - 0.3) < 5 * reporting["sd"] < 0.035  # the prior's sd is 0.014
    assert any("overlap" in warning for warning in fit["warnings"])


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("year,week,ili_cases,infections\n2000,1,2,3\n2000,1,4,5\n", "", "duplicate"),
        ("year,week,ili_cases,infections\n2000,1,-2,3\n2000,2,4,5\n", "", "negative"),
        ("year,week,ili_cases,infections\n2000,1,2,3\n2000,2,4,5\n", "", "at least 7 whole seasons"),
        ("year,week,ili_cases\n2000,1,2\n", "", "--table attack_rates=FILE"),
        ("week,ili_cases,infections\n1,2,3\n", "", "'year' and 'week'"),
        ("year,week,infections\n2000,1,2\n", "", "no column 'ili_cases'"),
        ("year,week,ili_cases,attack_rate\n2000,1,2,0.1\n2000,2,2,0.2\n", "", "two attack rates"),
        ("year,population,birth_rate\n2000,5,0\n2002,5,0\n", "--table demography=flu.csv", "one row for each year"),
        ("year,attack_rate\n2000,0.1\n", "--table rates=flu.csv", "not 'rates'"),
    ],
)
def test_bad_files_get_a_plain_error(nabc, text, options, cause):
    Path("flu.csv").write_text(text)
    nabc(f"fit influenza flu.csv {options}").assert_refused(cause)


def test_the_ends_of_a_range_can_be_set(nabc):
    assert nabc(f"{SIMULATE} --set reporting=0").status == 0
    rows = np.genfromtxt("flu.csv", delimiter=",", names=True)
    assert rows["ili_cases"].sum() == 0 < rows["infections"].sum()
    nabc(f"{SIMULATE} --set reporting=1.01").assert_refused("between 0 and 1")

from dataclasses import replace

import numpy as np
import pytest
from made_up import result_of
from scipy import stats

from nabc_jax import InputError


def test_statistics_follow_the_weights():
    x, law = np.linspace(0.01, 40, 4000), stats.gamma(9)
    found = result_of({"x": x}, law.pdf(x)).statistics(0.9)["x"]
    assert found.pop("map") == pytest.approx(8, abs=0.05 * law.std())
    wanted = {"mean": 9, "sd": 3, "lower": law.ppf(0.05), "upper": law.ppf(0.95)}
    assert found == pytest.approx(wanted, abs=0.01)


def test_the_summary_gives_the_median_and_leaves_out_constant_entries():
    rng = np.random.default_rng(0)
    matrices = np.where(np.eye(2, dtype=bool), 1.0, rng.normal(size=(4000, 1, 1)))
    skewed = stats.lognorm(1.0).ppf((np.arange(4000) + 0.5) / 4000)
    result = result_of({"x": skewed, "matrix": matrices}, info={"fixed": ["matrix"]})
    heading, *rows = (line.split() for line in result.summary().split("\n\n")[0].splitlines())
    assert [row[0] for row in rows] == ["x", "matrix[0,1]", "matrix[1,0]"]
    assert float(rows[0][heading.index("median")]) == 1.0


def test_the_mode_of_a_funnel_is_given_within_its_interval():
    rng = np.random.default_rng(0)
    scale = rng.lognormal(0.0, 1.0, 4000)
    result = result_of({"scale": scale, "effects": scale[:, None] * rng.normal(size=(4000, 6))})
    found = result.statistics()["scale"]
    assert found["lower"] <= found["map"] <= found["upper"]
    at_bound = result_of({"x": rng.exponential(size=4000)}, bounds={"x": (np.array(0.0), np.array(np.inf))})
    assert at_bound.map["x"] < at_bound.statistics()["x"]["lower"] == at_bound.statistics()["x"]["map"]


def test_vectors_discrete_parameters_and_bounds():
    rng = np.random.default_rng(0)
    particles = {"k": rng.poisson(2.5, 4000), "v": np.c_[rng.exponential(size=4000), rng.normal(9, 1, 4000)]}
    result = result_of(particles, bounds={"v": (np.array([0, -np.inf]), np.array(np.inf))})
    assert list(result.statistics()) == ["k", "v[0]", "v[1]"]
    assert result.map["k"] == 2
    assert result.map["v"] == pytest.approx([0, 9], abs=0.5)
    with pytest.raises(InputError, match="level"):
        result.statistics(95)


def test_the_summary_says_what_matters_and_names_stay_text():
    draws = {"<script>\x1b": 1e8 + np.random.default_rng(0).normal(size=400)}
    info = {"r_hat": {"<script>\x1b": np.array(1.234)}}
    result = result_of(draws, calibrated=False, stop_reason="stalled", warnings=("Look <b>",), info=info)
    text = result.summary()
    for part in ("NOT CALIBRATED", "stalled", "12.5%", "1.234", "Warning: Look <b>", r"<script>\x1b"):
        assert part in text
    assert f"{next(iter(draws.values())).mean():.2f}" in text
    assert "KL divergence" not in text
    assert repr(text) == str(text)
    assert "&lt;script&gt;" in result._repr_html_()
    assert "<b>" not in result._repr_html_()


@pytest.mark.parametrize("count", [0, 1])
def test_too_few_draws_give_nan(count):
    result = result_of({"x": np.full(count, 0.5)})
    assert np.isnan(result.statistics()["x"]["sd"])
    assert ("No draws" in result.summary()) == (count == 0)
    assert f"0 is exact): {result.tests['rate'].calibration.kl:.3g}" in result.summary()


def checked(**passed):
    return {"checks": [{"name": name, "passed": ok, "message": "", "advice": ""} for name, ok in passed.items()]}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "check its assumptions too"),
        ({"info": checked(emulator=True, fit=True)}, "Every check passed"),
        ({"info": checked(emulator=False, fit=False)}, "needs more simulations"),
        ({"info": checked(emulator=True, fit=False)}, "cannot give data like yours"),
        ({"info": checked(normality=False)}, "checks that failed: normality"),
        ({"info": checked(fit=True), "warnings": ("Look.",)}, "gave a warning"),
        ({"stop_reason": "interrupted"}, "with care: the run was interrupted"),
        ({"calibrated": False}, "do not use these numbers"),
    ],
)
def test_the_estimates_come_first_and_then_whether_to_trust_them(changes, words):
    result = result_of({"x": np.linspace(0, 1, 50)}, **changes)
    estimates, sentence, *_ = result.summary().split("\n\n")
    assert estimates.splitlines()[1].split()[:2] == ["x", "0.500"] and words in sentence
    assert words in result._repr_html_().split("</table>")[1].split("</p>")[0]


def test_statistics_have_no_table_of_tests_and_a_comparison_is_shown():
    result, names = result_of({"x": np.linspace(0, 1, 50)}), ("<a>", "b")
    shares = dict(zip(names, (0.25, 0.75), strict=True))
    comparison = {"model": "<a>", "probabilities": shares, "errors": shares, "accuracy": shares, "warnings": ["<i>"]}
    tests = {"s": replace(result.tests["rate"], kind="Statistics", calibration=None)}
    result = replace(result, tests=tests, acceptance_rate=np.nan, info={"comparison": comparison})
    text, page = result.summary(), result._repr_html_()
    assert "accept" not in text and "tolerances" not in text
    assert [line.split()[:2] for line in text.splitlines()[-2:]] == [["b", "0.750"], ["<a>", "0.250"]]
    assert "&lt;i&gt;" in page and "0.750" in page and "<a>" not in page


@pytest.mark.parametrize(("error", "words"), [(0.1, "Every check passed"), (0.4, "own error is large")])
def test_a_rough_fit_is_not_called_sound(error, words):
    info = {"checks": [{"name": "fit", "passed": True}], "error": {"mean": {"x": error}, "sd": {"x": 0.05}}}
    assert words in result_of({"x": np.arange(50.0)}, info=info).summary()

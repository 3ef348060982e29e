import numpy as np
import pytest
from made_up import result_of
from numpy_runs import SQUARE, box, curved, run_of
from scipy import stats

import nabc_jax as nabc
from nabc_jax import plots
from nabc_jax.diagnostics import PredictiveCheck, RankCheck, link_function, normality_p_value
from nabc_jax.plots.style import new_figure

NAME = r"_$\broken{$"


def drawn(plot, *arguments):
    ax = new_figure().subplots()
    assert plot(*arguments, ax=ax) is ax
    ax.figure.draw_without_rendering()
    return ax


def test_pairs_hold_the_weights_and_traces_the_chains():
    k, j = np.array([0, 0, 1, 1]), np.array([0, 1, 2, 2])
    result = result_of({NAME: k, "j": j}, np.array([1.0, 2, 3, 4]), info={"chains": 2})
    mass = drawn(plots.pair, result, NAME, "j").collections[0].get_array().filled(0)
    np.testing.assert_allclose(mass, [[0.1, 0], [0.2, 0], [0, 0.7]])
    assert [line.get_ydata().tolist() for line in drawn(plots.trace, result, "j").lines] == [[0, 1], [2, 2]]


def test_qq_and_p_values_show_the_chosen_column():
    result = run_of(box(a=(-1, 1)), lambda theta: {NAME: theta["a"]})
    test = result.tests[NAME]
    points = drawn(plots.qq, result, f"{NAME}[1]").lines[-1].get_data()
    np.testing.assert_allclose(
        points, [stats.norm.ppf((np.arange(1, 61) - 0.375) / 60.25), np.sort(test.observed[:, 1])]
    )
    curve = drawn(plots.p_values, result, f"{NAME}[1]").lines[1].get_xdata()
    np.testing.assert_allclose(curve[1:-1], np.sort(normality_p_value(test.examples[..., 1])))
    assert drawn(plots.level_sets, link_function(result)).get_legend().get_texts()[0].get_text() == NAME


def test_level_sets_are_drawn_where_the_true_link_is_at_equality():
    ax = drawn(plots.level_sets, link_function(run_of(SQUARE, curved)), "b")
    for name, contour in zip(("first", "second"), ax.collections, strict=True):
        b, a = contour.get_paths()[0].vertices.T
        assert len(a) > 10 and np.abs(curved({"a": a, "b": b})[name]).max() < 0.08


def test_ranks_have_a_binomial_band_and_predictions_mark_the_data():
    x = np.random.default_rng(0).random(300)
    band, bars = drawn(plots.ranks, RankCheck({NAME: x}, 300, 0)).patches
    assert bars.get_data().values.sum() == 300
    assert (band.get_y(), band.get_y() + band.get_height()) == stats.binom.interval(0.99, 300, 1 / 12)
    assert drawn(plots.predictive, PredictiveCheck({NAME: 2.0}, {NAME: x})).collections[0].get_segments()[0][0, 0] == 2


def test_what_is_missing_is_refused():
    empty = result_of({"x": np.zeros(0)}, tests={})
    for plot, cause in ((plots.trace, "no draws"), (plots.qq, "nothing of this kind")):
        with pytest.raises(nabc.InputError, match=cause):
            plot(empty)

"""What a checkpoint takes for the same problem, and the cause that it gives when it refuses another."""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from problems import WAITS, host_exponential, rate_problem
from release import cases_2, cases_2_series, cases_3

import nabc_jax as nabc
from nabc_jax.estimators.statistics import features
from nabc_jax.runs.checkpoint import is_checkpoint_of, stored_identity, stored_sampler, stored_version

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::nabc_jax.NabcWarning")]
COVARIATES = cases_3.COVARIATES


def problem(name, **changes):
    return nabc.Problem(**cases_3.arguments(name) | changes)


def opened(problem, path, calls=17):
    """The simulations that a run of `indirect` holds, once its simulator has stopped it after a few calls."""
    with cases_3.CALLS.counted(calls), pytest.raises(nabc.SimulatorError) as raised:
        nabc.indirect(0, problem, simulations=cases_3.BUDGET, checkpoint=path)
    return raised.value.result.simulations


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoints")
    for name in ("rows", "groups", "series", "statistics"):
        assert opened(cases_3.problem(name), folder / f"{name}.npz", 61) > 20
    return folder


def changed(values, row, value):
    values = values.copy()
    values[row] = value
    return values


def shifted(rng, theta):
    return cases_3.series(rng, theta) + 0.01


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("series", {"observed": np.nextafter(cases_3.OBSERVED["series"], 9)}, "observed data"),
        ("series", {"observed": changed(cases_3.OBSERVED["series"], 3, np.nan)}, "observed data"),
        ("rows", {"covariates": COVARIATES | {"dose": COVARIATES["dose"] + 1e-9}}, "covariates"),
        ("rows", {"covariates": COVARIATES | {"site": changed(COVARIATES["site"], 0, "west")}}, "covariates"),
        ("rows", {"covariates": COVARIATES | {"day": COVARIATES["day"] + np.timedelta64(1, "D")}}, "covariates"),
        ("groups", {"groups": changed(cases_3.GROUPS, 2, "elm")}, "groups"),
        ("series", {"summaries": nabc.Learned("independent")}, "summaries"),
        ("series", {"summaries": nabc.Learned("series", np.tanh)}, "summaries"),
        ("series", {"summaries": nabc.Statistics()}, "summaries"),
        ("statistics", {"summaries": nabc.Statistics(np.exp)}, "summaries"),
        ("series", {"prior": {"mu": dist.Normal(0.0, 2.1)}}, "prior"),
        ("series", {"simulate": nabc.HostSimulator(shifted)}, "simulator"),
    ],
)
def test_another_problem_is_refused_with_the_right_cause(files, name, changes, cause, tmp_path):
    path = shutil.copy(files / f"{name}.npz", tmp_path)
    with pytest.raises(nabc.InputError, match=f"differs in its {cause};"):
        nabc.indirect(0, problem(name, **changes), simulations=cases_3.BUDGET, checkpoint=path)


def test_a_simulator_that_changed_only_in_its_later_rows_is_refused(tmp_path):
    def long_series(step):
        def simulate(rng, theta):
            cases_3.CALLS.note(theta["mu"])
            return theta["mu"] + rng.normal(size=101) + step * (np.arange(101) == 50)

        return problem("series", simulate=nabc.HostSimulator(simulate), observed=np.sin(np.arange(101)))

    opened(long_series(0.0), tmp_path / "run.npz")
    with pytest.raises(nabc.InputError, match="differs in its simulator;"):
        opened(long_series(1.0), tmp_path / "run.npz")


def test_the_same_data_in_other_containers_and_units_are_the_same(files, tmp_path):
    frame = pd.DataFrame(COVARIATES | {"day": COVARIATES["day"].astype("datetime64[ns]")})
    same = problem("rows", observed=pd.Series(cases_3.OBSERVED["rows"]), covariates=frame)
    assert opened(same, shutil.copy(files / "rows.npz", tmp_path)) > 20


def test_a_release_with_other_features_opens_the_file(files, tmp_path, monkeypatch):
    monkeypatch.setattr(features, "features_of", lambda kind, table, xp, *_: {"mean": table.mean(axis=0)})
    assert opened(problem("series"), shutil.copy(files / "series.npz", tmp_path)) > 20


def standard(statistic=jnp.mean, tolerance=0.5, **options):
    return nabc.StandardABC(statistic, tolerance=tolerance, **options)


@pytest.mark.parametrize(
    ("before", "after", "cause"),
    [
        (nabc.Variance(mean=1.0), nabc.Variance(mean=1.1), "tests' settings"),
        (nabc.Rate(), nabc.Rate(alpha=0.02), "tests' settings"),
        (nabc.Rate(), nabc.Variance(), "summaries"),
        (nabc.Rate(np.sqrt), nabc.Rate(np.square), "summaries"),
        (standard(), standard(tolerance=0.51), "tests' settings"),
        (standard(), standard(jnp.median), "tests' settings"),
        (standard(), standard(distance=lambda a, b: 2 * (a - b)), "tests' settings"),
    ],
)
def test_another_test_is_refused_with_the_right_cause(before, after, cause, tmp_path):
    def run(test):
        waits = rate_problem(simulate=nabc.HostSimulator(host_exponential), test=test)
        nabc.rejection(0, waits, draws=5, max_simulations=37, checkpoint=tmp_path / "run.npz")

    run(before)
    with pytest.raises(nabc.InputError, match=f"differs in its {cause};"):
        run(after)


def test_data_that_a_target_took_in_the_place_of_the_problems_count(tmp_path):
    waits = rate_problem(simulate=nabc.HostSimulator(host_exponential), test=nabc.Statistics(np.mean))
    nabc.rejection(0, waits, max_simulations=211, checkpoint=tmp_path / "run.npz")
    assert is_checkpoint_of(tmp_path / "run.npz", waits, waits.target())
    waits.target().observe(2 * WAITS)
    assert not is_checkpoint_of(tmp_path / "run.npz", waits, waits.target())


def test_a_foreign_file_is_refused_before_the_budget_is(files):
    wide = {"mu": dist.Normal(0.0, 1.0), "others": dist.Normal(np.zeros(19), 1.0)}
    with pytest.raises(nabc.InputError, match="too few"):
        nabc.indirect(0, problem("series", prior=wide), simulations=cases_3.BUDGET)
    with pytest.raises(nabc.InputError, match="another problem"):
        nabc.indirect(0, problem("series", prior=wide), simulations=cases_3.BUDGET, checkpoint=files / "series.npz")


def test_a_file_tells_which_target_it_is_of_with_no_simulation(files):
    series = cases_3.problem("series")
    long_series = nabc.Problem(
        series.prior, nabc.HostSimulator(cases_2_series.levels), cases_2_series.OBSERVED, nabc.Learned("series")
    )
    for path, own, version, keeps_rows in [
        (files / "series.npz", series, 4, True),
        (cases_3.FILES / "indirect_series_check.npz", series, 3, True),
        (cases_2.FILES / "indirect_series_check.npz", cases_2.problem("series"), 2, False),
        (cases_2_series.PATH, long_series, 2, False),
    ]:
        of_rows = own.row_target()
        of_statistics = own.target("test", joint=True)
        other = cases_3.problem("robust")
        with cases_3.CALLS.counted() as calls:
            assert is_checkpoint_of(path, own, of_rows) == keeps_rows
            assert is_checkpoint_of(path, own, of_statistics) != keeps_rows
            assert not is_checkpoint_of(path, other, other.row_target())
        assert not calls and stored_version(path) == version and stored_sampler(path) == "indirect"


def test_a_file_of_rows_of_another_length_is_not_of_this_target(files):
    series = problem("series")
    target = series.row_target()
    assert is_checkpoint_of(files / "series.npz", series, target)
    target.blank = lambda: {target.name: [np.zeros((1, 5))]}
    assert not is_checkpoint_of(files / "series.npz", series, target)


def test_a_file_of_another_table_is_not_of_this_target():
    path = cases_3.FILES / "indirect_table_done.npz"
    table = cases_3.table()
    other = problem("table", simulate=nabc.Table(table.theta, {"x": table.data["x"] + 0.1}))
    assert is_checkpoint_of(path, cases_3.problem("table"), cases_3.problem("table").target())
    assert not is_checkpoint_of(path, other, other.target())


def test_other_files_are_no_checkpoints(files, tmp_path):
    (tmp_path / "cut.npz").write_bytes((files / "series.npz").read_bytes()[:-50])
    series = cases_3.problem("series")
    for path in (tmp_path / "cut.npz", tmp_path / "none.npz", cases_3.FILES / "likelihood_series.npz", Path(__file__)):
        assert not is_checkpoint_of(path, series, series.row_target())
        assert stored_version(path) is None and stored_identity(path) is None


@pytest.mark.parametrize("name", ["table", "statistics"])
@pytest.mark.parametrize(
    ("argument", "junk"), [("workers", "many"), ("workers", 0), ("executor", 4), ("executor", "dask")]
)
def test_a_junk_place_is_refused_for_any_simulator(name, argument, junk):
    with pytest.raises(nabc.InputError, match=f"^{argument} must be"):
        cases_3.indirect(name, **{argument: junk})

import pytest

from experiments.outbreak import IN_BED

EXACT = {"beta": (1.735, 0.053), "gamma": (0.542, 0.045), "R0": (3.222, 0.276)}


@pytest.fixture
def counts(tmp_path):
    rows = "".join(f"{day},{count:.0f}\n" for day, count in enumerate(IN_BED, 1))
    (tmp_path / "school.csv").write_text(f"day,in_bed\n{rows}")


@pytest.mark.slow
def test_the_boarding_school_fit_is_near_the_exact_posterior(nabc, counts):
    done = nabc("fit sir school.csv --column in_bed --set population=763 --sampler smc --exact --json --out run.nc")
    assert done.status == 0 and done.json["stop_reason"] == "completed"
    for name, (mean, sd) in EXACT.items():
        for found in (done.json["parameters"][name], done.json["exact"][name]):
            assert abs(found["mean"] - mean) < 0.2 * sd and found["sd"] == pytest.approx(sd, rel=0.15), (name, found)
    checks = {verdict["name"] for verdict in nabc("report run.nc --json").json["diagnostics"]}
    assert checks >= {"statistics", "normality", "fit", "learning"}


def test_the_population_is_asked_for(nabc, counts):
    nabc("fit sir school.csv --column in_bed").assert_refused("population")

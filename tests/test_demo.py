import pytest
from scipy import stats

from experiments import demo
from nabc_jax.results.result import load


def test_the_demo_prints_both_posteriors_and_saves_a_plot(tmp_path, capsys):
    demo.demonstrate(tmp_path, draws=1000)
    rows = {line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines() if line}
    total = load(tmp_path / "coal.nc").tests["rate"].observed.sum()
    exact = stats.invgamma(121, scale=total)
    wanted = [exact.mean(), exact.std(), total / 122, *exact.interval(0.95)]
    assert list(map(float, rows["exact"])) == pytest.approx(wanted, abs=0.06)
    assert float(rows["ABC*"][0]) == pytest.approx(exact.mean(), abs=5 * exact.std() / 1000**0.5)
    assert (tmp_path / "coal.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nabc_jax.errors.NabcWarning")  # the budget is a fifth of the demo's
def test_the_outbreak_stands_beside_its_exact_posterior(tmp_path, capsys):
    demo.demonstrate_outbreak(tmp_path, demo.demonstrate(tmp_path, draws=1000), simulations=2000)
    rows = {line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines() if line}
    mean, exact_mean, _, exact_sd = map(float, rows["R0"])
    assert (exact_mean, exact_sd) == pytest.approx((3.222, 0.276), abs=0.005)
    assert mean == pytest.approx(load(tmp_path / "outbreak.nc").samples["R0"].mean(), abs=0.001)
    page = (tmp_path / "outbreak.html").read_text("utf-8")
    parts = ["97.5%", "Observed and predicted: count", "Posterior of R0", "<h2>Checks", "beta, by round"]
    assert sorted(parts, key=page.index) == parts and "Calibrations" not in page


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nabc_jax.errors.NabcWarning")  # the budget is a tenth of the demo's
def test_closing_the_school_averts_infections(tmp_path, capsys):
    demo.demonstrate_closing(tmp_path, simulations=1000)
    averted = float(capsys.readouterr().out.partition("by day 20: ")[2].split()[0])
    assert 200 < averted < 500 and (tmp_path / "closing.png").stat().st_size > 10_000

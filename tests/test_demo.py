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

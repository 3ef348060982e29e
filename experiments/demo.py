"""Coal-mine explosions by a calibrated test and an outbreak by `indirect`, beside exact answers; and a scenario."""

import argparse
from functools import partial
from importlib.resources import files
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist

import nabc_jax as nabc
from nabc_jax import plots
from nabc_jax.cli.runtime import start_jax
from nabc_jax.models import exponential
from nabc_jax.plots.style import new_figure, save_figure
from nabc_jax.results.text import aligned, statistics_rows
from nabc_jax.tables.table import read_table

from . import latent_cases, outbreak

PRIOR = (10.0, 300.0)


def exact_posterior(intervals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A grid over the flat prior, and on it the density: scale^-n exp(-sum / scale), normalised."""
    grid = np.linspace(*PRIOR, 100_001)
    log_density = -len(intervals) * np.log(grid) - intervals.sum() / grid
    density = np.exp(log_density - log_density.max())
    return grid, density / np.trapezoid(density, grid)


def grid_statistics(grid: np.ndarray, density: np.ndarray) -> dict[str, float]:
    """What `Result.statistics` gives, for a density on an even grid."""
    mass = density / density.sum()
    mean, (lower, upper) = mass @ grid, grid[np.searchsorted(np.cumsum(mass), [0.025, 0.975])]
    sd = np.sqrt(mass @ (grid - mean) ** 2)
    return {"mean": mean, "sd": sd, "map": grid[np.argmax(mass)], "lower": lower, "upper": upper}


def demonstrate(out: Path, draws: int = 20_000) -> nabc.Result:
    """Print both posteriors, and save the result and a plot in `out`."""
    out.mkdir(parents=True, exist_ok=True)
    intervals = read_table(str(files("nabc_jax") / "data" / "coal_intervals.csv")).numbers("interval_days")
    print(f"The mean of {len(intervals)} intervals, in days, between British coal-mine explosions before 1890\n")
    prior = {"scale": dist.Uniform(*PRIOR)}
    problem = nabc.Problem(prior, exponential.simulate, intervals, {"rate": nabc.Rate()})
    result = nabc.rejection(jax.random.key(0), problem, draws=draws)
    result.save(out / "coal.nc")
    grid, density = exact_posterior(intervals)
    both = {"ABC*": result.statistics()["scale"], "exact": grid_statistics(grid, density)}
    print(f"{result.summary()}\n\n{aligned(statistics_rows(both, 'posterior'))}\n")

    figure = new_figure(height=7.0)
    top, bottom = figure.subplots(2)
    plots.marginal(result, exact=partial(np.interp, xp=grid, fp=density), ax=top)
    top.set(title="Coal-mine explosions, 1851-1890", xlabel="scale: mean interval (days)")
    plots.power_and_likelihood(problem.calibrations["rate"], ax=bottom)
    bottom.set(title=f"Rate test: {bottom.get_title()}", xlabel="ρ = scale / observed mean")
    top.set_xlim(*np.multiply(bottom.get_xlim(), intervals.mean()))
    save_figure(figure, out / "coal.png")
    print(f"Saved {out / 'coal.png'} and {out / 'coal.nc'}.")
    return result


def demonstrate_outbreak(out: Path, coal: nabc.Result, simulations: int = 10_000) -> None:
    """Print the outbreak's two posteriors, and save its result, its report and a plot of both fits in `out`."""
    print(f"\nInfluenza in a boarding school in 1978, from {simulations:,} simulations of an epidemic model\n")
    result = nabc.indirect(0, outbreak.problem(), simulations=simulations)
    result.save(out / "outbreak.nc")
    found, rows = result.statistics(), [["parameter", "mean", "exact mean", "sd", "exact sd"]]
    for name, (mean, sd) in outbreak.exact().items():
        rows.append([name, *(f"{x:.3f}" for x in (found[name]["mean"], mean, found[name]["sd"], sd))])
    print(f"{result.summary()}\n\n{aligned(rows)}\n")

    grids, mass = outbreak.on_grid()
    betas, places = np.unique(grids["beta"], return_inverse=True)
    heights = np.bincount(places.ravel(), mass.sum(axis=1)) / (betas[1] - betas[0])
    exact_beta = partial(np.interp, xp=betas, fp=heights)
    grid, density = exact_posterior(coal.tests["rate"].observed)
    figure = new_figure(10.5, 3.2)
    left, middle, right = figure.subplots(1, 3)
    plots.marginal(coal, exact=partial(np.interp, xp=grid, fp=density), ax=left)
    left.set(title="Coal-mine explosions: a calibrated test", xlabel="mean interval (days)")
    plots.marginal(result, "beta", exact=exact_beta, ax=middle).set(
        title="An outbreak: indirect", xlabel="rate of infection"
    )
    plots.predictions(result, ax=right).set(
        title="The outbreak's data", xlabel="days from the first count", ylabel="boys in bed"
    )
    save_figure(figure, out / "demo.png")
    plots.report(result, out / "outbreak.html", title="An outbreak in a boarding school", exact={"beta": exact_beta})
    print(f"Saved {out / 'demo.png'}, {out / 'outbreak.nc'} and the report {out / 'outbreak.html'}.")


def demonstrate_closing(out: Path, simulations: int = 10_000) -> None:
    """Print the infections that closing the school on day 5 would have averted, and save a plot in `out`."""
    print("\nThe same outbreak, with chance in it. What if closing on day 5 had left a quarter of the contacts?\n")
    problem = latent_cases.boarding_school(14).problem()
    result = nabc.indirect(0, problem, simulations=simulations)
    changes = {"open": None, "closed on day 5": {"contacts": lambda theta: theta["contacts"] / 4}}
    made = {
        label: nabc.predict(1, problem, result, rewind=10, ahead=16, do=do, latent=True)
        for label, do in changes.items()
    }
    kept_open, closed = (scenario["susceptible"][:, -1] for scenario in made.values())
    low, middle, high = np.quantile(closed - kept_open, [0.05, 0.5, 0.95])
    print(f"Infections averted by day 20: {middle:.0f} (90% interval: {low:.0f} to {high:.0f})")
    figure = new_figure(9.0, 3.2)
    left, right = figure.subplots(1, 2)
    across = {"xlabel": "days from the first count", "ylabel": "boys infectious"}
    plots.latent(result, "infected", ax=left).set(title="What no one counted", **across)
    plots.scenarios(result, made, "infected", rewind=10, ax=right).set(title="What if the school had closed?", **across)
    save_figure(figure, out / "closing.png")
    print(f"Saved {out / 'closing.png'}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder to write to")
    folder = parser.parse_args().out
    start_jax()
    demonstrate_outbreak(folder, demonstrate(folder))
    demonstrate_closing(folder)

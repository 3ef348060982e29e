"""From the supplement: the SEIIRS table, and the calibrations at each iteration of four chains."""

from typing import Any

from matplotlib.ticker import MaxNLocator

from experiments.comparison import SEIIRS, posterior_cell
from experiments.paper.influenza_fit import saved
from nabc_jax.models import influenza
from nabc_jax.plots.style import new_figure

from .output import Output

_MEANINGS = {
    "R0": "basic reproductive number",
    "immunity_years": "mean duration of immunity",
    "reporting": "share of infections reported",
    "incubation_days": "mean incubation period",
    "infectious_days": "mean infectious period",
    "sink_size": "people in the sink",
    "source_size": "people in the source",
    "sink_birth_rate": "births a person and year",
    "source_birth_rate": "births a person and year",
    "sink_seasonality": "seasonal forcing",
    "source_seasonality": "seasonal forcing",
    "travellers": "visitors to the sink a year",
    "reseeding": "share re-seeding the source",
}


def _table(output: Output) -> None:
    found, laws = output.study("influenza_fit").rows("posterior"), influenza.prior(nuisance=True)
    rows = [["parameter", "meaning", "θ₀", "prior", "source", "standard ABC", "ABC*"]]
    for place, (name, meaning) in enumerate(_MEANINGS.items()):
        law: Any = laws.get(name)
        start = [name, meaning, f"{influenza.MODEL.defaults[name]:g}", f"U({law.low:g}, {law.high:g})" if law else ""]
        cells = {(row["method"], row["sampler"]): posterior_cell(row) for row in found if row["parameter"] == name}
        if not cells:
            rows.append([*start, "", "fixed", "fixed"])
            continue
        rows.append([*start, "ours, smc", cells["standard ABC", "smc"], cells["ABC*", "smc"]])
        rows.append([*[""] * 4, "ours, mcmc", "", cells["ABC*", "mcmc"]])
        rows.append([*[""] * 4, "the paper", *(printed[place] for printed in SEIIRS.values())])
    note = "Posterior mean ± sd [95% interval], on one pseudo data set of 15 seasons. The paper's data set is another."
    output.table("seiirs_table", "SEIIRS model: parameters, priors and posteriors", rows, note)


def _calibrations(output: Output) -> None:
    result, figure = saved(output.study("influenza_fit"), "mcmc"), new_figure(11.1, 10)
    parts = ("A", "m", "Calibrated m"), ("B", "tau", "Calibrated τ⁺, in sd of the observed values")
    for part, (letter, score, title) in zip(figure.subfigures(2, 1, squeeze=False)[:, 0], parts, strict=True):
        part.suptitle(rf"$\bf{{{letter}}}$  {title}", x=0.01, ha="left")
        axes = part.subplots(2, 3, sharex=True)
        for ax, (name, test) in zip(axes.T.flat, result.tests.items(), strict=True):
            for chain, values in enumerate(test.scores[score].reshape(result.info["chains"], -1), 1):
                ax.plot(values, drawstyle="steps-post", linewidth=0.5, alpha=0.8, label=f"chain {chain}")
            ax.set(title=f"{name.replace('_', ', ')} (n = {len(test.observed)})", ylabel="m" if score == "m" else "τ⁺")
            ax.yaxis.set_major_locator(MaxNLocator(5, integer=score == "m"))
        for ax in axes[-1]:
            ax.set_xlabel("iteration after warm-up")
        for line in part.legend(*axes[0, 0].get_legend_handles_labels(), loc="upper right", ncols=4).get_lines():
            line.set_linewidth(2)
    output.figure("influenza_calibrations", figure)


def draw(output: Output) -> None:
    """A table and a figure."""
    _table(output)
    _calibrations(output)

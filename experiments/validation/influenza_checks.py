"""Is the influenza simulator right? Against exact draws, a halved step and the equations; and its variates' errors."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from nabc_jax.models import influenza
from nabc_jax.models.influenza.parameters import BURN_IN

from ..influenza_data import SEASONS, simulator
from ..study import Arrays, Study
from .influenza_exact import SETTINGS, exact_chain, run_values, settings, variate_errors, z_score

_MEANS = {"under 4": (0.01, 0.3, 1, 2, 3, 3.5), "4 to 10": (4, 4.3, 4.6, 5, 6, 8), "10 to 30": (10, 14, 20)}
_MEANS |= {"30 to 1e8": (30, 100, 1e3, 1e5, 1e8)}


def _compared(ours: Arrays, other: Arrays) -> Iterator[dict[str, Any]]:
    """Runs are independent and a run's seasons are not, so standard errors come from each run's mean and sd."""
    for setting, rows in zip(SETTINGS, np.arange(len(ours["aILI_odd"])).reshape(len(SETTINGS), -1), strict=True):
        for name in ours:
            a, b = ours[name][rows], other[name][rows]
            row = {"setting": setting, "values": name, "runs": len(rows), "mean": a.mean(), "sd": a.std()}
            yield row | {
                "other_mean": b.mean(),
                "other_sd": b.std(),
                "shift_in_sd": (b.mean() - a.mean()) / (a.std() or 1),
                "z_mean": z_score(b.mean(axis=1), a.mean(axis=1)),
                "z_sd": z_score(b.std(axis=1), a.std(axis=1)),
            }


def _variates(points: int) -> Iterator[dict[str, Any]]:
    for law, chances in (("Poisson", (0,)), ("binomial", (1e-6, 0.01, 0.1, 0.28, 0.5))):
        for label, means in _MEANS.items():
            # n is whole, so a binomial mean is rounded up to stay in its class.
            pairs = [
                (np.ceil(mean / p) * p if p else mean, p) for mean in means for p in chances if not p or mean / p < 2e9
            ]
            errors = [variate_errors(float(mean), p, points) for mean, p in pairs]
            worst = {name: max(abs(error[name]) for error in errors) for name in errors[0]}
            yield {"law": law, "means": label, "laws_tried": len(errors)} | worst


def _biennial(values: Arrays, runs: int) -> Iterator[dict[str, Any]]:
    solved = np.asarray(influenza.deterministic(influenza.THETA0, 2), float).sum(axis=1)
    for label, name, pick in (("large", "aINC_odd", max), ("small", "aINC_even", min)):
        rates = values[name][:runs]
        row = {"seasons": label, "count": rates.size, "mean": rates.mean(), "sd": rates.std(), "least": rates.min()}
        yield row | {"most": rates.max(), "equations": pick(solved) / influenza.MODEL.defaults["sink_size"]}


def run(study: Study) -> None:
    """Write `biennial`, `exact_draws`, `half_step` and `variates`."""
    runs, size = study.pick(2, 42, 128), SEASONS + 1

    def simulated(steps_per_day: int) -> Arrays:
        return run_values(simulator(size, steps_per_day)(study.key(f"{steps_per_day} steps"), settings(runs)))

    ours, halved = (study.part(f"steps_{steps}", partial(simulated, steps)) for steps in (4, study.pick(4, 8, 8)))
    length = study.pick((5, 0), (size, BURN_IN), (size, BURN_IN))
    exact = study.part("exact", lambda: run_values(exact_chain(study.rng("exact"), settings(runs), *length)))
    study.table("biennial", _biennial(ours, runs))
    study.table("exact_draws", _compared(ours, exact))
    study.table("half_step", _compared(ours, halved))
    study.table("variates", _variates(2 ** study.pick(12, 18, 22)))

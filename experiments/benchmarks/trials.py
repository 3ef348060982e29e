"""`learn` beside sbi's MNLE: both train on the same drift-diffusion trials, and then fit the same data sets."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

from .. import diffusion
from .launch import launch
from .measure import Measurement
from .neural import first_use

_BOX = {"v": (-2.0, 2.0), "a": (0.5, 3.0), "z": (0.2, 0.8), "t": (0.1, 1.0)}
_DATA_SETS = 3
_ROWS = 300


def _trials(rows: int, key: Any, theta: Any) -> Any:
    """Rows of a reaction time and a choice, with a few lapses."""
    named = dict(zip(_BOX, theta, strict=True))
    found = diffusion.trials(key, named | {"v_high": named["v"], "v_low": named["v"]}, np.ones(rows, bool))
    return jax.numpy.column_stack([found["rt"], found["choice"]])


def _simulated(seed: int, count: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Parameters from the prior, and a data set at each."""
    low, high = np.transpose(list(_BOX.values()))
    theta = np.random.default_rng(seed).uniform(low, high, (count, len(_BOX)))
    keys = jax.random.split(jax.random.key(seed), count)
    data = jax.lax.map(lambda given: _trials(rows, *given), (keys, theta), batch_size=1000)
    return theta.astype(np.float32), np.asarray(data, np.float32)


def _model(data: np.ndarray) -> None:
    theta = {name: numpyro.sample(name, dist.Uniform(*ends)) for name, ends in _BOX.items()}
    numpyro.factor("trials", diffusion.log_density(data[:, 1], data[:, 0], **theta).sum())


def _exact_draws(truth: np.ndarray, data: np.ndarray) -> np.ndarray:
    start = init_to_value(values=dict(zip(_BOX, truth, strict=True)))
    chain = MCMC(
        NUTS(partial(_model, data), init_strategy=start), num_warmup=1000, num_samples=8000, progress_bar=False
    )
    chain.run(jax.random.key(0))
    return np.column_stack([chain.get_samples()[name] for name in _BOX])


def run(quick: bool = False) -> list[Measurement]:
    """Each time is that of a new process that trains, and draws 1,000 times from each posterior."""
    theta, trials = _simulated(0, 5000 if quick else 100_000, 1)
    truths, observed = _simulated(1, _DATA_SETS, _ROWS)
    exact = np.stack(list(map(_exact_draws, truths, observed)))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        first_use(folder)
        np.savez(folder / "trials.npz", theta=theta, trials=trials[:, 0], observed=observed)
        task = {"file": str(folder / "trials.npz"), "box": _BOX, "warm": False, "repeats": 1}
        task["setups"] = [{"draws": 100 if quick else 1000}]
        ours, theirs = (launch(tool, task, folder, 3600) for tool in ("learn", "sbi_trials"))
    errors = ((run["draws"].mean(axis=1) - exact.mean(axis=1)) / exact.std(axis=1) for run in (ours, theirs))
    own, peer = (np.sqrt(np.mean(x**2)) for x in errors)
    times = f"{ours['seconds']:.0f} s against {theirs['seconds']:.0f}"
    return [
        Measurement.at_least("choices: times as fast as MNLE", theirs["seconds"] / ours["seconds"], 20, times),
        Measurement.at_most("choices: times MNLE's error", own / peer, 1, f"means {own:.2f} against {peer:.2f} sd off"),
    ]

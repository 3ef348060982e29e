"""What `compare` asks of several fitted models together."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ..emulation.emulator import table_of
from ..emulation.fitting import member_logs
from ..emulation.reducer import Reducer
from ..emulation.reduction import shared_reducer
from ..numerics.rows import join, resample, take
from ..runs.run import Run
from .emulated import shares
from .emulating import Indirect

_DATA_SETS, _DRAWS = 100, 300  # for each model, to see how often it would be chosen
_SHARED_ROWS = 3000


def how_often_chosen(fits: list[tuple[Run, Indirect]], rng: np.random.Generator) -> np.ndarray:
    """For each model, the share of its fresh simulations to which it gives the most evidence."""
    data = [join(method.state.rows)["values"][method.state.trained :] for _, method in fits]
    data = [x[np.isfinite(x).all(axis=1)][:_DATA_SETS] for x in data]
    source, evidence = np.repeat(np.arange(len(data)), [len(x) for x in data]), []
    for run, method in fits:
        posterior, _, found = method.sampled(run, method.state)
        emulator = replace(posterior.emulator, members=[replace(posterior.emulator.members[0], tilt=None)])
        # Other data need draws from further afield than the posterior's.
        widened = shares(found.rows["log_weight"] + 0.3 * found.rows["logs"].mean(axis=1))
        picks = resample(widened, _DRAWS, rng)
        table = table_of(emulator.shapes, take(found.rows["theta"], picks))
        warped = emulator.warp(values := emulator.reduced(np.concatenate(data)))
        logs = member_logs(emulator, np.tile(table, (len(warped), 1)), np.repeat(warped, _DRAWS, axis=0)).reshape(
            -1, _DRAWS
        )
        slopes = emulator.warp.log_slopes(values) @ emulator.members[0].fixed["used"][0] - emulator.log_jacobian
        weights = found.rows["log_weight"][picks] - np.log(widened[picks] * found.tried * _DRAWS)
        evidence.append(logsumexp(logs + weights, axis=1) + slopes)
    right = np.argmax(evidence, axis=0) == source
    return np.bincount(source, right, len(fits)) / np.maximum(np.bincount(source, minlength=len(fits)), 1)


def shared_statistics(fits: list[tuple[Run, Indirect]]) -> Reducer:
    """From fits that each learnt their own."""
    reducers, values = [], []
    for run, method in fits:
        emulator, rows = method.sampled(run, method.state)[0].emulator, join(method.state.rows)
        near = emulator.region.radii(table_of(emulator.shapes, rows["theta"])) <= emulator.region.radius
        reducers.append(emulator.reducer)
        values.append(rows["values"][near & np.isfinite(rows["values"]).all(axis=1)][-_SHARED_ROWS:])
    return shared_reducer(reducers, values, fits[0][1].target.raw)

"""How `files/format_3/` was made. It reaches into the package as it was at a8084aa, and runs with that commit alone:

PYTHONPATH=CLONE_AT_a8084aa:tests python -P -m release.make_files_3 checkpoints results likelihoods names keys

It is kept as a record. The files are never made anew, and it refuses to replace them.
"""

import sys
import tempfile
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import numpy as np
from release import cases, cases_2, make_files, make_files_2, records
from release import cases_3 as new
from release.cases_3 import FILES

import nabc_jax as nabc

DUE = {
    "round": lambda state: state.simulations > 0.4 * new.BUDGET and len(state.index),
    "check": lambda state: state.phase.value == "check" and 0 < len(state.index) < 30,
    "done": lambda state: False,
}


def cut_short(cut):
    """Ctrl-C at the first state that is due, or no stop at all. Batches are small, so that one ends in mid-round."""
    function, name, where = cut.split("_")
    writer = import_module("nabc_jax.runs.checkpoint").Checkpoint
    backend = import_module("nabc_jax.simulation.host").HostBackend
    states = []

    def write_if_due(_, state):
        states.append(state)
        if DUE[where](state):
            raise KeyboardInterrupt

    new.problem(name)
    with (
        patch.object(writer, "write_if_due", write_if_due),
        patch.object(backend, "batch_size", lambda *_: 13),
        new.CALLS.counted() as seen,
        suppress(KeyboardInterrupt),  # which `learn` passes on
    ):
        getattr(new, function)(name, checkpoint=FILES / f"{cut}.npz")
    assert where == "done" or DUE[where](states[-1]), cut
    return {"simulations": states[-1].simulations, "queued": len(states[-1].index), "simulated": seen[20:30]}


def checkpoints():
    return {cut: cut_short(cut) for cut in new.CUTS}


def fitted(name):
    if name != "blended":
        return new.indirect(name)
    # So small a problem gains nothing from a share of statistics or a correction, so both are forced.
    with ExitStack() as stack:
        stack.enter_context(patch("nabc_jax.inference.conclusion.share_of", lambda *_: 0.37))
        stack.enter_context(patch("nabc_jax.inference.conclusion.are_typical", lambda *_: True))
        stack.enter_context(patch("nabc_jax.likelihoods.calibration._trusted", lambda *_: 1.0))
        result = new.indirect("series")
    assert result.emulator.share == 0.37 and result.emulator.correction.power != 1
    return result


def saved(name):
    result = fitted(name)
    result.save(FILES / f"{name}.nc")
    record = {"contents": records.contents(result), "derived": records.derived(result)}
    record["evidence"] = [result.log_evidence, result.log_evidence_error]
    record["checks"] = {verdict.name: verdict.passed for verdict in nabc.diagnostics.diagnose(result)}
    record["outliers"] = None if result.outliers is None else result.outliers.tolist()
    record["log_likelihood"] = None if name == "statistics" else result.log_likelihood[:3].tolist()
    near = {label: np.ravel(result.samples[label])[:7] for label in result.emulator.shapes}
    record["near"] = {label: x.tolist() for label, x in near.items()}
    record["far"] = {label: (x + 40).tolist() for label, x in near.items()}
    record["emulator"] = records.emulated_if_possible(result.emulator, record["near"], record["far"])
    return record


def results():
    return {name: saved(name) for name in new.RESULTS}


def likelihoods():
    found = {}
    for name in new.LIKELIHOODS:
        likelihood = new.learn(name)
        likelihood.save(FILES / f"likelihood_{name}.npz")
        found[name] = {part: getattr(likelihood, part) for part in ("simulations", "length", "error")}
        found[name]["log_prob"] = new.log_probs(likelihood, name)
    return found


def names():
    found = make_files_2.names()
    for name, instance in records.instances_of_format_3().items():
        found[f"instance {name}"] = [attribute for attribute in vars(instance) if not attribute.startswith("_")]
    return found


def keys():
    found = {}
    with tempfile.TemporaryDirectory() as out:
        for prefix, module in (("", new), ("format 2 ", cases_2), ("format 1 ", cases)):
            for name in module.COMMANDS:
                found[prefix + name] = sorted(records.json_keys(module.command(name, Path(out))))
    return found


def main(parts):
    FILES.mkdir(exist_ok=True)
    for part in parts:
        if (FILES / f"{part}.json").exists():
            raise SystemExit(f"{part}.json exists, and the files are never made anew.")
        with new.quietly():
            entries = globals()[part]()
        with patch.object(make_files, "FILES", FILES):
            make_files.write(part, entries)


if __name__ == "__main__":
    main(sys.argv[1:])

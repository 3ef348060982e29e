"""How `files/format_2/` was made. It reaches into the package as it was at eb4df63, and runs with that commit alone:

PYTHONPATH=CLONE_AT_eb4df63:tests python -P -m release.make_files_2

It is kept as a record. The files are never made anew, and it refuses to replace them.
"""

import math
import tempfile
import warnings
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

from release import cases, make_files, records
from release import cases_2 as new
from release.cases_2 import FILES

import nabc_jax as nabc


def saved(name, result):
    result.save(FILES / f"{name}.nc")
    record = {"contents": records.contents(result), "derived": records.derived(result)}
    record["evidence"] = [result.log_evidence, result.log_evidence_error]
    record["checks"] = {verdict.name: verdict.passed for verdict in nabc.diagnostics.diagnose(result)}
    if result.emulator is not None:
        near = {name: x[:8].tolist() for name, x in result.samples.items()}
        far = {name: (x[:2] + 40).tolist() for name, x in result.samples.items()}
        record |= {"near": near, "far": far, "emulator": records.emulated(result.emulator, near, far)}
    return record


def cut_short(fit, name, path, due):
    """Ctrl-C at the first state that is `due`, or no stop at all. Batches are small, so that one ends in mid-round."""
    writer = import_module("nabc_jax.runs.checkpoint").Checkpoint
    backend = import_module("nabc_jax.simulation.host").HostBackend

    def write_if_due(_, state):
        if due(state):
            raise KeyboardInterrupt

    new.problem(name)
    new.SEEN.clear()
    with patch.object(writer, "write_if_due", write_if_due), patch.object(backend, "batch_size", lambda *_: 16):
        held = fit(name, checkpoint=path, **{"batch_size": 32} if fit is new.smc else {})
    return {"simulations": held.simulations, "stop_reason": held.stop_reason, "simulated": new.SEEN[20:30]}


DUE = {
    "round": lambda state: state.simulations > 0.5 * new.BUDGET and len(state.index),
    "check": lambda state: state.phase.value == "check" and len(state.index) < 30,
    "done": lambda state: False,
    "tuning": lambda state: state.tuning is not None and state.tuning.round > 0 and state.tuning.next > 0,
    "stages": lambda state: state.phase.value == "stages" and state.stage.kept and not state.stage.done,
}


def checkpoints():
    for fit, cuts in ((new.indirect, new.CUTS), (new.smc, new.SMC_CUTS)):
        for cut in cuts:
            (name, where), label = cut.split("_"), f"{fit.__name__}_{cut}"
            record = cut_short(fit, name, FILES / f"{label}.npz", DUE[where])
            assert record["stop_reason"] == ("completed" if where == "done" else "interrupted"), label
            if fit is new.smc:
                whole = fit(name)
                record["whole"] = {"simulations": whole.simulations, "mu": whole.particles["mu"][:100].tolist()}
            yield label, record


def names():
    with patch.object(make_files, "MODULES", f"{make_files.MODULES} nabc_jax.models.sir"):
        found = make_files.names()
    for name, instance in records.later_instances().items():
        found[f"instance {name}"] = [attribute for attribute in vars(instance) if not attribute.startswith("_")]
    return found


def main():
    FILES.mkdir()
    warnings.simplefilter("ignore", nabc.NabcWarning)
    found = {"names": names(), "checkpoints": dict(checkpoints())}
    results = {name: new.indirect(name) for name in new.INDIRECT if name != "tilted"} | {"smc": new.smc("traced")}
    # Only large problems gain enough from a tilt to keep it, and the file should be small.
    with patch.multiple("nabc_jax.emulation.tilting", _LEAST_GAIN=-math.inf, _EASY=1.0):
        results["tilted"] = new.indirect("tilted")
    assert results["tilted"].emulator.members[0].tilt is not None
    assert "mixture" in results["flexible"].emulator.members[0].weights
    assert "mixture" not in results["statistics"].emulator.members[0].weights
    values = {name: saved(name, result) for name, result in results.items()}
    with tempfile.TemporaryDirectory() as out:
        keys = {name: records.json_keys(new.command(name, Path(out))) for name in new.COMMANDS}
        keys |= {f"earlier {name}": records.json_keys(cases.command(name, Path(out))) for name in cases.COMMANDS}
    found["results"] = values
    with patch.object(make_files, "FILES", FILES):
        for name, entries in (found | {"keys": {name: sorted(x) for name, x in keys.items()}}).items():
            make_files.write(name, entries)


if __name__ == "__main__":
    main()

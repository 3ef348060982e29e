"""How `files/format_2/indirect_long_series_round.npz` was made. It runs with commit eb4df63 alone:

PYTHONPATH=CLONE_AT_eb4df63:tests python -P -m release.make_files_2_series

It is kept as a record. The file is never made anew, and it refuses to replace it.
"""

from importlib import import_module
from unittest.mock import patch

from release import cases_2_series as case


def write_if_due(_, state):
    if state.simulations >= case.HELD:
        raise KeyboardInterrupt


def main():
    if case.PATH.exists():
        raise SystemExit(f"{case.PATH.name} exists, and is never made anew.")
    writer = import_module("nabc_jax.runs.checkpoint").Checkpoint
    backend = import_module("nabc_jax.simulation.host").HostBackend
    with patch.object(writer, "write_if_due", write_if_due), patch.object(backend, "batch_size", lambda *_: 13):
        assert case.indirect(case.levels, checkpoint=case.PATH).simulations == case.HELD


if __name__ == "__main__":
    main()

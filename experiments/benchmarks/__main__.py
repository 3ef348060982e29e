"""`python -m experiments.benchmarks [NAME...]`: measure speed and memory beside tuned rivals, on an idle machine."""

import datetime
import platform
import re
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import jax

from ..command import end_at_signals, parser_for
from ..discovery import modules_with
from ..study import RESULTS, write_table
from .measure import counted_cores, use_every_core


def machine() -> str:
    """The processor and the versions."""
    processor = platform.machine()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return f"{counted_cores()} of {processor}, Python {platform.python_version()}, JAX {jax.__version__}"


def main() -> None:
    """Print each figure beside its target."""
    known = modules_with("experiments.benchmarks", "run")
    parser = parser_for("experiments.benchmarks", known, "Run the benchmarks. The peers' environments are made once.")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="smaller runs, whose figures are rough")
    size.add_argument("--record", action="store_true", help="save the figures in experiments/results")
    options = parser.parse_args()
    use_every_core()
    print(machine())
    for name in options.names:
        rows = import_module(f".{name}", __package__).run(options.quick)
        for row in rows:
            verdict = "" if row.met is None else f" ({row.target}: {'met' if row.met else 'MISSED'})"
            print(f"{row.name}: {row.value:.4g}{verdict}\n    {row.detail}", flush=True)
        if options.record:
            (RESULTS / "benchmarks").mkdir(parents=True, exist_ok=True)
            where = {"machine": machine(), "date": datetime.date.today().isoformat()}
            write_table(RESULTS / "benchmarks" / f"{name}.csv", [row._asdict() | where for row in rows])


if __name__ == "__main__":
    end_at_signals()
    main()

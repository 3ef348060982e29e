"""`python -m experiments.scoreboard`: fit every problem and print the figures. An interrupted run resumes."""

import argparse
import hashlib
import subprocess
import sys
from pathlib import Path
from typing import Any

import nabc_jax as nabc

from ..command import end_at_signals
from ..study import OUTPUT, RESULTS, write_table
from .figures import by_case, figures
from .fits import Fit, fits_of, saved
from .packages import package_of
from .suites import QUICK, SUITES

_ROOT = Path(__file__).parents[2]
_WITH_PACKAGE = (
    "import runpy, sys; sys.path.insert(0, sys.argv.pop(1)); import nabc_jax; del sys.path[0]; "
    "runpy.run_module('experiments.scoreboard', run_name='__main__')"
)


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.scoreboard", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"suites ({', '.join(SUITES)}) or the starts of problems' names")
    parser.add_argument("--quick", action="store_true", help="the quick tier: a problem of each kind, in ten minutes")
    parser.add_argument("--simulations", type=int, default=10_000)
    parser.add_argument("--keys", type=int, default=1, help="fits of each problem")
    parser.add_argument(
        "--first-key", type=int, help="by default it follows from the code, so a change gets fresh keys"
    )
    parser.add_argument("--against", metavar="COMMIT", help="also fit with that commit's package, and compare")
    parser.add_argument("--record", action="store_true", help="copy the tables to experiments/results")
    return parser.parse_args()


def _digest(package: Path) -> str:
    """Saved fits belong to the code that made them."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(package.rglob("*.py")))).hexdigest()[:10]


def _show(title: str, rows: list[dict[str, Any]]) -> None:
    print(f"\n{title}: {rows[0]['fits']} fits")
    for row in rows:
        change = "" if "other" not in row else "  against {other:.3f}: {change:+.3f} +- {its_error:.3f}".format(**row)
        print(f"  {row['figure']:44}{row['value']:8.3f} +- {row['error']:.3f}{change}")


def main() -> None:
    """Fit, print and record."""
    options, digest = _options(), _digest(Path(nabc.__file__).parent)
    first = int(digest[:6], 16) if options.first_key is None else options.first_key
    keys, theirs = range(first, first + options.keys), None
    names = [*options.names, *QUICK] if options.quick else options.names
    if options.against:
        package = package_of(options.against)
        theirs = OUTPUT / "scoreboard" / _digest(package)
        given = [f"--simulations={options.simulations}", f"--keys={options.keys}", f"--first-key={first}"]
        subprocess.run([sys.executable, "-c", _WITH_PACKAGE, package.parent, *names, *given], cwd=_ROOT, check=True)
    for suite, cases in SUITES.items():
        wanted = [x for x in cases if not names or suite in names or x.startswith(tuple(names))]
        folder = OUTPUT / "scoreboard" / digest
        fits: list[Fit] = [fit for x in wanted for fit in fits_of(x, cases[x], options.simulations, keys, folder)]
        if not fits:
            continue
        tables = {"figures": figures(fits), "cases": by_case(fits)}
        _show(suite, tables["figures"])
        if theirs and (others := saved(theirs, options.simulations)):
            tables["against"] = figures(fits, others)
            _show(f"{suite}, beside {options.against}", tables["against"])
        for name, rows in tables.items() if options.record else ():
            (RESULTS / "scoreboard").mkdir(exist_ok=True)
            write_table(RESULTS / "scoreboard" / f"{suite}_{options.simulations}_{name}.csv", rows)


if __name__ == "__main__":
    end_at_signals()
    main()

"""What the commands of the studies, benchmarks and figures share: arguments, and the handling of signals."""

import argparse
import signal
from pathlib import Path

from .study import OUTPUT, SCALES


def parser_for(package: str, known: list[str], description: str) -> argparse.ArgumentParser:
    """A parser whose `names` are among those known, and by default all of them."""

    def name(text: str) -> str:
        if text not in known:
            raise argparse.ArgumentTypeError(f"{text!r} is not among {', '.join(known)}")
        return text

    parser = argparse.ArgumentParser(f"python -m {package}", description=description)
    parser.add_argument("names", nargs="*", type=name, default=known, metavar="NAME", help=", ".join(known))
    return parser


def add_study_options(parser: argparse.ArgumentParser) -> None:
    """Add `--scale` and `--saved`."""
    parser.add_argument("--scale", choices=SCALES, default="quick", help="default: quick")
    parser.add_argument("--saved", type=Path, default=OUTPUT, metavar="DIR", help="where studies keep their output")


def end_at_signals() -> None:
    """Let Ctrl-C and SIGTERM end the process. A fit would return what it had, to be saved as if it were whole."""

    def end(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    signal.signal(signal.SIGINT, end)
    signal.signal(signal.SIGTERM, end)

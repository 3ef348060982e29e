"""The arguments that `python -m experiments`, its benchmarks and `python -m paper_figures` share."""

import argparse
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

"""The arguments that `python -m experiments`, its benchmarks and `python -m paper_figures` share."""

import argparse
import ast
from importlib.util import find_spec
from pathlib import Path

from .study import OUTPUT, SCALES


def modules_with(package: str, function: str) -> list[str]:
    """The names of a package's modules that define this function. None is imported."""
    spec = find_spec(package)
    paths = sorted(Path(spec.origin).parent.glob("[a-z]*.py")) if spec and spec.origin else []
    trees = {path.stem: ast.parse(path.read_bytes()) for path in paths}
    return [name for name, tree in trees.items() if any(getattr(node, "name", "") == function for node in tree.body)]


def parser_for(package: str, function: str, description: str) -> argparse.ArgumentParser:
    """A parser whose `names` are modules of the package that define the function, by default all."""
    known = modules_with(package, function)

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

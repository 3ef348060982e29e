"""Find studies, benchmarks and figures by the function that their modules define. None is imported."""

import ast
from importlib.util import find_spec
from pathlib import Path

FOLDERS = ("paper", "validation", "cases")
"""The folders that hold studies."""


def modules_with(package: str, function: str) -> list[str]:
    """The names of a package's modules that define this function."""
    spec = find_spec(package)
    paths = sorted(Path(spec.origin).parent.glob("[a-z]*.py")) if spec and spec.origin else []
    trees = {path.stem: ast.parse(path.read_bytes()) for path in paths}
    return [name for name, tree in trees.items() if any(getattr(node, "name", "") == function for node in tree.body)]


def studies() -> dict[str, str]:
    """Each study's module, by its name. The name decides its keys and its output's folder, so two cannot share one."""
    found: dict[str, str] = {}
    for package in (f"{__package__}.{folder}" for folder in FOLDERS):
        for name in modules_with(package, "run"):
            if name in found:
                raise RuntimeError(f"{found[name]} and {package}.{name} are studies of one name: rename one.")
            found[name] = f"{package}.{name}"
    return found

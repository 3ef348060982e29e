"""A study's scale and its saved output.

A study is a module of `paper`, `validation` or `cases` that defines `run(study)`.
"""

import csv
import shutil
import sys
import time
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from nabc_jax.storage.atomic import atomic_path

from .discovery import studies

T = TypeVar("T")
Arrays = dict[str, np.ndarray]

SCALES = ("smoke", "quick", "full")
OUTPUT = Path(__file__).parent / "output"
"""Where studies keep their work. It is not committed."""
RESULTS = Path(__file__).parent / "results"
"""The committed copies of the tables at full scale."""


@dataclass(frozen=True)
class Study:
    """Smoke only shows that the code runs. Quick has fewer replicates than full, which has the paper's."""

    name: str
    scale: str
    root: Path = OUTPUT

    @property
    def folder(self) -> Path:
        """Where this study keeps its parts, tables, checkpoints and results."""
        return self.root / self.scale / self.name

    def pick(self, smoke: T, quick: T, full: T) -> T:
        """The value for this scale."""
        return (smoke, quick, full)[SCALES.index(self.scale)]

    def key(self, label: str) -> Any:
        """A JAX key that depends on the study's name and the label alone."""
        return jax.random.key(zlib.crc32(f"{self.name}/{label}".encode()))

    def rng(self, label: str) -> np.random.Generator:
        """As `key`, for NumPy."""
        return np.random.default_rng(zlib.crc32(f"{self.name}/{label}".encode()))

    def part(self, name: str, compute: Callable[[], Mapping[str, Any]]) -> Arrays:
        """Named arrays, computed once. An interrupted study resumes after its last saved part."""
        path = self.folder / f"{name}.npz"
        if not path.exists():
            start, arrays = time.perf_counter(), {key: np.asarray(value) for key, value in compute().items()}
            with atomic_path(path) as temporary, temporary.open("wb") as stream:
                np.savez(stream, allow_pickle=False, **arrays)
            print(f"{self.name}: {name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
        return self.load(name)

    def load(self, name: str) -> Arrays:
        """A saved part."""
        with np.load(self.folder / f"{name}.npz") as saved:
            return dict(saved)

    def table(self, name: str, rows: Iterable[Mapping[str, Any]]) -> None:
        """Save a small table of results."""
        write_table(self.folder / f"{name}.csv", rows)

    def rows(self, name: str) -> list[dict[str, Any]]:
        """A saved table."""
        return read_table(self.folder / f"{name}.csv")

    def finished(self, fresh: bool = False) -> "Study":
        """This study, once whatever is missing of it has run. `fresh` discards its saved output first."""
        if fresh and self.folder.exists():
            shutil.rmtree(self.folder)
        if not (self.folder / "finished").exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            import_module(studies()[self.name]).run(self)
            if self.scale == "full" and self.root == OUTPUT:
                (RESULTS / self.name).mkdir(parents=True, exist_ok=True)
                for path in self.folder.glob("*.csv"):
                    shutil.copy(path, RESULTS / self.name)
            (self.folder / "finished").touch()
        return self


def write_table(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Write rows as CSV, numbers to six digits. A column that a row lacks stays empty."""
    rows = [{key: _text(value) for key, value in row.items()} for row in rows]
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.DictWriter(stream, list({key: None for row in rows for key in row}), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def read_table(path: Path) -> list[dict[str, Any]]:
    """The rows of a table, with numbers as floats and empty cells as None."""
    with path.open(encoding="utf-8", newline="") as stream:
        return [{key: _value(text) for key, text in row.items()} for row in csv.DictReader(stream)]


def _text(value: Any) -> str:
    if value is None:
        return ""
    return f"{float(value):.6g}" if np.asarray(value).dtype.kind == "f" else str(value)


def _value(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text or None

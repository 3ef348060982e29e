"""A table's cells as text, packed so that a large table takes little more memory than its file."""

from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

from ..errors import InputError

MAX_COLUMNS = 20_000
SAMPLE_ROWS = 1000
_BLOCK_CELLS = 400_000  # the most cells that are unpacked at once
_JOIN = "\0"  # no accepted cell holds it

Row = tuple[str, ...]


def listed(items: Sequence[object], noun: str = "") -> str:
    """The first few items for a message, after their noun."""
    more = f" and {len(items) - 12:,} more" if len(items) > 12 else ""
    start = f"{noun}{'s' * (len(items) > 1)} " if noun else ""
    return start + ", ".join(map(repr, items[:12])) + more


def usual(widths: Iterable[int]) -> int:
    """The most common number of cells, and the larger one in a tie."""
    counts = Counter(widths)
    return max(counts, key=lambda width: (counts[width], width))


@dataclass(frozen=True)
class Source:
    """Where a table came from, as messages name it."""

    name: str
    unit: str = "line"

    def __str__(self) -> str:
        return self.name

    def at(self, line: int) -> str:
        """The start of a message about one line or row."""
        return f"{self.name}, {self.unit} {line}"


class Column:
    """One column's cells, joined a block at a time."""

    def __init__(self) -> None:
        self.blocks: list[str] = []

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(block.split(_JOIN) for block in self.blocks)

    def take(self, rows: Sequence[int]) -> "Column":
        """The column of some rows."""
        cells = list(self)
        column = Column()
        column.blocks.append(_JOIN.join(cells[row] for row in rows))
        return column

    def sample(self) -> list[str]:
        """The first cells."""
        return list(islice(self, SAMPLE_ROWS))


@dataclass
class Grid:
    """The rows that hold something, with their line numbers, and what was left out."""

    source: Source
    delimiter: str
    decimal: str | None
    # Python's own integers would lie among the rows in memory, and keep it from being given back.
    lines: "array[int]" = field(default_factory=lambda: array("i"))
    empty_lines: list[int] = field(default_factory=list)
    comments: dict[int, str] = field(default_factory=dict)
    quoted_start: bool = False
    """Whether the last row opens with a quote, as R's row names do."""
    hides_errors: bool = False
    """Whether a cell that holds an error looks empty."""
    _rows: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, line: int, cells: Sequence[str]) -> None:
        """Append a row."""
        if len(cells) > MAX_COLUMNS:
            raise InputError(
                f"{self.source.at(line)}: {len(cells):,} cells are over the limit of {MAX_COLUMNS:,} columns, "
                "so put each observation in a row of its own."
            )
        self._rows.append(_JOIN.join(cells))
        self.lines.append(line)

    def add_unsplit(self, line: int, text: str) -> None:
        """Append a row of under `MAX_COLUMNS` characters, in which every delimiter ends a cell."""
        self._rows.append(text.replace(self.delimiter, _JOIN))
        self.lines.append(line)

    def remove(self, rows: slice) -> None:
        """Leave these rows out."""
        del self._rows[rows], self.lines[rows]

    def row(self, index: int) -> Row:
        """One row's cells."""
        return tuple(self._rows[index].split(_JOIN))

    def sample(self) -> list[Row]:
        """The first rows: fewer of them if they are very wide."""
        widest = max(islice(self.widths(), SAMPLE_ROWS))
        return [self.row(i) for i in range(min(len(self), SAMPLE_ROWS, _BLOCK_CELLS // widest))]

    def first_cells(self) -> Iterator[str]:
        """Each row's first cell."""
        return (row.partition(_JOIN)[0] for row in self._rows)

    def widths(self) -> Iterator[int]:
        """Each row's number of cells."""
        return (row.count(_JOIN) + 1 for row in self._rows)

    def filled_widths(self) -> Iterator[int]:
        """Each row's number of cells, without the empty ones at its end."""
        return (row.count(_JOIN) + 1 if row else 0 for row in (row.rstrip(_JOIN) for row in self._rows))

    def take_columns(self, width: int) -> list[Column]:
        """The first `width` columns, which every row must have. The rows are given up as the columns grow."""
        columns, step = [Column() for _ in range(width)], _BLOCK_CELLS // width
        while self._rows:
            block = [row.split(_JOIN, width) for row in self._rows[:step]]
            del self._rows[:step]
            for column, cells in zip(columns, zip(*block, strict=False), strict=False):
                column.blocks.append(_JOIN.join(cells))
        return columns

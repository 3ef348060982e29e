"""`python -m experiments.pages`: fill the manual's tables from the committed results, so that none is typed in."""

import re
from pathlib import Path
from typing import Any

from . import comparison, manual, row_tables
from .study import RESULTS, read_table

DOCS = Path(__file__).parents[1] / "docs"
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md")), DOCS.parent / "paper_figures" / "README.md"]
_TABLE = re.compile(r"(<!-- table: ([^>]+) -->\n)(?:(?!<!--).)*(<!-- end -->)", re.DOTALL)
_NOT_RUN = re.compile(r"<!-- not run: [^\n]+ -->(?=\s*```)")
_CODE = re.compile(r"```.*?```|`[^`\n]*`", re.DOTALL)


def _committed(study: str, name: str) -> list[dict[str, Any]]:
    return read_table(RESULTS / study / f"{name}.csv")


def _markdown(grid: comparison.Grid) -> str:
    lines = ["| " + " | ".join(row) + " |\n" for row in grid]
    return "".join([lines[0], "|---" * len(grid[0]) + "|\n", *lines[1:]])


def _benchmarks(*names: str) -> str:
    rows = [row for name in names for row in _committed("benchmarks", name)]
    grid = [["Measure", "Figure", "Detail"]]
    for row in rows:
        value = format(float(format(row["value"], ".3g")), ",g")
        grid.append([row["name"], value, row["detail"]])
    machines = "; ".join(dict.fromkeys(row["machine"] for row in rows))
    return f"{_markdown(grid)}\n`python -m experiments.benchmarks {' '.join(names)}`, with {machines}.\n"


def require_sound_markers(text: str) -> None:
    """Refuse any comment but a table's pair of markers and `not run`, since a mistyped one would be passed over."""
    if stray := re.search(r"<!--.*", _CODE.sub("", _NOT_RUN.sub("", _TABLE.sub("", text)))):
        raise ValueError(f"The marker {stray[0]} is mistyped, or lacks its partner.")


def filled(text: str) -> str:
    """A page with what lies between each `<!-- table: NAME ARGUMENTS -->` and `<!-- end -->` made afresh."""
    require_sound_markers(text)

    def table(match: re.Match[str]) -> str:
        name, *arguments = match[2].split()
        if name == "benchmarks":
            return match[1] + _benchmarks(*arguments) + match[3]
        make = next((getattr(x, name) for x in (manual, comparison, row_tables) if hasattr(x, name)), None)
        if make is None:
            raise ValueError(
                f"The marker {match[1].strip()} names no table of manual.py, comparison.py or row_tables.py."
            )
        return match[1] + _markdown(make(_committed, *arguments)) + match[3]

    return _TABLE.sub(table, text)


if __name__ == "__main__":
    for page in PAGES:
        if (new := filled(old := page.read_text("utf-8"))) != old:
            page.write_text(new, "utf-8")
            print(page)

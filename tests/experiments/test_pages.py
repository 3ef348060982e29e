"""The manual's tables are those of the committed results, and its links lead somewhere."""

import re

import numpy as np
import pytest

from experiments import comparison, pages, row_tables
from experiments.study import RESULTS, read_table

README = pages.DOCS.parent / "README.md"
PAGES = pages.PAGES
WITH_TABLES = {README, pages.DOCS / "accuracy.md", pages.DOCS / "speed.md", pages.PAGES[-1]}


def prose(page):
    return re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)


def links(page):
    """The file and the anchor of each link or picture in the repository, in Markdown or HTML."""
    found = re.findall(r"""\]\(([^)\s]*)|\b(?:src|href)=["']([^"']*)|^\[[^\]]+\]: +(\S+)""", prose(page), re.MULTILINE)
    parts = [link.partition("#") for link in map("".join, found) if not link.startswith(("https:", "http:"))]
    return [((page.parent / file if file else page).resolve(), anchor) for file, _, anchor in parts]


def anchors(page):
    text = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    return [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in re.findall(r"^#+ (.*)", text, re.MULTILINE)]


def broken_links(page):
    return [
        (target.name, anchor)
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if p in WITH_TABLES or "<!-- table" in prose(p)], ids=lambda page: page.name
)
def test_the_tables_are_up_to_date(page):
    text = page.read_text("utf-8")
    emptied = re.sub(r"(<!-- table: [^>]+ -->\n).*?(<!-- end -->)", r"\1\2", text, flags=re.DOTALL)
    assert emptied != text, "the page has lost its tables"
    assert pages.filled(emptied) == text, "run python -m experiments.pages"


def test_measured_tables_stand_on_their_own_pages_and_once():
    tables = [(page, name) for page in PAGES for name in re.findall(r"<!-- table: ([^>]+) -->", prose(page))]
    assert {page for page, _ in tables} == WITH_TABLES
    assert len({name for _, name in tables}) == len(tables)


def test_every_marker_is_understood():
    for page in PAGES:
        pages.require_sound_markers(page.read_text("utf-8"))


@pytest.mark.parametrize(
    "text",
    [
        "<!-- tabel: nile -->\n<!-- end -->",
        "<!--table: nile -->\n<!-- end -->",
        "<!-- table: nile --> \n<!-- end -->",
        "<!-- table: nile -->\n",
        "<!-- table: nile -->\nProse that would be lost.\n<!-- table: faults -->\n<!-- end -->",
        "<!-- table: nlie -->\n<!-- end -->",
        "<!-- not-run: slow -->\n```sh\n```",
        "<!-- not run: slow -->\nProse.",
    ],
)
def test_a_mistyped_marker_is_refused(text):
    with pytest.raises(ValueError, match="marker"):
        pages.filled(text)


def test_links_and_pictures_exist():
    assert {page.name: broken for page in PAGES if (broken := broken_links(page))} == {}


def test_the_readme_links_to_every_page_and_every_picture_is_shown():
    assert {page.resolve() for page in PAGES[1:-1]} <= {target for target, _ in links(README)}
    shown = {target for page in PAGES for target, _ in links(page)}
    assert {picture.resolve() for picture in (pages.DOCS / "images").iterdir()} <= shown


def test_each_kind_of_broken_link_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text('# A `b`\n[x](#a-b) [x](#c) [x](d.md) ![x](e.png) <img src="f.png"> [x](https://g.org)\n[x]: h.md')
    assert broken_links(page) == [("page.md", "c"), ("d.md", ""), ("e.png", ""), ("f.png", ""), ("h.md", "")]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(0.12067, 0.0213, "0.12 ± 0.02"), (3.90198, 0.00002, "3.902 ± 0.001"), (41.6, 12.0, "42 ± 12"), (None, None, "")],
)
def test_an_estimate_is_rounded_to_its_error(value, error, text):
    assert comparison.estimate(value, error) == text


def test_the_readme_quotes_the_committed_results():
    def table(study, name):
        return read_table(RESULTS / study / f"{name}.csv")

    covered = next(row for row in comparison.coverage(table) if row[:2] == ["ABC*", "R0"])[2].split()[0]
    text = " ".join(README.read_text("utf-8").split())
    assert f"only {covered}% of data sets" in text
    totals = [row_tables.scoreboard(table, budget)[-1][-2:] for budget in ("2000", "10000")]
    (unflagged, fits), (flagged, good) = np.sum([[list(map(int, x.split("/"))) for x in row] for row in totals], axis=0)
    assert f"caught {fits - good - unflagged} of the {fits - good} wrong fits" in text
    assert round(good / flagged) == 7 and "about one good fit in seven" in text

"""The manual's tables are those of the committed results, and its links lead somewhere."""

import re

import pytest

from experiments import comparison, pages

PAGES = [pages.DOCS.parent / "README.md", *sorted(pages.DOCS.glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@every_page
def test_the_tables_are_up_to_date(page):
    text = page.read_text("utf-8")
    assert pages.filled(text) == text, "run python -m experiments.pages"


@every_page
def test_links_and_pictures_exist(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(0.12067, 0.0213, "0.12 ± 0.02"), (3.90198, 0.00002, "3.902 ± 0.001"), (41.6, 12.0, "42 ± 12"), (None, None, "")],
)
def test_an_estimate_is_rounded_to_its_error(value, error, text):
    assert comparison.estimate(value, error) == text

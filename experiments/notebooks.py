"""A page of the manual as a Jupyter notebook."""

import json
import re
from typing import Any

PAGES = ("first-fit.md", "many-people.md", "nile.md", "what-if.md", "wrong-model.md")
_PYTHON = re.compile(r"(?<!-->\n)^```python\n(.*?)^```\n", re.DOTALL | re.MULTILINE)


def _prose(text: str) -> str:
    """Without markers, pictures and links to other pages, none of which lie beside a notebook."""
    text = re.sub(r"^(<!--.*-->|!\[.*\))\n", "", text, flags=re.MULTILINE)
    return re.sub(r"\[([^\]]+)\]\((?!https?:)[^)]*\)", r"\1", text)


def notebook(page: str) -> str:
    """The JSON of a notebook whose code cells are the Python blocks that the tests run."""
    cells: list[dict[str, Any]] = []
    for place, part in enumerate(_PYTHON.split(page)):
        code = {"cell_type": "code", "execution_count": None, "outputs": [], "source": part.strip()}
        cell = code if place % 2 else {"cell_type": "markdown", "source": _prose(part).strip()}
        cells += [cell | {"id": f"cell-{place}", "metadata": {}}] * bool(cell["source"])
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return json.dumps(
        {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}, indent=1
    )

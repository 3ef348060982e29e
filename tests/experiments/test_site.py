"""The site builds strictly, its reference explains every argument, and its notebooks hold the pages' code."""

import inspect
import json
import re
import subprocess
import sys

import pytest

from experiments import notebooks, site_pages


@pytest.mark.slow
def test_the_site_builds_strictly(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=site_pages.ROOT, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    method = (tmp_path / "method.html").read_text("utf-8")
    assert "<math" in method and 'class="arithmatex"' not in method
    assert "The most calls of the simulator" in (tmp_path / "reference.html").read_text("utf-8")
    assert "boarding school" in (tmp_path / "search" / "search_index.json").read_text("utf-8")
    assert json.loads((tmp_path / "first-fit.ipynb").read_text("utf-8"))["nbformat"] == 4


def test_every_argument_of_a_public_function_has_a_line():
    members = [member for _, members in site_pages.public() for member in members]
    makers = [(member, vars(member).get("__init__") if inspect.isclass(member) else member) for member in members]
    written = [(member, maker) for member, maker in makers if maker and not hasattr(member, "__dataclass_fields__")]
    assert len(written) > 40
    lacking = [
        f"{member.__name__}({name})"
        for member, maker in written
        for name in inspect.signature(maker).parameters
        if name != "self" and not issubclass(member if inspect.isclass(member) else object, Exception)
        if not re.search(rf"^ +\**{name}: ", inspect.getdoc(member), re.MULTILINE)
    ]
    assert lacking == []


def test_a_notebook_runs_what_the_page_runs():
    page = "# A\n[b](b.md)\n```python\nx = 1\n```\n![c](c.png)\n<!-- not run: slow -->\n```python\ny = 2\n```\n"
    cells = [(cell["cell_type"], cell["source"]) for cell in json.loads(notebooks.notebook(page))["cells"]]
    assert cells == [("markdown", "# A\nb"), ("code", "x = 1"), ("markdown", "```python\ny = 2\n```")]

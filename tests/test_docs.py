"""Run the Python examples of the README and the manual: in order, and each page in a namespace of its own."""

import re
import sys
import textwrap
from pathlib import Path
from types import ModuleType

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(<!-- not run: [^\n]+-->\s*)?^ *```python *\n(.*?)^ *```", re.DOTALL | re.MULTILINE)


def examples(text):
    """Each block, padded so that a traceback gives the page's own line numbers."""
    blocks = (match for match in BLOCK.finditer(text) if not match[1])
    return ["\n" * text.count("\n", 0, match.start(2)) + textwrap.dedent(match[2]) for match in blocks]


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p.read_text("utf-8"))], ids=lambda p: p.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = ModuleType("__main__")
    try:
        with monkeypatch.context() as patch:
            # Dataclasses look their module up, and cloudpickle sends `__main__` to workers by value.
            patch.setitem(sys.modules, "__main__", module)
            for source in examples(page.read_text("utf-8")):
                exec(compile(source, str(page), "exec"), vars(module))
    finally:
        if "matplotlib.pyplot" in sys.modules:
            sys.modules["matplotlib.pyplot"].close("all")


def test_only_marked_blocks_are_left_out():
    text = "```python\na\n```\n<!-- not run: needs a cluster -->\n\n```python\nb\n```\n```sh\nc\n```\n"
    assert examples(text + "  ```python\n  d\n  ```\n") == ["\na\n", "\n" * 12 + "d\n"]

"""Run the examples of the README and the manual: in order, and each page in a folder and a namespace of its own.

A block that cannot run follows `<!-- not run: reason -->`.
"""

import os
import re
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import pytest
import typer

from nabc_jax.cli.main import app, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(<!-- not run: [^\n]+-->\s*)?^ *```(\S*) *\n(.*?)^ *```", re.DOTALL | re.MULTILINE)


class Block(NamedTuple):
    language: str
    source: str  # padded, so that a traceback gives the page's own line numbers
    runs: bool


def blocks(text):
    return [
        Block(match[2], "\n" * text.count("\n", 0, match.start(3)) + textwrap.dedent(match[3]), not match[1])
        for match in BLOCK.finditer(text)
    ]


def examples(page):
    return [block for block in blocks(page.read_text("utf-8")) if block.runs and block.language in ("python", "sh")]


def commands(source):
    """The words of each command in a shell block."""
    lines = (shlex.split(line, comments=True) for line in source.replace("\\\n", " ").splitlines())
    return [words for words in lines if words]


def run_shell(source):
    """A block of plain `nabc` commands runs in this process, which saves starting JAX for each."""
    lines = commands(source)
    assert not any(words[0] in ("pip", "make") for words in lines), "mark a block that installs things as not run"
    if all(words[0] == "nabc" for words in lines) and not re.search(r"[|<>;&$*`]", source):
        for words in lines:
            assert main(words[1:]) == 0, shlex.join(words)
        return
    programs = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": programs, "PYTHONPATH": str(ROOT)}
    subprocess.run(["bash", "-euo", "pipefail", "-c", source], env=environment, check=True, timeout=600)


@pytest.mark.parametrize("page", [page for page in PAGES[1:] if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "nabc_jax").mkdir()  # the pages name the data files as they lie in a clone
    (tmp_path / "nabc_jax" / "data").symlink_to(ROOT / "nabc_jax" / "data")
    module = ModuleType("__main__")
    try:
        with monkeypatch.context() as patch:
            # Dataclasses look their module up, and cloudpickle sends `__main__` to workers by value.
            patch.setitem(sys.modules, "__main__", module)
            for block in examples(page):
                if block.language == "sh":
                    run_shell(block.source)
                else:
                    exec(compile(block.source, str(page), "exec"), vars(module))
    finally:
        if "matplotlib.pyplot" in sys.modules:
            sys.modules["matplotlib.pyplot"].close("all")


@pytest.mark.slow
def test_the_readme_runs_as_a_script_with_none_of_the_tests_settings(tmp_path):
    assert {block.language for block in examples(PAGES[0])} == {"python"}
    (tmp_path / "readme.py").write_text("".join(block.source for block in examples(PAGES[0])), "utf-8")
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    printed = subprocess.check_output([sys.executable, "readme.py"], cwd=tmp_path, env=plain, text=True, timeout=300)
    assert "halving" in printed and (tmp_path / "colonies.png").exists() and (tmp_path / "run.nc").exists()


def test_no_block_escapes_by_its_label():
    found = [(page.name, block.language) for page in PAGES for block in blocks(page.read_text("utf-8"))]
    assert [entry for entry in found if entry[1] not in ("python", "sh", "text", "csv", "json")] == []


def test_blocks_that_are_not_run_still_parse():
    left_out = [(page, block) for page in PAGES for block in blocks(page.read_text("utf-8")) if not block.runs]
    parsed = 0
    for page, block in left_out:
        if block.language == "python":
            compile(block.source, str(page), "exec")
            continue
        for words in commands(block.source):
            if words[0] == "nabc":
                typer.main.get_command(app).commands[words[1]].make_context(words[1], words[2:])
                parsed += 1
    assert parsed


def test_only_marked_blocks_are_left_out():
    text = "```python\na\n```\n<!-- not run: needs a cluster -->\n\n```python\nb\n```\n```sh\nc\n```\n"
    found = blocks(text + "  ```python\n  d\n  ```\n")
    assert [block.source for block in found if block.runs] == ["\na\n", "\n" * 9 + "c\n", "\n" * 12 + "d\n"]
    assert [block.language for block in found] == ["python", "python", "sh", "python"]


@pytest.mark.parametrize("source", ["nabc --version\nnabc fit --no-such-flag\n", "false | cat\ntrue\n"])
def test_a_command_that_fails_is_noticed(source):
    with pytest.raises((AssertionError, subprocess.CalledProcessError)):
        run_shell(source)

"""Hooks of MkDocs: the pages that are made and not written, and maths that needs no script."""

import html
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import nabc_jax as nabc
from experiments import notebooks
from nabc_jax.models import exact_posterior

ROOT = Path(__file__).parents[1]
_MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def public() -> Iterator[tuple[str, list[Any]]]:
    """Each public module's name, with its functions and classes."""
    for module in (nabc, nabc.diagnostics, nabc.plots):
        yield module.__name__, [getattr(module, name) for name in sorted(vars(module).get("__all__") or nabc.__all__)]
    yield "nabc_jax.random", [nabc.random.binomial, nabc.random.poisson]
    yield "nabc_jax.models", [exact_posterior]


def _reference() -> str:
    parts = ["# Every name", "Made from the docstrings. [Python API](api.md) is the overview."]
    for module, members in public():
        parts += [f"## `{module}`", *(f"::: {member.__module__}.{member.__name__}" for member in members)]
    return "\n\n".join(parts)


def on_files(files: Files, config: Any) -> Files:
    """Add the README as the first page, the reference, and the notebooks."""
    made = {"index.md": re.sub(r'(?<=[("])docs/', "", (ROOT / "README.md").read_text("utf-8"))}
    made["reference.md"] = _reference()
    for name in notebooks.PAGES:
        made[name.replace(".md", ".ipynb")] = notebooks.notebook((ROOT / "docs" / name).read_text("utf-8"))
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Offer a tutorial's notebook under its title."""
    if (name := page.file.src_uri) not in notebooks.PAGES:
        return markdown
    return markdown.replace("\n", f"\n\nThis page is also [a notebook]({name.replace('.md', '.ipynb')}).\n", 1)


def on_page_content(content: str, **_: Any) -> str:
    """Turn TeX into MathML, which browsers draw by themselves."""
    return _MATHS.sub(lambda x: convert(html.unescape(x[2]), display="block" if x[1] == "div" else "inline"), content)

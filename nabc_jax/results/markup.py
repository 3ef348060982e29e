"""A result as HTML, for a notebook and for the report. Users' text stays text."""

import html
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .text import account, model_rows, posterior_rows, printable, rows_of_tests, trust

if TYPE_CHECKING:
    from .result import Result


def escaped(text: str) -> str:
    """`text` on one line, safe in an element or an attribute."""
    return html.escape(printable(text))


def paragraph(text: str) -> str:
    """`text` as a paragraph."""
    return f"<p>{escaped(text)}</p>"


def table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """A table under its first row, which scrolls sideways if it must. Its first `left` columns are set to the left."""

    def line(row: Sequence[str], tag: str) -> str:
        cells = (
            f'<{tag} style="text-align:{"left" if i < left else "right"}">{escaped(x)}</{tag}>'
            for i, x in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    inner = f"<thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody>"
    return f'<div style="overflow-x:auto"><table class="numbers">{inner}</table></div>'


def answer(result: "Result", checks: Sequence[Mapping[str, Any]] | None = None) -> str:
    """The estimates, and whether to trust them. `checks` is as for `trust`."""
    sound, sentence = trust(result, checks)
    style = f"border-left:4px solid {'#009E73' if sound else '#D55E00'};padding:.3em .8em"
    estimates = table(posterior_rows(result)) if len(result.weights) else ""
    return f'{estimates}<p style="{style}"><strong>{escaped(sentence)}</strong></p>'


def models(result: "Result") -> str:
    """The comparison that the result took part in, if any."""
    if not (comparison := result.info.get("comparison")):
        return ""
    start = f"These are the estimates of the model {comparison['model']!r}. All models were equally likely at first."
    told = (paragraph(f"Warning: {text}") for text in comparison["warnings"])
    return paragraph(start) + table(model_rows(comparison)) + "".join(told)


def details(result: "Result") -> str:
    """How the estimates were reached."""
    tests = rows_of_tests(result)
    return paragraph(" ".join(account(result))) + (table(tests, left=2) if tests else "")


def for_notebook(result: "Result") -> str:
    """All that `Result.summary` says."""
    told = "".join(paragraph(f"Warning: {text}") for text in result.warnings)
    return f'<div class="tex2jax_ignore mathjax_ignore">{answer(result)}{told}{models(result)}{details(result)}</div>'

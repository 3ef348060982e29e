"""A result as HTML, for a notebook and for the report. Users' text stays text."""

import html
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from jaxtyping import PyTree

from .scope import scope
from .text import MOST_GROUPS, account, model_rows, posterior_rows, printable, rows_of_tests, shown_labels, trust

if TYPE_CHECKING:
    from .record import ResultRecord

_MOST_UNFOLDED = 10  # rows of the groups' own estimates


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


def estimates(result: "ResultRecord") -> str:
    """The table of estimates, if there are any. Those of many groups are folded away."""
    if not len(result.weights):
        return ""
    rows, groups = posterior_rows(result), result.info.get("groups", {})
    shared = 1 + len(shown_labels(result)[0])
    if len(rows) - shared <= _MOST_UNFOLDED:
        return table(rows)
    count = len(groups["labels"])
    shown = min(count, MOST_GROUPS)
    title = f"The {f'first {shown} of the ' * (shown < count)}{count:,} groups"
    folded = f"<details><summary>{title}</summary>{table([rows[0], *rows[shared:]])}</details>"
    return table(rows[:shared]) * (shared > 1) + folded


def verdict(result: "ResultRecord", checks: Sequence[Mapping[str, PyTree]] | None = None) -> str:
    """Whether to trust the estimates, and what the checks did and did not cover. `checks` is as for `trust`."""
    sound, sentence = trust(result, checks)
    known, rest = result.info.get("checks", ()) if checks is None else checks, ""
    if len(result.weights) and result.calibrated and (covered := scope(result, [check["name"] for check in known])):
        sentence, rest = (
            ("Every check passed:", f" they {covered}.") if sound else (sentence, f" The checks {covered}.")
        )
    style = f"border-left:4px solid {'#009E73' if sound else '#D55E00'};padding:.3em .8em"
    return f'<p style="{style}"><strong>{escaped(sentence)}</strong>{escaped(rest)}</p>'


def models(result: "ResultRecord") -> str:
    """The comparison that the result took part in, if any."""
    if not (comparison := result.info.get("comparison")):
        return ""
    start = f"These are the estimates of the model {comparison['model']!r}. All models were equally likely at first."
    told = (paragraph(f"Warning: {text}") for text in comparison["warnings"])
    return paragraph(start) + table(model_rows(comparison)) + "".join(told)


def details(result: "ResultRecord") -> str:
    """How the estimates were reached."""
    tests = rows_of_tests(result)
    return paragraph(" ".join(account(result))) + (table(tests, left=2) if tests else "")


def for_notebook(result: "ResultRecord") -> str:
    """All that `Result.summary` says."""
    told = "".join(paragraph(f"Warning: {text}") for text in result.warnings)
    body = f"{estimates(result)}{verdict(result)}{told}{models(result)}{details(result)}"
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

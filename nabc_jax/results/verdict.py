"""What a check concludes."""

import html
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass

from .text import printable


@dataclass(frozen=True)
class Verdict:
    """One check's finding, in plain words. `advice` says what to do next, and is empty if nothing is needed."""

    name: str
    passed: bool
    message: str
    advice: str = ""

    @property
    def warning(self) -> str:
        """The finding and the advice, as a run gives them."""
        return f"{self.message} {self.advice}"

    def __str__(self) -> str:
        parts = [f"{'ok' if self.passed else 'FAILED':6}  {self.name}: {self.message}"]
        parts += [f"{'':8}Next: {self.advice}"] * bool(self.advice)
        options = {"subsequent_indent": " " * 8, "break_long_words": False, "break_on_hyphens": False}
        return "\n".join(textwrap.fill(printable(part), 100, **options) for part in parts)

    def _repr_html_(self) -> str:
        return Diagnosis([self])._repr_html_()


class Diagnosis(tuple[Verdict, ...]):
    """A sequence of verdicts. A check that does not apply to a result, or that it cannot support, gives none."""

    @property
    def failed(self) -> tuple[Verdict, ...]:
        """The verdicts that raise an alarm."""
        return tuple(verdict for verdict in self if not verdict.passed)

    @property
    def ok(self) -> bool:
        """Whether no check failed."""
        return not self.failed

    def __repr__(self) -> str:
        return "\n".join([headline(self), "", *map(str, _failures_first(self))])

    def _repr_html_(self) -> str:
        rows = []
        for verdict in _failures_first(self):
            name, message, advice = (html.escape(printable(x)) for x in (verdict.name, verdict.message, verdict.advice))
            mark = "ok" if verdict.passed else '<strong style="color:#C04E00">FAILED</strong>'
            cells = (mark, name, message + (f"<br><em>Next:</em> {advice}" if advice else ""))
            rows.append("".join(f'<td style="text-align:left;vertical-align:top">{cell}</td>' for cell in cells))
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f'<table class="verdicts tex2jax_ignore mathjax_ignore">{body}</table>'


def _failures_first(verdicts: Iterable[Verdict]) -> list[Verdict]:
    return sorted(verdicts, key=lambda verdict: verdict.passed)


def headline(diagnosis: Diagnosis) -> str:
    """How many checks failed, as a sentence."""
    return f"{len(diagnosis.failed) or 'None'} of {counted(len(diagnosis), 'check')} failed."


def counted(number: int, noun: str) -> str:
    """Such as "1 test" or "2 tests"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def listed(items: Iterable[str], most: int = 4) -> str:
    """Distinct items as "a, b and c", cut short if there are many."""
    words = list(dict.fromkeys(items))
    if len(words) > most + 1:
        words = [*words[:most], f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))

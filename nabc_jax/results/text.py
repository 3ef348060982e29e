"""A result as text. `nabc --help` loads this module, so it imports nothing heavy."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .result import Result, SummaryRecord

_STOPS = {
    "completed": "completed",
    "max_simulations": "stopped early, at max_simulations",
    "interrupted": "interrupted",
    "stalled": "stalled",
    "failed": "given up, since nearly every simulation failed",
    "error": "ended by an error",
}


class Text(str):
    """A string that shows as it prints, at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(self)}</pre>'


def printable(text: str) -> str:
    """`text` on one line, with control characters spelt out."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """A table whose first `left` columns are set to the left, and the others to the right."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(c.ljust(widths[i]) if i < left else c.rjust(widths[i]) for i, c in enumerate(row)).rstrip()
        for row in rows
    )


def _number(value: float, resolution: float = math.nan) -> str:
    """`value`, to the place of the third digit of `resolution`."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    if not 0 < resolution < math.inf:
        return f"{value:.6g}"
    place = math.floor(math.log10(resolution)) - 2
    if -7 <= place <= 4:
        return f"{value:.{max(-place, 0)}f}"
    digits = math.floor(math.log10(abs(value) or resolution)) - place
    return f"{value:.{min(max(digits, 0), 16)}e}"


def _percent(rate: float) -> str:
    return f"{100 * rate:.3g}%" if math.isfinite(rate) else "-"


def statistics_rows(statistics: Mapping[str, Mapping[str, float]], title: str = "parameter") -> list[list[str]]:
    """A header, and a row for each entry of `Result.statistics()`."""
    keys = ("mean", "sd", "map", "lower", "upper")
    rows = [[label, *(_number(row[key], row["sd"]) for key in keys)] for label, row in statistics.items()]
    return [[title, "mean", "sd", "MAP", "2.5%", "97.5%"], *rows]


def _posterior(result: "Result") -> str:
    import numpy as np

    rows = statistics_rows(result.statistics())
    if r_hat := result.info.get("r_hat"):
        values = [
            value
            for name, draws in result.particles.items()
            for value in np.broadcast_to(r_hat.get(name, np.nan), draws.shape[1:]).flat
        ]
        cells = ["R-hat", *("-" if np.isnan(value) else f"{value:.3f}" for value in values)]
        rows = [[*row, cell] for row, cell in zip(rows, cells, strict=True)]
    return aligned(rows)


def _interval(ends: tuple[float, float]) -> str:
    return f"[{', '.join(_number(float(end), float(ends[1] - ends[0]) / 10) for end in ends)}]"


def _test_row(name: str, test: "SummaryRecord", predicts: bool) -> list[str]:
    cells, kl = ["-"] * 4, "-"
    if (found := test.calibration) is not None:
        cells = [f"{found.n:.10g}", f"{found.m:.10g}", _interval(found.tau), _interval(found.critical)]
        kl = f"{found.kl:.3g}" if predicts else "-"
    return [name, test.kind, *cells, _percent(test.acceptance_rate), kl]


def describe(result: "Result", *, warnings: bool = True) -> Text:
    """The text of `Result.summary`."""
    draws = len(next(iter(result.samples.values()), ()))
    if result.sampler == "nuts":
        head = f"Exact posterior by NUTS: {draws:,} draws ({result.ess:,.0f} effective)"
        return Text("\n".join([head, "", _posterior(result), *(f"Warning: {w}" for w in result.warnings if warnings)]))
    stop = _STOPS.get(result.stop_reason, result.stop_reason)
    lines = [
        printable(f"{result.sampler} sampler, {result.acceptance} acceptance: {stop}"),
        f"{draws:,} draws ({result.ess:,.0f} effective) from {result.simulations:,} simulations; "
        f"acceptance {_percent(result.acceptance_rate)}",
    ]
    if result.non_finite:
        lines.append(f"{result.non_finite:,} simulations failed, with NaN or infinite values or no answer.")
    if not result.calibrated:
        lines.append("NOT CALIBRATED: the run ended before its final tolerances. This is not the posterior.")
    predicts = result.calibrated and result.acceptance != "smooth"
    header = ["summary", "test", "n", "m", "tolerances", "critical region", "acceptance", "KL"]
    tests = [_test_row(name, test, predicts) for name, test in result.tests.items()]
    lines += ["", _posterior(result) if draws else "No draws."]
    lines += ["", aligned([header, *tests], left=2)] if tests else []
    if result.kl is not None:
        lines += ["", f"Predicted KL(summary likelihood || power): {result.kl:.3g}"]
    if warnings and result.warnings:
        lines += ["", *(f"Warning: {printable(warning)}" for warning in result.warnings)]
    return Text("\n".join(lines))

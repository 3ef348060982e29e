"""A result as text. `nabc --help` loads this module, so it imports nothing heavy."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxtyping import PyTree

    from .record import ResultRecord, SummaryRecord

MOST_GROUPS = 20
"""The groups in a table of estimates."""

_STOPS = {
    "completed": "ended",
    "max_simulations": "stopped early, at max_simulations",
    "interrupted": "was interrupted",
    "stalled": "stalled",
    "failed": "was given up, since nearly every simulation failed",
    "error": "was ended by an error",
}
# What the gravest failed checks mean. An earlier one can explain a later.
_CAUSES = {
    "range": "the likelihood was not trained for this problem",
    "table": "the stored simulations do not surround the data",
    "search": "the search for the posterior needs more simulations",
    "emulator": "the fit needs more simulations",
    "fit": "the model cannot give data like yours",
    "rows": "the model can hardly give some of your rows",
    "sampling": "the chains have not mixed",
}
_ROUNDING = 1e-6  # relative, by which float32 may move a constant that is worked out
_ROUGH = 0.25  # a stated error of a mean or an sd, as a share of that sd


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


def share_or_dash(share: float) -> str:
    """A whole percentage, if it is known."""
    return f"{share:.0%}" if math.isfinite(share) else "-"


def statistics_rows(statistics: Mapping[str, Mapping[str, float]], title: str = "parameter") -> list[list[str]]:
    """A header, and a row for each entry of `Result.statistics()`. They may hold a `median` too."""
    headings = {"mean": "mean", "sd": "sd", "map": "MAP", "lower": "2.5%", "median": "median", "upper": "97.5%"}
    keys = [key for key in headings if all(key in row for row in statistics.values())]
    rows = [[label, *(_number(row[key], row["sd"]) for key in keys)] for label, row in statistics.items()]
    return [[title, *(headings[key] for key in keys)], *rows]


def shown_labels(result: "ResultRecord") -> tuple[list[str], list[str]]:
    """The labels in a table of estimates: those that all groups share, and those of the first few groups."""
    own = result.info.get("groups", {}).get("own", ())
    shared = {name: x[:1] for name, x in result.particles.items() if name not in own}
    of_groups = {name: x[:1, :MOST_GROUPS] for name, x in result.particles.items() if name in own}
    constant = constant_labels(result)
    first, second = ([label for label in result.labelled(x) if label not in constant] for x in (shared, of_groups))
    return first, second


def constant_labels(result: "ResultRecord") -> set[str]:
    """The entries of arrays that can take only one value, such as the zeros of a Cholesky factor."""
    worked_out = {
        name: x for name, x in result.particles.items() if name in result.info.get("fixed", ()) and x.ndim > 1
    }
    columns = result.labelled({name: x for name, x in worked_out.items() if len(x) and (x != x[0]).any()})
    still = {label for label, x in columns.items() if x.max() <= x.min() + _ROUNDING * abs(x.min())}
    return still | set(result.info.get("constant", ()))


def posterior_rows(result: "ResultRecord") -> list[list[str]]:
    """The table of estimates, with each parameter's R-hat if there were chains."""
    import numpy as np

    statistics = result.statistics()
    medians = result.medians()
    labels = [label for part in shown_labels(result) for label in part]
    rows = statistics_rows({label: statistics[label] | {"median": medians[label]} for label in labels})
    if r_hat := result.info.get("r_hat"):
        shaped = {
            name: np.broadcast_to(r_hat.get(name, np.nan), (1, *x.shape[1:])) for name, x in result.particles.items()
        }
        values = result.labelled(shaped)
        cells = ["R-hat", *("-" if np.isnan(values[label][0]) else f"{values[label][0]:.3f}" for label in labels)]
        rows = [[*row, cell] for row, cell in zip(rows, cells, strict=True)]
    return rows


def _interval(ends: tuple[float, float]) -> str:
    return f"[{', '.join(_number(float(end), float(ends[1] - ends[0]) / 10) for end in ends)}]"


def _test_row(name: str, test: "SummaryRecord", predicts: bool) -> list[str]:
    cells, kl = ["-"] * 3, "-"
    if (found := test.calibration) is not None:
        cells = [f"{found.n:.10g}", f"{found.m:.10g}", _interval(found.tau)]
        kl = f"{found.kl:.3g}" if predicts else "-"
    return [name, test.kind, *cells, _percent(test.acceptance_rate), kl]


def rows_of_tests(result: "ResultRecord") -> list[list[str]]:
    """A header and a row for each test; or nothing, if the run had only statistics."""
    predicts = result.calibrated and result.acceptance != "smooth"
    rows = [_test_row(name, test, predicts) for name, test in result.tests.items() if test.kind != "Statistics"]
    return rows and [["summary", "test", "observed", "simulated", "tolerances", "accepted", "KL"], *rows]


def model_rows(comparison: Mapping[str, "PyTree"]) -> list[list[str]]:
    """A header and a row for each model of `info["comparison"]`, the likeliest first."""
    chances, errors, accuracy = (comparison[part] for part in ("probabilities", "errors", "accuracy"))
    names = sorted(chances, key=lambda name: -chances[name])
    rows = [[name, f"{chances[name]:.3f}", f"{errors[name]:.3f}", share_or_dash(accuracy[name])] for name in names]
    return [["model", "probability", "standard error", "chosen for its own data"], *rows]


def _draws(result: "ResultRecord") -> int:
    return len(next(iter(result.samples.values()), ()))


def _errors(result: "ResultRecord") -> list[list[float]]:
    """Of the means and of the sds. All the groups' values of one parameter count once, by their root mean square."""
    own, found = result.info.get("groups", {}).get("own", ()), []
    for errors in result.info.get("error", {}).values():
        by_name = [[x for label, x in errors.items() if label.startswith(f"{name}[")] for name in own]
        found.append([x for label, x in errors.items() if not label.startswith(tuple(f"{name}[" for name in own))])
        found[-1] += [math.hypot(*x) / math.sqrt(len(x)) for x in by_name if x]
    return found


def trust(result: "ResultRecord", checks: Sequence[Mapping[str, "PyTree"]] | None = None) -> tuple[bool, str]:
    """Whether nothing speaks against the estimates, and one sentence on it.

    `checks` are the fields of all the verdicts. By default only the run's own are known.
    """
    stop = _STOPS.get(result.stop_reason, result.stop_reason)
    if not _draws(result):
        return False, f"No draws: the run {stop}."
    if not result.calibrated:
        return False, "NOT CALIBRATED: the run ended before it reached the posterior, so do not use these numbers."
    known = result.info.get("checks", ()) if checks is None else checks
    failed = [check["name"] for check in known if not check["passed"]]
    if causes := [cause for name, cause in _CAUSES.items() if name in failed]:
        return False, f"Do not trust these estimates yet: {causes[0]}."
    if names := [name for name in failed if name != "run"]:
        return False, f"Use these estimates with care, and read the checks that failed: {', '.join(names)}."
    if count := len(result.warnings):
        return False, f"Use these estimates with care: the run gave {'a warning' if count == 1 else 'warnings'}."
    if failed or result.stop_reason != "completed":
        return False, f"Use these estimates with care: the run {stop}."
    if any(max(errors) > _ROUGH for errors in _errors(result)):
        return False, "Use these estimates with care: the fit's own error is large, and more simulations would cut it."
    if result.sampler == "nuts":
        return True, "These estimates come from the exact likelihood, and the sampler gave no warning."
    if not known:
        return True, "The run gave no warning, but check its assumptions too, with nabc.diagnose or nabc report."
    by_rows = result.info.get("learnt", {}).get("from") == "rows"
    if result.outliers is not None and (count := int((result.outliers > 0.5).sum())):
        return (
            True,
            f"Every check passed, with {count:,} of the {result.outliers.size:,} "
            f"{'rows' if by_rows else 'statistics'} set aside.",
        )
    if by_rows:
        return True, "Every check passed: the model could have given each row, though that does not show it to be true."
    return True, "Every check passed, so these estimates are as good as the model and its statistics."


def account(result: "ResultRecord") -> list[str]:
    """Sentences on how the estimates were reached."""
    draws = f"{_draws(result):,} draws"
    effective = f"{draws}, worth {result.ess:,.0f} independent ones"
    if result.sampler == "nuts":
        return [f"Exact posterior by NUTS: {effective}."]
    start = f"Fitted by {result.sampler}{' with smooth acceptance' * (result.acceptance == 'smooth')}"
    start += f" from {result.simulations:,} simulations"
    if math.isfinite(result.acceptance_rate):
        start += f", accepting {_percent(result.acceptance_rate)}"
    lines = [f"{start}: {effective if result.emulator is None else draws}."]
    if result.stop_reason != "completed":
        lines.append(f"The run {_STOPS.get(result.stop_reason, result.stop_reason)}.")
    if result.non_finite:
        lines.append(f"{result.non_finite:,} simulations failed, with NaN or infinite values or no answer.")
    lines += result.info.get("remarks", ())
    if missing := (known := result.info.get("statistics", {})).get("missing"):
        total = len(missing) + len(known["labels"])
        lines.append(f"Missing in the data, and so left out: {len(missing):,} of {total:,} values.")
    if groups := result.info.get("groups"):
        count = len(groups["labels"])
        shown = f", of which the table shows the first {MOST_GROUPS}; statistics() has all" * (count > MOST_GROUPS)
        lines.append(f"Each simulation was of one group. The data have {count:,}{shown}.")
    lines += [x["message"] for x in result.info.get("checks", ()) if x["name"] == "search" and x["passed"]]
    told = ("learned", "rows", "outliers") if result.outliers is not None else ("learned",)
    lines += [
        x["message"]
        for x in result.info.get("checks", ())
        if x["name"] in told and x["passed"] and "learnt" in result.info
    ]
    if errors := _errors(result):
        mean, sd = map(max, errors)
        lines.append(
            f"The fit's own error is about {mean:.2f} sd in a mean and {sd:.0%} in an sd, where it is largest."
        )
        bias = (
            "with any bias that unseen simulations show"
            if result.info.get("includes_bias")
            else "and leaves out any bias"
        )
        lines.append(f"That is how far another seed would move it, {bias}.")
    lines += [x["message"] for x in result.info.get("checks", ()) if x["name"] == "latent" and x["passed"]]
    if result.log_evidence is not None:
        lines.append(
            f"Log evidence, for comparing models: {result.log_evidence:.2f} +- {result.log_evidence_error:.2f}."
        )
    if result.kl is not None:
        lines.append(f"Predicted error of the calibration (a KL divergence; 0 is exact): {result.kl:.3g}.")
    return lines


def describe(result: "ResultRecord", *, warnings: bool = True) -> Text:
    """The text of `Result.summary`: the answer, and then how it was reached."""
    parts = [aligned(posterior_rows(result))] if _draws(result) else []
    parts += [printable(trust(result)[1]), "\n".join(map(printable, account(result)))]
    if tests := rows_of_tests(result):
        parts.append(aligned(tests, left=2))
    if comparison := result.info.get("comparison"):
        parts.append(printable(f"These are the estimates of the model {comparison['model']!r}, one of:"))
        parts.append(aligned(model_rows(comparison)))
    if warnings and result.warnings:
        parts.append("\n".join(f"Warning: {printable(warning)}" for warning in result.warnings))
    return Text("\n\n".join(parts))

"""What a fit's checks covered, and what they did not."""

from collections.abc import Collection
from typing import TYPE_CHECKING

from .verdict import counted, listed

if TYPE_CHECKING:
    from .record import ResultRecord

_SUBJECTS = {
    "range": "the range that the likelihood was learnt for",
    "table": "the reach of the stored simulations",
    "emulator": "the error of the learnt likelihood",
    "sampling": "the mixing of the chains",
    "fit": "the fit of the statistics",
    "rows": "the fit of each row",
    "residuals": "some patterns in the residuals",
    "groups": "the fit of each group",
    "normality": "the normality of the statistics",
    **dict.fromkeys(("distribution", "autocorrelation", "trend", "covariance"), "what the tests assume of the values"),
    "independence": "any overlap of the tests",
    "prior": "the prior's range",
    "link": "whether the tests tell the parameters apart",
}


def scope(result: "ResultRecord", names: Collection[str]) -> str:
    """The end of a sentence whose subject is the checks of these names; empty if none bears on the estimates."""
    by_rows, summed = "rows" in names, result.info.get("rows", {}).get("kind") == "statistics"
    names = set(names) - ({"rows"} if summed else set())  # a row is then a group's statistics
    covered = [words for name, words in _SUBJECTS.items() if name in names and not (name == "fit" and by_rows)]
    if not covered or result.sampler == "nuts":
        return ""
    left = ["whether the model is true"]
    if "groups" in result.info:
        left.append("the shape of the law that the groups' parameters share")
    if result.info.get("learnt", {}).get("from") != "rows" or summed:
        left.append(f"what the {'statistics' if result.emulator else 'summaries'} leave out of the data")
    aside = 0 if result.outliers is None else int((result.outliers > 0.5).sum())
    if aside:
        noun = "group" if summed else "row" if by_rows else "statistic"
        left.append(f"why the model misses the {counted(aside, noun)} set aside")
    return f"covered {listed(covered, len(covered))}, but not {', nor '.join(left)}"

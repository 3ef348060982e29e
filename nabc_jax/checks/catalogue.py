"""The list of checks. To add one, write a function from `Fitted` to `Findings`, and name it here."""

from collections.abc import Callable

from .emulator import with_emulator_verdict
from .fitted import Findings, Fitted
from .rows.fit import check_rows
from .rows.record import record_rows
from .sampling import check_sampling
from .search import check_search
from .sources import check_range, check_table
from .statistics.features import check_features
from .statistics.fit import check_statistics

CHECKS: tuple[Callable[[Fitted], Findings], ...] = (
    check_range,
    check_search,
    check_sampling,
    check_rows,
    check_statistics,
    check_features,
    check_table,
    record_rows,
)


def run_checks(fit: Fitted) -> Findings:
    """All the findings, headed by the verdict on the learnt likelihood itself."""
    found = [check(fit) for check in CHECKS]
    info = {}
    for findings in found:
        for name, entry in findings.info.items():
            info[name] = info.get(name, {}) | entry
    by_name = {}
    for verdict in (verdict for findings in found for verdict in findings.verdicts):
        # Two checks may judge one thing. The first failure then speaks for both.
        if verdict.name not in by_name or (by_name[verdict.name].passed and not verdict.passed):
            by_name[verdict.name] = verdict
    faults = [fault for findings in found for fault in findings.faults]
    outliers = next((findings.outliers for findings in found if findings.outliers is not None), None)
    return Findings(with_emulator_verdict(fit, list(by_name.values()), faults), [], info, outliers)

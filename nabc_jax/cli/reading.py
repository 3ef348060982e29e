"""Which columns of FILE are the data, the covariates and the groups."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from ..errors import InputError
from ..tables.long import covariate_in, labels_in, names_in, require_distinct
from ..tables.table import Table
from ..user_types import UserData

if TYPE_CHECKING:
    from ..models.model import Model


class Observed(NamedTuple):
    """`names` are those of the data's columns, where they are known."""

    data: UserData
    names: list[str]
    covariates: dict[str, np.ndarray]
    groups: np.ndarray | None


class ColumnOptions(Protocol):
    """The table, and the options of the command line that choose among its columns."""

    table: Table
    column: str | None
    covariates: str | None
    group: str | None
    difference: bool
    learn: str | None

    def tell(self, message: str) -> None: ...


def _others(table: Table, taken: list[str], tell: Callable[[str], None]) -> list[str]:
    if not (names := table.numeric_names(taken)):
        raise InputError(f"{table.path} has no numeric column left for the data.")
    tell(f"Data: {', '.join(names[:12])}{', ...' * (len(names) > 12)}")
    return names


def observed_in(job: ColumnOptions, model: "Model") -> Observed:
    """A `Likelihood` names its own covariates and columns."""
    table, layout = job.table, getattr(model.simulate, "layout", None)
    given, names = names_in(table, job.covariates, "--covariates"), names_in(table, job.column, "--column")
    coding = dict(zip(layout.coding.names, map(bool, layout.coding.levels), strict=True)) if layout else {}
    if layout and (unknown := [name for name in given if name not in coding]) and "" not in coding:
        raise InputError(f"The likelihood was learnt without the covariate {unknown[0]!r}, so it cannot allow for it.")
    given, group = given or list(filter(None, coding)), [] if job.group is None else [job.group]
    require_distinct(table, {"a covariate": given, "the group": group, "data": names * (model.read is None)})
    covariates = {name: covariate_in(table, name, coding.get(name)) for name in given}
    groups = labels_in(table, group[0]) if group else None
    if model.read is not None:
        if names or job.difference:
            raise InputError(f"{model.name} reads its own columns, so drop --column and --difference.")
        return Observed(model.read(table), [], covariates, groups)
    if job.difference and (given or group):
        raise InputError("--difference leaves a row fewer, so it cannot go with --covariates or --group.")
    grid = "grid" in (job.learn, layout and layout.kind)
    if not names and layout and not grid and all(map(table.has, layout.columns)):
        names = layout.columns
    elif not names and (given or group or grid or layout or hasattr(model.simulate, "for_rows")):
        names = _others(table, [*given, *group], job.tell)
    gaps = model.allows_missing or job.learn is not None
    columns = [table.numbers(name, allow_missing=gaps) for name in names or [None]]
    columns = [np.diff(x) for x in columns] if job.difference else columns
    if grid:
        return Observed(np.column_stack(columns), [], covariates, groups)
    data = columns[0] if len(columns) == 1 else dict(zip(names, columns, strict=True))
    return Observed(data, names or table.numeric_names()[:1], covariates, groups)

"""What a sampler returns."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import PyTree

from ..errors import InputError
from ..problem.simulators.likelihood import stored_likelihood
from ..problem.simulators.table import Table
from ..problem.simulators.table_files import FORMAT as TABLE_FORMAT
from ..storage.archive import read_header
from .derived import at_each_draw
from .leave_one_out import leave_one_out
from .markup import for_notebook
from .record import ResultRecord, SummaryRecord
from .text import Text, describe

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False)
class Result(ResultRecord):
    """Posterior draws, and how they were reached. Draws lie along the leading axis, and may number 0."""

    def derive(self, **functions: Callable[..., PyTree]) -> "Result":
        """The same result, with functions of the parameters among its parameters: in the summary, plots and files.

        Args:
            **functions: Each takes one draw, as a dict of the parameters and of the functions before it, to numbers.
        """
        arrays = {part: dict(getattr(self, part)) for part in ("particles", "samples", "proposals")}
        for name, function in functions.items():
            if name in arrays["samples"]:
                raise InputError(f"There is already a parameter named {name!r}.")
            values = at_each_draw(name, function, arrays["particles"])
            if not np.isfinite(values).all():
                raise InputError(f"{name!r} is NaN or infinite at {np.mean(~np.isfinite(values)):.1%} of the draws.")
            with np.errstate(all="ignore"):
                for part, draws in arrays.items():
                    draws[name] = (
                        values if part == "particles" else at_each_draw(name, function, draws, values.shape[1:])
                    )
        shapes = {name: arrays["samples"][name].shape[1:] for name in functions}
        bounds = self.bounds | {
            name: (np.full(shape, -np.inf), np.full(shape, np.inf)) for name, shape in shapes.items()
        }
        info: dict[str, PyTree] = self.info | {
            part: [*self.info.get(part, ()), *functions] for part in ("fixed", "derived")
        }
        if groups := info.get("groups"):
            info["groups"] = groups | {
                "own": [*groups["own"], *(x for x in functions if shapes[x][:1] == (len(groups["labels"]),))]
            }
        return replace(self, **arrays, bounds=bounds, info=info)

    def summary(self) -> Text:
        """The estimates, whether to trust them, how they were reached and any warnings, as text."""
        return describe(self)

    def leave_one_out(self, by: str = "row") -> np.ndarray:
        """The log density that the fit would give each row, or each group, had that been left out.

        Their sum scores how well the model predicts new data: another row of a fitted group, or a whole new group. A
        higher one is better. A missing row's term is 0. In a series, later rows still depend on the one left out.

        Args:
            by: "row", or "group".
        """
        return leave_one_out(self, by)

    def as_prior(self) -> dict[str, PyTree]:
        """This posterior as the prior of another fit, to other data: a smooth joint law with these draws' spread.

        It keeps the parameters' correlations and bounds. Join new parameters to it with `|`. What `derive` added is
        left out, and so are the values of single groups: join their `PerGroup` laws again.
        """
        from ..problem.priors.earlier import prior_from_draws

        if not self.calibrated:
            raise InputError("The run ended before it reached the posterior, so its draws cannot be a prior.")
        others = {*self.info.get("derived", ()), *self.info.get("groups", {}).get("own", ())}
        if not (draws := {name: x for name, x in self.samples.items() if name not in others}):
            raise InputError("Every parameter belongs to single groups, so the fit says nothing of others.")
        return prior_from_draws(draws, self.bounds, self.info.get("fixed", ()))

    def to_dataframe(self) -> "pandas.DataFrame":
        """`samples` as a pandas table, with a column for each component, after `chain` if there are several."""
        from .export import to_dataframe

        return to_dataframe(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF-4 file, whole or not at all. `load` restores it, and ArviZ opens it.

        A name that ends in .csv or .tsv gets the table of `to_dataframe` instead, which holds only the draws.
        """
        from . import encoding, export, netcdf
        from .for_arviz import for_arviz

        if export.is_csv(path):
            export.write_csv(self, path)
            return
        chains = int(self.info.get("chains", 1))
        netcdf.write(path, encoding.encode(self), self.samples, chains, for_arviz(self), self.info.get("groups"))
        export.warn_if_misnamed(path)

    def __repr__(self) -> str:
        draws = len(next(iter(self.samples.values()), ()))
        return f"<Result of {self.sampler}: {draws:,} draws of {list(self.samples)}, {self.stop_reason}>"

    def _repr_html_(self) -> str:
        return for_notebook(self)


def load(path: str | os.PathLike[str]) -> Any:
    """Restore the `Result`, `Likelihood` or `Table` that `save` wrote. Nothing in the file is run or imported.

    Args:
        path: The file to read.
    """
    from . import encoding, netcdf

    if (likelihood := stored_likelihood(path)) is not None:
        return likelihood
    if (header := read_header(path)) is not None and header.format == TABLE_FORMAT:
        return Table.load(path)
    content = netcdf.read(path)
    try:
        fields = encoding.decode(content)
        fields["tests"] = {name: SummaryRecord(**own) for name, own in fields["tests"].items()}
        return Result(**fields)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged: its fields are not those of a result.") from error

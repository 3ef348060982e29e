"""NaN in the observed data: gaps, which are left out of the simulations too, unless the simulator makes NaN itself.

Padding, a deadline and a limit of detection all give NaN that is part of the data. Gaps copied over those
simulations would hide it.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress

import jax
import numpy as np
from jaxtyping import Bool, Int

from ..errors import InputError
from ..summaries.protocol import Summary
from ..user_types import Path, UserColumn, UserData
from .named import entries_of, is_polars, is_text, kind_of, numbers_in, rebuilt
from .observed import Reader

Gaps = dict[Path, tuple[Bool[np.ndarray, "..."], UserColumn]]
"""For each observed part that has gaps: their places, and the part."""


def parts_of(data: UserData, path: Path = ()) -> dict[Path, UserColumn]:
    """Each array, column or variable of some data, by the steps that lead to it."""
    if isinstance(data, Mapping) or kind_of(data) == "DataFrame":
        steps = entries_of(data).items()
    elif isinstance(data, list | tuple):
        steps = enumerate(data)
    else:
        return {} if data is None else {path: data}
    return {at: x for step, part in steps for at, x in parts_of(part, (*path, step)).items()}


def gaps_in(part: UserColumn) -> Bool[np.ndarray, "..."]:
    """The places at which one array or column has no value."""
    if kind_of(part) == "Series" and not is_polars(part):
        return part.isna().to_numpy()
    numbers = None if is_text(part) else numbers_in(part)
    return np.zeros(np.shape(part), bool) if numbers is None else np.isnan(numbers)


def _masked(part: UserColumn, gaps: Bool[np.ndarray, "..."], observed: UserColumn) -> UserColumn:
    """A simulated part with the gaps of the observed one."""
    if np.shape(part) != gaps.shape:
        raise InputError(
            f"The data have gaps, so simulations must have their shape, {gaps.shape}, not {np.shape(part)}."
        )
    if is_polars(part):  # its functions skip null, and not NaN
        values = np.where(gaps, np.nan, np.asarray(part))
        return type(part)(part.name, values, nan_to_null=bool(observed.null_count()))
    return part.where(~gaps) if kind_of(part) else part.__array_namespace__().where(gaps, np.nan, part)


def _complete(gaps: Bool[np.ndarray, "rows ..."]) -> Int[np.ndarray, " complete"]:
    """The numbers of the rows that have no gap."""
    return np.flatnonzero(~gaps.reshape(len(gaps), -1).any(axis=1))


def _rows(part: UserData, rows: Int[np.ndarray, " rows"]) -> UserData:
    return part.take(rows) if kind_of(part) in ("Series", "DataFrame") and not is_polars(part) else part[rows]


class GapReader(Reader):
    """A reader that gives simulations NaN where the observed data have it or, if `close_up`, drops those rows of both.

    The parts at the paths in `own`, where the simulator makes NaN itself, are left as they are.
    """

    def __init__(
        self, summary: Summary, observed: UserData, traced: bool, close_up: bool = False, own: Collection[Path] = ()
    ) -> None:
        self.close_up = close_up
        self._left_alone = own
        self._found: dict[bool, Gaps] = {}  # for data with names, and without
        super().__init__(summary, observed, traced, names_first=True)

    def paired(self, data: UserData) -> UserData:
        """The data as the extractor would see them, if there were no gaps."""
        return super().prepared(data)

    @property
    def gaps(self) -> Gaps:
        """The gaps of the observed data, in the form that the extractor sees."""
        if self._by_name not in self._found:
            found = ((path, gaps_in(x), x) for path, x in parts_of(self.paired(self._observed)).items())
            self._found[self._by_name] = {path: (gaps, x) for path, gaps, x in found if gaps.any()}
        return self._found[self._by_name]

    def prepared(self, data: UserData) -> UserData:
        gaps = {path: found for path, found in self.gaps.items() if path not in self._left_alone}
        return self._mended(self.paired(data), gaps, ()) if gaps else self.paired(data)

    def _mended(self, data: UserData, gaps: Gaps, path: Path) -> UserData:
        within = [found[0] for at, found in gaps.items() if at[: len(path)] == path]
        if not within:
            return data
        if path in gaps:
            masked = _masked(data, *gaps[path])
            return _rows(masked, _complete(within[0])) if self.close_up else masked
        if isinstance(data, list | tuple):
            return rebuilt(data, [self._mended(part, gaps, (*path, at)) for at, part in enumerate(data)])
        if kind_of(data) == "DataFrame" and self.close_up:
            return _rows(data, _complete(np.stack(within, axis=1)))
        parts = {name: self._mended(part, gaps, (*path, name)) for name, part in entries_of(data).items()}
        return type(data)(parts, attrs=data.attrs) if kind_of(data) == "Dataset" else type(data)(parts)


def _flat(reader: Reader) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(reader.values))])


def gap_reader(summary: Summary, observed: UserData, traced: bool, own: Collection[Path] = ()) -> GapReader:
    """The reader that suits a summary. One that NaN would spoil, such as np.mean, gets the complete rows alone."""
    reader = GapReader(summary, observed, traced, own=own)
    if np.isnan(masked := _flat(reader)).any():
        with suppress(Exception):  # the function needs the data whole
            closed = GapReader(summary, observed, traced, close_up=True)
            if _flat(closed).shape == masked.shape and np.isnan(_flat(closed)).sum() < np.isnan(masked).sum():
                return closed
    return reader

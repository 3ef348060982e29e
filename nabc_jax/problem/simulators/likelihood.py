"""A likelihood that was learnt once over the whole prior, in the place of a simulator."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...data.layout import Layout
from ...errors import InputError
from ...estimators.interface import Shapes
from ...estimators.rows.likelihood import RowLikelihood
from ...estimators.statistics.likelihood import StatisticsLikelihood
from ...storage.atomic import PathLike, atomic_path
from ...storage.records import from_plain, to_plain
from ...storage.tree import pack, unpack
from ..priors.prior import Prior
from .simulator import Measure, Simulator
from .simulator import Shapes as Probed

FORMAT, VERSION = "nabc_jax likelihood", 1


@dataclass(frozen=True, eq=False, repr=False)
class Likelihood:
    """What `learn` gives. As a problem's `simulate`, it lets `indirect` fit new data with no simulator.

    Attributes:
        shapes: Those of its parameters, by name.
        simulations: The number that it was learnt from.
        length: The rows of a typical one; 1 if it is of statistics.
        error: Its error in a posterior mean, in sds, as it was measured on data sets of that length.
    """

    shapes: Shapes
    simulations: int
    length: float
    error: float
    bounds: np.ndarray  # the least and greatest of each entry of the parameters, among the simulations
    labels: list[str]  # of the statistics
    statistics: StatisticsLikelihood | None = None
    rows: RowLikelihood | None = None
    layout: Layout | None = None  # of the rows
    covariate_bounds: np.ndarray = field(default_factory=lambda: np.zeros((2, 0)))
    longest: int = 0  # the most rows that a simulation had

    def error_for(self, rows: float) -> float:
        """Its error for a data set of so many rows.

        Errors add up over rows, so it grows as the root of their number.
        """
        return self.error * max(rows / self.length, 1.0) ** 0.5

    def distribution(self, theta: Mapping[str, Any], covariates: Any = None, *, size: int | None = None) -> Any:
        """The law of data at these parameters, as a numpyro distribution with `log_prob` and `sample`.

        Independent rows lie along the last batch axis, so a parameter may differ by row, and a mixture may be made of
        them. A series, a grid or a vector of statistics is one event. Several columns add an event axis, in the order
        of `layout.columns`.

        Args:
            theta: The parameters by name. Leading axes broadcast.
            covariates: Those of each row, if it was learnt with any.
            size: The rows to draw, if the covariates do not say.
        """
        from .distribution import distribution_of

        return distribution_of(
            self.shapes, self.rows or self.statistics, self.layout, self.longest, theta, covariates, size
        )

    def prior_for(self, entries: Any) -> Prior:
        """The last prior is kept, with its programs, so that fitting further data sets compiles nothing."""
        last = vars(self).get("_prior")
        if (
            last is None
            or list(last[0]) != list(entries)
            or any(last[0][name] is not entries[name] for name in entries)
        ):
            last = vars(self)["_prior"] = dict(entries), Prior(entries), {}
        return last[1]

    def programs_for(self, prior: Prior, others: dict[Any, Any]) -> dict[Any, Any]:
        """What was compiled for that prior; or the `others`, if this is another."""
        last = vars(self).get("_prior")
        return last[2] if last and last[1] is prior else others

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "_prior"}

    def save(self, path: PathLike) -> None:
        """Write an .npz archive of plain arrays, whole or not at all. `nabc.load` restores it."""
        if self.statistics and self.statistics.members[0].external is not None:
            raise InputError("A likelihood with a density of your own cannot be saved, since a file holds no code.")
        tree, arrays = pack(to_plain(replace(self)))
        head = json.dumps({"format": FORMAT, "version": VERSION, "arrays": len(arrays), "tree": tree})
        members: dict[str, Any] = {str(i): array for i, array in enumerate(arrays)}
        try:
            with atomic_path(path) as temporary, temporary.open("wb") as file:
                np.savez(file, manifest=np.frombuffer(head.encode(), np.uint8), **members)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {(error.strerror or str(error)).lower()}.") from error

    def __repr__(self) -> str:
        what = f"{self.layout.kind} rows" if self.layout else f"{len(self.labels)} statistic(s)"
        return (
            f"<Likelihood of {what} given {', '.join(self.shapes)}, from {self.simulations:,} simulations; error "
            f"{self.error:.2f} sd>"
        )


def stored_likelihood(path: PathLike) -> Likelihood | None:
    """That in the file, or None if it is no archive of one."""
    head = {}
    try:
        with Path(path).expanduser().open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if (head := json.loads(archive["manifest"].tobytes()))["format"] != FORMAT:
                return None
            if head["version"] <= VERSION:
                return from_plain(Likelihood, unpack(head["tree"], [archive[str(i)] for i in range(head["arrays"])]))
    except Exception as error:
        if head.get("format") != FORMAT:
            return None
        raise InputError(f"{path} is truncated or damaged.") from error
    raise InputError(f"{path} has format {head['version']}, and this nabc_jax reads up to {VERSION}: upgrade nabc_jax.")


class Learnt(Simulator):
    """A `Likelihood`, which needs no simulation."""

    traced, source, extracting, sized = False, "likelihood", "on the data", False

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    def once(self, seed: int, theta: dict[str, np.ndarray], size: int | None) -> Any:
        raise InputError("A Likelihood stands in for its simulator in nabc.indirect and nabc.predict alone.")

    @contextmanager
    def probing(self, prior: Prior, measure: Measure) -> Iterator[Callable[[int | None], Probed]]:
        for name, shape in self.likelihood.shapes.items():
            if name not in prior.example or prior.example[name].shape != tuple(shape):
                raise InputError(f"The likelihood needs the parameter {name!r} in the prior, of shape {tuple(shape)}.")
        yield lambda _: Probed(None, 1, lambda: None)

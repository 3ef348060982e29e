"""The files that `nabc fit --out` and `nabc learn` write, as other commands take them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from ..models.model import Model
from ..problem.simulators.likelihood import Likelihood
from ..results.result import Result, load
from .stored import Files, named_by

if TYPE_CHECKING:
    from ..problem.simulators.likelihood import Likelihood


def saved_run(path: Path) -> Result:
    """The result in the file."""
    if isinstance(found := load(path), Likelihood):
        raise InputError(f"{path} holds a likelihood, and no posterior. Fit with it first: nabc fit {path} FILE.")
    return found


def _saved_likelihood(path: Path) -> "Likelihood":
    if not isinstance(found := load(path), Likelihood):
        raise InputError(f"{path} holds a fit, and not a likelihood that `nabc learn` wrote.")
    return found


def with_likelihood(model: Model, path: Path) -> Model:
    """The model's prior and summaries, with no simulator."""
    return replace(model, simulate=_saved_likelihood(path), sampler="indirect")


def likelihood_model(path: Path, priors: Sequence[str]) -> Model:
    """`--prior` gives all of its prior. If it is of named statistics, FILE is as for `table`."""
    likelihood = _saved_likelihood(path)
    names = named_by(priors) if priors else {}
    if lacking := [name for name in likelihood.shapes if name not in names]:
        raise InputError(f"{path} holds no prior, so give --prior for {', '.join(lacking)}.")
    named = likelihood.layout is None and all("." in label for label in likelihood.labels)
    read = Files([], list(names)).observed if named else None
    return Model(
        str(path), names, likelihood, lambda _: {}, lambda _: None, read, sampler="indirect", allows_missing=True
    )

"""A `Likelihood` as a problem's simulator."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...data.types import UserData
from ...errors import InputError
from ..priors.prior import Entry, Prior
from .likelihood import Likelihood
from .simulator import Measure, Shapes, Simulator


class Pretrained(Simulator):
    """A `Likelihood`, which needs no simulation."""

    traced = False
    source = "likelihood"
    extracting = "on the data"
    sized = False

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    def once(self, seed: int, theta: dict[str, np.ndarray], size: int | None) -> UserData:
        raise InputError("A Likelihood stands in for its simulator in nabc.indirect and nabc.predict alone.")

    @contextmanager
    def probing(self, prior: Prior, measure: Measure) -> Iterator[Callable[[int | None], Shapes]]:
        for name, shape in self.likelihood.shapes.items():
            if name not in prior.example or prior.example[name].shape != tuple(shape):
                raise InputError(f"The likelihood needs the parameter {name!r} in the prior, of shape {tuple(shape)}.")
        yield lambda _: Shapes(None, 1, lambda: None)


class _LastPrior(NamedTuple):
    entries: dict[str, Entry]
    prior: Prior
    programs: dict[Hashable, object]


# A likelihood often serves many data sets under one prior, whose programs then compile only once.
_last_priors: WeakKeyDictionary[Likelihood, _LastPrior] = WeakKeyDictionary()


def prior_for(likelihood: Likelihood, entries: Mapping[str, Entry]) -> Prior:
    """The prior with these entries: the very one that this likelihood last met, if they are the same objects."""
    last = _last_priors.get(likelihood)
    if last is None or list(last.entries) != list(entries) or any(last.entries[x] is not entries[x] for x in entries):
        last = _last_priors[likelihood] = _LastPrior(dict(entries), Prior(entries), {})
    return last.prior


def programs_for(likelihood: Likelihood, prior: Prior) -> dict[Hashable, object] | None:
    """What was compiled for a prior that `prior_for` gave; None for any other."""
    last = _last_priors.get(likelihood)
    return last.programs if last is not None and last.prior is prior else None

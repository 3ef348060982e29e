"""A `Likelihood` as a problem's simulator."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ...errors import InputError
from ...user_types import UserData
from ..priors.prior import Prior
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

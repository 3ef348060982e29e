"""One group's call of a simulator. Workers load this, so it imports no JAX."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

GROUP = "(group)"
"""Among the parameters of one simulation, the name of the place of its group. The simulator does not see it."""


class OwnParameters(dict[str, Any]):
    """What the simulator of one group gets. `population` names those that it does not."""

    population: Sequence[str] = ()

    def __missing__(self, name: str) -> NoReturn:
        if name in self.population:
            raise LookupError(
                f"{name!r} is a parameter of the population, since a PerGroup law rests on it. The simulator makes "
                f"one group, and gets only {', '.join(map(repr, self))}."
            )
        raise KeyError(name)


class OneGroup:
    """`design(place)` gives the further arguments of the simulator, by position and by keyword, for the group there."""

    def __init__(self, function: Callable[..., Any], population: Sequence[str], design: Callable[[Any], Any]) -> None:
        self.function, self.population, self.design = function, population, design

    def __call__(self, source: Any, theta: dict[str, Any]) -> Any:
        own = OwnParameters({name: x for name, x in theta.items() if name != GROUP and name not in self.population})
        own.population = self.population
        positional, named = self.design(theta[GROUP])
        return self.function(source, own, *positional, **named)

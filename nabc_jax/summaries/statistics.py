"""Any vector of statistics, as an entry of a problem's `summaries`."""

from types import ModuleType

from jaxtyping import PyTree

from ..arguments import whole_number
from ..user_types import UserFunction
from .protocol import Summary


class Statistics(Summary):
    """Numbers that sum up a data set. They may be correlated, discrete, or of very different scales.

    All of a problem's `Statistics` form one joint vector, with the statistics of any tests beside them. `indirect`
    learns its law. `rejection`, `smc` and `mcmc` take it to be normal, and check that: they simulate several data sets
    at each proposal, and weigh it by the normal density that these give to the observed vector.

    Args:
        fn: Takes a data set to a number, an array or a dict of them. With a `HostSimulator` it may use NumPy, and
            otherwise `jax.numpy`. By default the data themselves are the statistics.
        replicates: The data sets to simulate at each proposal. It changes only the cost, and is chosen for you by
            default. It must exceed the number of statistics by four or more.
    """

    allows_missing = joint = True

    def __init__(self, fn: UserFunction | None = None, *, replicates: int | None = None) -> None:
        super().__init__(fn)
        self.replicates = None if replicates is None else whole_number("replicates", replicates, 5)

    def statistics(self, values: PyTree, reference: PyTree, xp: ModuleType) -> PyTree:
        return values

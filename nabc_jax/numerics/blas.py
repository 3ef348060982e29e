"""The threads of NumPy's and SciPy's linear algebra.

A fit keeps to one: its matrices are small, and idle threads would spin on the cores that the networks need.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # it brings a library of its own, and only those that are loaded are found

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep linear algebra to one thread for a while.

    A fit's matrices are small. Further threads would gain nothing, and spin on cores that the networks need.
    """
    with _controller().limit(limits=1, user_api="blas"):
        yield

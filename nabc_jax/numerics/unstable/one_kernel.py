"""Ask XLA to compile a call as one CPU kernel, which is at least twice as fast as scheduling each operation.

The hint is not a stable interface, so test it at each new JAX.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import PyTree


def as_one_kernel(jitted: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """XLA aborts if such a kernel has an argument that it never reads, or a large constant.

    So the function must use all of its arguments and close over no array, and each argument gains a zero that the
    compiler cannot fold.
    """

    def call(*args: PyTree) -> PyTree:
        args = jax.tree.map(lambda x: x + jax.lax.optimization_barrier(jnp.zeros((), x.dtype)), args)
        return set_xla_metadata(jitted(*args), xla_cpu_small_call="true", inlineable="false")

    return call

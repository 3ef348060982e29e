"""Broadcasting spelled out, for programs that set `jax_numpy_rank_promotion="raise"`."""

import jax.numpy as jnp
from jaxtyping import Array, PyTree


def same_rank(*arrays: PyTree) -> list[Array]:
    """The arrays with leading axes of length 1 added, as broadcasting would add them. Scalars stay as they are."""
    rank = max(map(jnp.ndim, arrays))
    return [x[(None,) * (rank - jnp.ndim(x))] if 0 < jnp.ndim(x) < rank else x for x in arrays]

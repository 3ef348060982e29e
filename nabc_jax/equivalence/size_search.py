"""The search for the number of simulated values with the least KL (the paper's Lemma 3).

Each step calibrates three neighbouring values of m at once, and moves to the vertex of the parabola through
their KL. A given, a whole and a real m all take this one loop, so one compiled program serves them, and it
holds one copy of the law's `peak_region` and `kl`.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.roots import newton_search
from .law import Design, Law, Pair

GIVEN, WHOLE, REAL = 0.0, 1.0, 2.0
"""How m is chosen. They are numbers so that they can be arguments of the compiled program."""

_SPACING = 1e-3  # of the three values, relative to m; it shifts the vertex by about its square
_FAILED, _INSIDE, _AT_N = 0.0, 1.0, 2.0


def choose_m(law: Law, peak_power: Array, design: Design, mode: Array) -> tuple[Array, Pair, Array, Array]:
    """m, its critical region, its KL, and whether they were found. `design.m` counts only if `GIVEN`."""
    m, lower, upper, kl, status = jnp.unstack(_search(law, jnp.stack([*design, peak_power]), mode))
    return m, (lower, upper), kl, status != _FAILED


def _calibrated(law: Law, inputs: Float[Array, "4"], m: Array) -> Float[Array, "3"]:
    """The two critical values and the KL at `m`. The KL is NaN if the region was not found."""
    n, _, sd_ratio, peak_power = jnp.unstack(inputs)
    design = Design(n, m, sd_ratio)
    critical, found = law.peak_region(peak_power, design)
    return jnp.stack([*critical, jnp.where(found, law.kl(critical, design), np.nan)])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _search(law: Law, inputs: Float[Array, "4"], mode: Array) -> Float[Array, "5"]:
    n, given, sd_ratio, peak_power = jnp.unstack(inputs)
    whole = mode == WHOLE
    least = jnp.where(whole, jnp.ceil(n), n)
    floor = jnp.log(least)

    def evaluate(log_m: Array) -> tuple[Array, Array, Array]:
        real = jnp.where(log_m <= floor, least, jnp.exp(log_m))
        m = jnp.where(mode == GIVEN, given, jnp.where(whole, jnp.round(real), real))
        gap = jnp.where(whole, jnp.ceil(_SPACING * m), _SPACING * m)
        sizes = jnp.maximum(m + gap * np.array([-1.0, 0.0, 1.0]), jnp.where(whole, law.minimum, 0.0))
        rows = jax.vmap(partial(_calibrated, law, inputs))(sizes)
        left, middle, right = jnp.unstack(rows[:, 2])
        # Below the law's minimum there is no test, so that neighbour counts as the worse one.
        left = jnp.where(whole & (m - gap < law.minimum), middle + 2 * jnp.abs(right - middle), left)
        rise, bend = (right - left) * 0.5, left - 2 * middle + right
        # With a gap of 1, the vertex lies within 1/2 of m exactly when m beats both of its neighbours.
        near = jnp.where(whole, jnp.maximum(0.5, 1e-6 * m), 1e-9 * m)
        settled = (mode == GIVEN) | (jnp.abs(rise) * gap <= near * bend)
        value = rise * gap + jnp.maximum(bend, 0.0) * (real - m)
        return jnp.where(settled, 0.0, value), bend * m, jnp.concatenate([m[None], rows[1]])

    start = jnp.log(law.first_m(peak_power, Design(n, n, sd_ratio)))
    root, best = newton_search(evaluate, start, floor, jnp.zeros(4), tolerance=1e-8, max_move=0.5)
    status = jnp.where(root.at_lower, _AT_N, jnp.where(root.converged, _INSIDE, _FAILED))
    return jnp.concatenate([best, status[None]])


@_search.defjvp
def _search_jvp(law: Law, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """A real m moves so that the slope of the KL stays zero; a whole one does not move."""
    (inputs, mode), change = primals, tangents[0]
    out = _search(law, inputs, mode)
    m, status = out[0], out[4]

    def neighbours(point: Float[Array, "4"]) -> tuple[Array, Array]:
        rows = jax.vmap(partial(_calibrated, law, point))(point[1] * (1 + _SPACING * np.array([-1, 0, 1])))
        return rows, rows[:, 2]

    is_m = np.arange(4) == 1
    slopes, kl = jax.jacfwd(neighbours, has_aux=True)(jnp.where(is_m, m, inputs))
    free = (mode == REAL) & (status == _INSIDE)
    bend = jnp.where(free, kl[0] - 2 * kl[1] + kl[2], 1.0)
    implicit = jnp.where(free & ~is_m, (slopes[0, 2] - slopes[2, 2]) * (0.5 * _SPACING * m / bend), 0.0)
    follows = jnp.where(mode == GIVEN, is_m, (mode == REAL) & (status == _AT_N) & (np.arange(4) == 0))
    m_slope = implicit + follows
    others = jnp.where(is_m, 0.0, slopes[1]) + slopes[1, :, 1:2] * m_slope[None]
    return out, jnp.sum(jnp.concatenate([m_slope[None], others, jnp.zeros((1, 4))]) * change[None], axis=1)

"""The drift-diffusion model of choices and reaction times, by the series of Navarro and Fuss (2009).

Evidence starts at z a and drifts at v, with unit noise, until it meets a (choice 1) or 0 (choice 0).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

LAPSES, LONGEST_LAPSE = 0.03, 5.0
_TIMES = np.geomspace(5e-4, 6.0, 400).astype(np.float32)  # in units of a^2


def log_passage_density(time: Any, choice: Any, v: Any, a: Any, z: Any) -> Any:
    """Of meeting that boundary at this time, which is above 0."""
    v, w, u = jnp.where(choice == 1, -v, v), jnp.where(choice == 1, 1 - z, z), time / a**2
    early, late = jnp.minimum(u, 0.4), jnp.maximum(u, 0.4)
    images = sum((w + 2 * k) * jnp.exp((w**2 - (w + 2 * k) ** 2) / (2 * early)) for k in range(-2, 3))
    waves = sum(k * jnp.sin(k * np.pi * w) * jnp.exp((1 - k**2) * np.pi**2 * late / 2) for k in range(1, 4))
    short = jnp.log(images) - w**2 / (2 * early) - 0.5 * jnp.log(2 * np.pi * early**3)
    long = jnp.log(np.pi * waves) - np.pi**2 * late / 2
    return jnp.where(u < 0.4, short, long) - 2 * jnp.log(a) - v * a * w - v**2 * time / 2


def log_density(choice: Any, rt: Any, v: Any, a: Any, z: Any, t: Any) -> Any:
    """Of one trial, with the lapses."""
    decided = jnp.where(rt > t, log_passage_density(jnp.maximum(rt - t, 1e-6), choice, v, a, z), -1e30)
    lapse = jnp.where(rt < LONGEST_LAPSE, np.log(LAPSES / 2 / LONGEST_LAPSE), -1e30)
    return jnp.logaddexp(np.log1p(-LAPSES) + decided, lapse)


def trials(key: Any, theta: dict[str, Any], high: Any, lapses: float = LAPSES) -> dict[str, Any]:
    """A trial for each entry of `high`, which picks the drift. The law is inverted, since Euler steps are biased."""
    level, lapse, guess, wait = jax.random.uniform(key, (4, len(high)))
    times = _TIMES * theta["a"] ** 2

    def inverse(v: Any) -> Any:
        """The place on the grid of times, laid once for each choice."""
        each = times * jnp.exp(log_passage_density(times, np.arange(2)[:, None], v, theta["a"], theta["z"]))
        total = jnp.cumsum(each.ravel())
        return jnp.interp(level * total[-1], total, np.arange(2 * len(_TIMES)) + 0.5)

    place = jnp.where(high, inverse(theta["v_high"]), inverse(theta["v_low"]))
    choice = place >= len(_TIMES) - 0.5
    rt = theta["t"] + times[0] * (_TIMES[1] / _TIMES[0]) ** (place - choice * len(_TIMES))
    stray = lapse < lapses
    return {"choice": jnp.where(stray, guess < 0.5, choice) * 1.0, "rt": jnp.where(stray, LONGEST_LAPSE * wait, rt)}

"""General features of an image or a lattice, by name. `xp` is NumPy or `jax.numpy`."""

from types import ModuleType

import numpy as np

from ..numerics.arrays import AnyArray
from .features import of_sample

_BANDS = 24  # rings of frequencies, at most
_BLOCKS = 4  # along each side, whose means show where things lie


def _rings(height: int, width: int) -> np.ndarray:
    """The weights that average a half spectrum over each ring, and over the frequencies nearer each axis."""
    down, across = np.abs(np.fft.fftfreq(height))[:, None], np.fft.rfftfreq(width)[None]
    radius = np.hypot(down, across).ravel()
    ring = np.digitize(radius, np.geomspace(0.99 / max(height, width), 0.72, _BANDS))
    marks = [ring == k for k in np.unique(ring[radius > 0])]
    marks += [
        (nearer.ravel() & (radius > low) & (radius <= 3 * low))
        for nearer in (down > across, down < across)
        for low in (0.08, 0.24)
    ]
    return np.array([mark / mark.sum() for mark in marks if mark.any()], np.float32)


def _block_means(count: int) -> np.ndarray:
    marks = np.arange(count) * min(_BLOCKS, count) // count == np.arange(min(_BLOCKS, count))[:, None]
    return (marks / marks.sum(axis=1, keepdims=True)).astype(np.float32)


def of_grid(image: AnyArray, xp: ModuleType) -> dict[str, AnyArray]:
    """Of an array by (height, width, channels): those of its values and of their steps, its spectrum,
    and its blocks.
    """
    height, width, channels = image.shape
    mean = xp.nanmean(image, axis=(0, 1), keepdims=True)
    centred = xp.nan_to_num(image - mean)
    power = xp.abs(xp.fft.rfft2(centred, axes=(0, 1))).reshape(-1, channels) ** 2 / (height * width)
    rings = _rings(height, width) @ power
    steps = [xp.abs(xp.diff(centred, axis=axis)) for axis in (0, 1) if image.shape[axis] > 1]
    return of_sample((centred + mean).reshape(-1, channels), xp, np.linspace(-2.4, 2.4, 9)) | {
        "root power": xp.sqrt(rings),
        "log power": xp.log(rings + 1e-6 * xp.mean(power, axis=0)[None] + 1e-30),
        "steps": xp.stack([xp.mean(y, axis=(0, 1)) for x in steps for y in (x, x * x, xp.sqrt(x))]),
        "level by block": xp.einsum("ah,hwc,bw->abc", _block_means(height), centred, _block_means(width)),
    }

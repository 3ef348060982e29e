"""The user's own data, over what the fitted model gives."""

from collections.abc import Hashable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..results.record import is_discrete
from ..results.result import Result
from ..results.text import printable
from .bins import bins_along
from .marks import INK, band, points, quantiles, scale_across, strays
from .observed import ROW, Across, Observed
from .simulated import simulated
from .style import BLUE, axes, label_axes, legend_above

MOST_POOLED = 40
"""The groups in a plot of them all."""
_FEW = 30  # distinct values of a covariate, each of which gets a band of its own
_SMOOTH = 8  # rows in a bin, at least
_FEWEST_BINS = 6  # for which the bins may be smaller
_MOST_BINS = 20


def data(
    result: Result,
    name: str | None = None,
    *,
    against: str | None = None,
    group: Hashable | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a column of the data over the bands that hold 50% and 95% of the fitted model's, and mark stray rows.

    By default a series is drawn against time, independent rows as a histogram, and a grid beside simulated ones.

    Args:
        result: A fit by `indirect` that holds its rows, as one with `Learned`, covariates or groups does.
        name: A column of the data. It may be left out if there is only one.
        against: A covariate's name, or "row" for time.
        group: One group's label. By default the groups are pooled, and of very many only 40.
        ax: Where to draw. By default, on a new figure.
    """
    seen = Observed(result)
    column, own = seen.column(name), seen.group(group)
    image = seen.kind == "grid" and against is None
    groups = sorted(seen.telling_groups(1 if image else MOST_POOLED)) if own is None else [own]
    rows = np.flatnonzero(np.isin(seen.owner, groups))
    across = None if against is None and seen.kind in ("independent", "grid") else seen.across(against or ROW, rows)
    values, stray, title = seen.values[rows, column], seen.stray[rows], seen.columns[column]
    made, ax = np.concatenate([simulated(seen, k)[..., column] for k in groups], axis=1), axes(ax)
    gapped = np.where(np.isnan(values), np.nan, made)  # so that counts and means are over the same rows
    if image:
        _mosaic(ax, values, made, stray, seen.record["width"], seen.stray_label)
        label_axes(ax, title, "")
        return ax
    if across is None:
        _histogram(ax, values, gapped, stray, seen.stray_label)
        label_axes(ax, title, "rows")
    else:
        in_time = len(groups) == 1 and across.label not in seen.covariates and not across.levels
        alone = in_time or (len(groups) == 1 and len(seen.covariates) == 1 and len(rows) <= 10 * _FEW)
        if not in_time and len(rows) > _FEW and np.isin(values[~np.isnan(values)], (0, 1)).all():
            _shares(ax, across, values, gapped)
            strays(ax, across.values[stray], values[stray], seen.stray_label)
            title = f"mean of {title}"
        else:
            centres, bins = _binned(across, alone)
            if centres[0] > across.values.min():  # the outermost rows carry the band to the ends
                centres, bins = np.r_[across.values.min(), centres], [bins[0][:1], *bins]
            if centres[-1] < across.values.max():
                centres, bins = np.r_[centres, across.values.max()], [*bins, bins[-1][-1:]]
            band(ax, centres, quantiles([made[:, x] for x in bins]), bars=bool(across.levels))
            points(ax, across, values, stray, seen.stray_label, joined=in_time and seen.kind == "series")
        scale_across(ax, across)
        label_axes(ax, across.label, title)
    legend_above(ax, from_zero=across is None)
    return ax


def _binned(across: Across, each: bool, size: int = _SMOOTH) -> tuple[np.ndarray, list[np.ndarray]]:
    """Places along the axis, and the rows that count for each: those at each distinct value, if few or if asked."""
    x = across.values
    distinct, which = np.unique(x, return_inverse=True)
    if each or across.levels or len(distinct) <= _FEW * _SMOOTH // size:
        return distinct, np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    bins = bins_along(x, min(size, max(len(x) // _FEWEST_BINS, 1)), _MOST_BINS)
    return np.array([np.median(x[rows]) for rows in bins]), bins


def _shares(ax: Axes, across: Across, values: np.ndarray, made: np.ndarray) -> None:
    """Any band holds both 0 and 1, so such values are drawn by their mean in each bin."""
    centres, bins = _binned(across, False, 3 * _SMOOTH)

    def means(x: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.array([np.nansum(x[..., k], axis=-1) / np.isfinite(x[..., k]).sum(axis=-1) for k in bins])

    band(ax, centres, quantiles(means(made)), bars=bool(across.levels))
    ax.plot(centres, means(values), "o", color=INK, markersize=4, label="observed")


def _histogram(ax: Axes, values: np.ndarray, made: np.ndarray, stray: np.ndarray, label: str) -> None:
    """The observed counts, over the bands of each bin's simulated count."""
    there = ~np.isnan(values)
    usual, pool = values[there & ~stray], made[np.isfinite(made)]
    reach = np.r_[usual, np.quantile(pool, [0.005, 0.995], method="nearest") if pool.size else values[there]]
    low, high = (reach.min(), reach.max()) if reach.size else (0.0, 1.0)
    if is_discrete(reach):
        step = np.ceil((high - low + 1) / _FEW)
        edges = np.arange(low - 0.5, high + step, step)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        edges = np.histogram_bin_edges([low, high], int(np.clip(2.5 * np.cbrt(len(usual)), 5, 40)))
    # A simulation with other than the observed number of values counts as if it had as many.
    counts = [np.histogram(own, edges)[0] * there.sum() / len(own) for x in made if len(own := x[np.isfinite(x)])]
    if counts:
        ends = quantiles(np.transpose(counts))
        for k, alpha, words in ((0, 0.2, "model, 95%"), (1, 0.35, "50%")):
            ax.stairs(ends[4 - k], edges, baseline=ends[k], fill=True, color=BLUE, alpha=alpha, label=words)
    ax.stairs(np.histogram(values[there], edges)[0], edges, color=INK, linewidth=1.3, label="observed")
    strays(ax, values[stray], np.zeros(stray.sum()), label)
    ax.use_sticky_edges = False


def _mosaic(ax: Axes, values: np.ndarray, made: np.ndarray, stray: np.ndarray, width: int, label: str) -> None:
    """The observed image and up to three simulated ones, two by two, on one scale of colour."""
    images, height = [values, *made[:3]], len(values) // width
    usual = np.r_[values[~stray], made[:3].ravel()]
    low, high = np.nanquantile(usual, [0.002, 0.998]) if np.isfinite(usual).any() else (0, 1)
    for k, image in enumerate(images):
        left, top = k % 2 * 1.06 * width, k // 2 * 1.2 * height
        shown = ax.imshow(
            image.reshape(height, width),
            vmin=low,
            vmax=high,
            extent=(left, left + width, top + height, top),
            interpolation="nearest",
        )
        words = "simulated" if k else "observed" + f" (x: {label})" * bool(stray.any())
        ax.text(left + width / 2, top - 0.02 * height, printable(words), ha="center", va="bottom", fontsize="small")
        if not k:
            ax.figure.colorbar(shown, cax=ax.inset_axes((1.03, 0.1, 0.04, 0.8)))
    down, along = np.divmod(np.flatnonzero(stray), width)
    strays(ax, along + 0.5, down + 0.5, label)
    ax.set(xlim=(0, 2.06 * width), ylim=(2.2 * height, -0.15 * height), xticks=[], yticks=[])
    ax.set_aspect("equal" if 0.25 <= width / height <= 4 else "auto")
    ax.spines[:].set_visible(False)

"""The sections of the report that show the data themselves."""

from collections.abc import Callable, Iterator
from functools import partial

from ..results.result import Result
from .future import forecast, is_steady
from .groups import forest, own_parameters
from .observations import MOST_POOLED, data
from .observed import ROW, Observed, has_rows
from .paths import latent, series_of
from .row_residuals import residuals
from .simulated import can_continue, from_the_law

Panel = tuple[str, Callable[..., object]]
"""A caption, and what draws on `ax`."""
Section = tuple[str, str, list[Panel]]
"""A heading, a note, and panels. One with no panels is left out."""

_GROUPS, _FORECASTS = 6, 3  # that get panels of their own


def _views(seen: Observed) -> list[str | None]:
    """What to draw a column against. None is the plot that suits its kind."""
    if seen.kind == "grid":
        return [None]
    return [*seen.covariates, None] if seen.kind == "independent" else [None, *seen.covariates]


def _caption(seen: Observed, name: str, against: str | None) -> str:
    if against is not None:
        return f"{name} against {against}"
    words = {
        "independent": ": histogram",
        "series": " over time",
        "grid": " beside simulations",
        "statistics": " by group",
    }
    return name + words.get(seen.kind, " by position")


def _data(seen: Observed) -> Section:
    note = "If the fitted model can give data like yours, about 19 points or bars in 20 lie in the wider band."
    if seen.kind == "series":
        note += " The band is of whole simulated series, so neighbouring points tend to leave it together."
    elif seen.kind == "grid":
        note = "The simulated images should have the texture of the observed one. Their details are chance."
    if len(seen.groups) > MOST_POOLED:
        note += f" These plots pool {MOST_POOLED} of the {len(seen.groups):,} groups, among them those that fit worst."
    if count := int(seen.stray.sum()):
        what = "that were set aside" if seen.stray_label == "set aside" else "that the model can hardly give"
        note += f" Crosses mark the rows {what}: {count:,} in all."
    if from_the_law(seen):
        note += " The model's data come from the learnt likelihood, and not from the simulator."
    elif seen.kind != "grid":
        note += " The simulations are from around the posterior, so the band errs on the wide side."
    pairs = [(name, against) for against in _views(seen) for name in seen.columns]
    return (
        "Data and predictions",
        note,
        [(_caption(seen, x, y), partial(data, seen.result, x, against=y)) for x, y in pairs],
    )


def _few_groups(seen: Observed) -> Section:
    groups = [seen.groups[k] for k in seen.telling_groups(_GROUPS)] if seen.groups and seen.kind != "statistics" else []
    # Within a group, the covariate that takes the most values shows the most.
    counts = {
        name: len(set(zip(seen.owner.tolist(), x.values.tolist(), strict=True))) for name, x in seen.covariates.items()
    }
    varying = [name for name in sorted(counts, key=lambda x: -counts[x]) if counts[name] > len(seen.groups)]
    against = varying[0] if varying and seen.kind == "independent" else None
    note = "Each band is the model's at that group's own parameters."
    if len(seen.groups) > _GROUPS:
        note += f" Of the {len(seen.groups):,} groups, the first two fit worst, and the rest run from low to high."
    panels: list[Panel] = [
        (
            f"Group {label}: {_caption(seen, name, against)}",
            partial(data, seen.result, name, against=against, group=label),
        )
        for name in seen.columns
        for label in groups
    ]
    return "A few groups", note, panels


def _residuals(seen: Observed) -> Section:
    views: dict[str | None, str] = {None: ", sorted"}
    views |= {} if seen.kind in ("grid", "statistics") else {ROW: " in the rows' order"}
    views |= {name: f" against {name}" for name in seen.covariates}
    note = (
        "A residual says how far a value lies from what the fitted model expects of its row, on the scale of a normal "
        "law. Sorted, they should follow the band. Otherwise they should show no trend, curve or funnel."
    )
    panels: list[Panel] = [
        (f"Residuals of {name}{words}", partial(residuals, seen.result, name, against=against))
        for against, words in views.items()
        for name in seen.columns
    ]
    return "Residuals", note, [] if seen.residuals is None else panels


def _forecasts(seen: Observed) -> Section:
    groups = [seen.groups[k] for k in seen.telling_groups(_FORECASTS)] if seen.groups else [None]
    note = "The next rows, given all the observed ones. The band holds only if the model does, and goes on doing so."
    if not is_steady(seen):
        note += " The rows' law changes with time, and was learnt only up to the last row, so this is an extrapolation."
    panels: list[Panel] = [
        (
            f"Forecast of {name}" + f" in group {label}" * (label is not None),
            partial(forecast, seen.result, name=name, group=label),
        )
        for name in seen.columns
        for label in groups
    ]
    has_state = "latent" in seen.result.info  # whose forecast should come from the simulator
    return "Forecast", note, panels if can_continue(seen) and (is_steady(seen) or not has_state) else []


def data_sections(result: Result) -> Iterator[Section]:
    """None, if the result does not hold its rows."""
    if has_rows(result):
        seen = Observed(result)
        yield from (section(seen) for section in (_data, _few_groups, _residuals, _forecasts))


def latent_section(result: Result) -> Section:
    """Each latent entry; with groups, in the first few."""
    note = "What was not observed, given all the data. The bands hold the uncertainty of the parameters too."
    if "latent" not in result.info:
        return "Latent values", note, []
    groups = result.info.get("groups", {}).get("labels", [None])[:_FORECASTS]
    series = series_of(result, groups[0])
    panels: list[Panel] = [
        (name + f" in group {label}" * (label is not None), partial(latent, result, name, group=label))
        for label in groups
        for name in series.paths | series.singles
    ]
    return "Latent values", note, panels


def group_section(result: Result) -> Section:
    """A forest plot of each parameter that the groups have of their own."""
    note = "Each group's own value. A group with few rows has a wide interval."
    names = own_parameters(result) if len(result.weights) else ()
    return "Each group", note, [(f"{name}, by group", partial(forest, result, name)) for name in names]

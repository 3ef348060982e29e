"""A result as one HTML page that needs no other file, no script and no network."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from .. import __version__
from ..diagnostics.diagnosis import diagnose
from ..diagnostics.link import link_function
from ..diagnostics.values import series_of
from ..errors import InputError
from ..results.markup import details, escaped, estimates, models, verdict
from ..results.record import labelled_columns
from ..results.result import Result
from ..results.text import shown_labels
from ..results.verdict import headline
from ..storage.atomic import atomic_path
from ..user_types import UserData
from .calibration import power_and_likelihood
from .fitted import FEATURES, groups_of, predictions, set_aside
from .link import level_sets
from .narrowing import search
from .observed import has_rows
from .posterior import marginal, pair, trace
from .progress import rounds
from .sections import Panel, Section, data_sections, group_section, latent_section
from .style import new_figure
from .values import p_values, qq

Exact = Result | Mapping[str, Callable[[np.ndarray], UserData]] | None

_KEY = (
    "sd is the standard deviation, and MAP the most likely value. A parameter lies between the columns 2.5% and 97.5% "
    "with a probability of 95%, and is as likely to be above its median as below."
)
_MOST = 12  # panels in a section
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 72rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin: 2rem 0 .4rem }
table { border-collapse: collapse } th, td { padding: .4rem 1rem .4rem 0 } td { border-top: 1px solid #ddd }
.numbers { font-variant-numeric: tabular-nums } .numbers td { white-space: nowrap } .note { color: #555 }
.verdicts { width: 100% } .verdicts td:nth-child(2) { font-weight: 600 }
.verdicts td:last-child { overflow-wrap: anywhere }
@media (max-width: 36rem) {
  .numbers { font-size: .75rem } th, td { padding-right: .5rem }
  .verdicts tr { display: block; border-top: 1px solid #ddd; padding: .4rem 0 }
  .verdicts td { display: inline; border: 0 } .verdicts td:last-child { display: block; padding: 0 }
}
.panels { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(20rem, 100%), 1fr)); gap: 1rem }
summary { cursor: pointer; margin: .6rem 0 }
figure { margin: 0; max-width: 35rem; break-inside: avoid } img { width: 100% }
figcaption, footer { color: #555; font-size: .85rem; text-align: center } footer { margin-top: 2rem }
"""


def _figure(caption: str, draw: Callable[..., object]) -> str:
    figure, image = new_figure(4.4, 3.2), io.BytesIO()
    draw(ax=figure.subplots())
    with warnings.catch_warnings():
        # The caption shows a name that the plot's font or its margins cannot.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support|constrained_layout")
        figure.savefig(image, format="png", metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<figure><img src="{source}" alt="{escaped(caption)}"><figcaption>{escaped(caption)}</figcaption></figure>'


def _link_panels(result: Result) -> list[Panel]:
    with suppress(InputError):  # there are too few proposals
        link = link_function(result)
        if len(link.parameters) == 1:
            return [(f"Link function of {link.parameters[0]}", partial(level_sets, link))]
        planes = combinations(link.parameters, 2)
        return [(f"Level sets over {x} and {y}", partial(level_sets, link, x, y)) for x, y in planes]
    return []


def _main_sections(result: Result, exact: Exact) -> Iterator[Section]:
    labels = _varying(result)
    note = "If the fitted model can give data like yours, about 19 points in 20 lie in the wider band."
    aside, own = set_aside(result), has_rows(result)
    note += " Crosses mark the statistics that were set aside." * bool(aside)
    # Numbered features say little beside the data themselves, unless the fit left some out.
    names = [x for x, group in groups_of(result).items() if not own or x != FEATURES or aside & set(group.labels)]
    yield latent_section(result)
    yield from data_sections(result)
    yield (
        "Statistics" if own else "Data and predictions",
        note,
        [(f"Observed and predicted: {x}", partial(predictions, result, x)) for x in names],
    )
    note = (
        "The sorted data should lie in the band, which the fitted model predicts, and follow the dashed line, which "
        "the test assumes."
    )
    yield (
        "Data and predictions",
        note,
        [(f"Quantiles of {x.label}", partial(qq, result, x.label)) for x in series_of(result)],
    )
    if exact is None and (saved := result.info.get("exact")):
        count = len(next(iter(saved.values())))
        exact = replace(result, particles=saved, weights=np.full(count, 1 / count), ess=count)
    known = dict.fromkeys(labelled_columns(exact.particles), exact) if isinstance(exact, Result) else exact or {}
    panels: list[Panel] = [(f"Posterior of {x}", partial(marginal, result, x, exact=known.get(x))) for x in labels]
    yield "Each parameter", "The further a posterior stands out from its prior, the more the data have said.", panels
    yield group_section(result)


def _further_sections(result: Result) -> Iterator[Section]:
    if "search" in result.info:
        note = "The prior is wide, so the posterior had to be found first. Each line is a search from another start."
        yield "Search", note, [("Width of the search, by round", partial(search, result))]
    labels, record = _varying(result), result.info.get("rounds", {})
    if len(record.get("mean", ())):
        panels: list[Panel] = [(f"{x}, by round", partial(rounds, result, x)) for x in record["labels"] if x in labels]
        note = "The estimates should have settled by the last rounds. If not, give it more simulations."
        note += " With groups, the bars span the simulations, which spread more widely than the posterior." * (
            "groups" in result.info
        )
        if any(check["name"] == "table" for check in result.info.get("checks", ())):
            note += " Here a round is one pass of this fit over the whole table, and not one of your files."
        yield "Rounds", note, panels
    note = "A slanted cloud means that the data fix a blend of the two parameters better than either alone."
    yield "Pairs", note, [(f"{y} against {x}", partial(pair, result, x, y)) for x, y in combinations(labels, 2)]
    if "r_hat" in result.info:
        panels = [(f"Chains of {label}", partial(trace, result, label)) for label in labels]
        yield "Traces", "The chains should overlap, and move often.", panels
    found = {name: test.calibration for name, test in result.tests.items() if test.calibration is not None}
    note = "A test's power is its chance to accept a simulation. The closer that follows the likelihood, the better."
    note += " This run used smooth acceptance, which follows the likelihood itself." * (result.acceptance == "smooth")
    yield "Calibrations", note, [(f"Test {name}", partial(power_and_likelihood, x)) for name, x in found.items()]
    note = "A curve that bows far above the diagonal shows an assumption that the simulated values break."
    panels = [
        (f"Checks of {x.label}", partial(p_values, result, x.label)) for x in series_of(result) if len(x.simulated)
    ]
    yield "p-values over the run", note, panels
    note = "Each test matches the data along its line, or where its curve is zero. They should meet at one point."
    yield "Link function", note, _link_panels(result)


def _varying(result: Result) -> list[str]:
    """Without the groups' own parameters, which have their forest plots."""
    columns = result.labelled(result.particles)
    return [label for label in shown_labels(result)[0] if np.any(columns[label] != columns[label][:1])]


def _section(title: str, note: str, panels: Sequence[Panel]) -> str:
    if not panels:
        return ""
    note += f" The first {_MOST} of {len(panels):,} plots are shown." * (len(panels) > _MOST)
    figures = "\n".join(_figure(*panel) for panel in panels[:_MOST])
    return f'<h2>{title}</h2>\n<p class="note">{escaped(note)}</p>\n<div class="panels">\n{figures}\n</div>'


def report(result: Result, path: str | os.PathLike[str], *, title: str = "ABC* report", exact: Exact = None) -> None:
    """Write the estimates, the data beside the fit, the checks and their plots as one self-contained page.

    Args:
        result: A fit.
        path: The HTML file to write. Any that is there is replaced.
        title: The page's heading.
        exact: The exact posterior, to draw with each parameter: a `Result`, or a dict from labels to densities. By
            default it is the one that `nabc fit --exact` saved with the result, if any.
    """
    diagnosis = diagnose(result)
    with atomic_path(path) as temporary:
        parts = [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escaped(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{escaped(title)}</h1>",
            verdict(result, [vars(check) for check in diagnosis]),
            estimates(result),
            f'<p class="note">{_KEY}</p>' * bool(len(result.weights)),
            f"<h2>Which model?</h2>\n{models(result)}" * ("comparison" in result.info),
            *(_section(*section) for section in _main_sections(result, exact)),
            f"<h2>Checks</h2>\n<p>{headline(diagnosis)}</p>\n{diagnosis._repr_html_()}",
            f"<h2>The run</h2>\n{details(result)}",
            *(_section(*section) for section in _further_sections(result)),
            f"<footer>nabc_jax {__version__}</footer>\n</body>\n</html>\n",
        ]
        try:
            temporary.write_text("\n".join(filter(None, parts)), encoding="utf-8")
        except OSError as error:
            raise InputError(f"Cannot write {path}: {(error.strerror or str(error)).lower()}.") from error

"""A result as one HTML page that needs no other file, no script and no network."""

import base64
import html
import io
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from .. import __version__
from ..diagnostics.diagnosis import diagnose
from ..diagnostics.link import link_function
from ..diagnostics.values import series_of
from ..errors import InputError
from ..results.result import Result, labelled_columns
from ..results.text import describe, printable
from ..results.verdict import headline
from ..storage.atomic import atomic_path
from .calibration import power_and_likelihood
from .link import level_sets
from .posterior import marginal, pair, trace
from .style import new_figure
from .values import p_values, qq

Panel = tuple[str, Callable[..., Any]]
"""A caption, and what draws on `ax`."""

_MOST = 12  # panels in a section
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 72rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin: 2rem 0 .4rem }
pre { font-size: .85rem; background: #f5f5f5; padding: .8rem; overflow-x: auto }
table { border-collapse: collapse; width: 100% } td { padding: .4rem .8rem .4rem 0; border-top: 1px solid #ddd }
td:nth-child(2) { font-weight: 600 } td:last-child { overflow-wrap: anywhere }
.panels { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(20rem, 100%), 1fr)); gap: 1rem }
figure { margin: 0; break-inside: avoid } img { width: 100% }
figcaption, footer { color: #555; font-size: .85rem; text-align: center } footer { margin-top: 2rem }
"""


def _text(text: str) -> str:
    return html.escape(printable(text))


def _figure(caption: str, draw: Callable[..., Any]) -> str:
    figure, image = new_figure(4.4, 3.2), io.BytesIO()
    draw(ax=figure.subplots())
    with warnings.catch_warnings():
        # The caption shows a name that the plot's font or its margins cannot.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support|constrained_layout")
        figure.savefig(image, format="png", metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<figure><img src="{source}" alt="{_text(caption)}"><figcaption>{_text(caption)}</figcaption></figure>'


def _link_panels(result: Result) -> list[Panel]:
    with suppress(InputError):  # there are too few proposals
        link = link_function(result)
        if len(link.parameters) == 1:
            return [(f"Link function of {link.parameters[0]}", partial(level_sets, link))]
        planes = combinations(link.parameters, 2)
        return [(f"Level sets over {x} and {y}", partial(level_sets, link, x, y)) for x, y in planes]
    return []


def _sections(result: Result) -> Iterator[tuple[str, str, list[Panel]]]:
    labels = [label for label, x in labelled_columns(result.particles).items() if len(x) and np.any(x != x[0])]
    yield "Marginals", "", [(f"Posterior of {label}", partial(marginal, result, label)) for label in labels]
    yield "Pairs", "", [(f"{y} against {x}", partial(pair, result, x, y)) for x, y in combinations(labels, 2)]
    if "r_hat" in result.info:
        panels: list[Panel] = [(f"Chains of {label}", partial(trace, result, label)) for label in labels]
        yield "Traces", "The chains should overlap, and move often.", panels
    found = {name: test.calibration for name, test in result.tests.items() if test.calibration is not None}
    note = "The closer a test's power follows the summary likelihood, the closer ABC* is to the posterior."
    note += " This run used smooth acceptance, which follows the likelihood itself." * (result.acceptance == "smooth")
    yield "Calibrations", note, [(f"Test {name}", partial(power_and_likelihood, x)) for name, x in found.items()]
    columns = list(series_of(result))
    note = (
        "Points should follow the dashed line, which the test assumes, and lie in the band of the accepted "
        "simulations, which the fitted model predicts."
    )
    yield "Summary values", note, [(f"Quantiles of {x.label}", partial(qq, result, x.label)) for x in columns]
    note = "A curve that bows far above the diagonal shows an assumption that the simulated values break."
    panels = [(f"Checks of {x.label}", partial(p_values, result, x.label)) for x in columns if len(x.simulated)]
    yield "p-values over the run", note, panels
    note = "Each test matches the data along its line, or where its curve is zero. They should meet at one point."
    yield "Link function", note, _link_panels(result)


def _section(title: str, note: str, panels: Sequence[Panel]) -> str:
    note += f" The first {_MOST} of {len(panels):,} plots are shown." * (len(panels) > _MOST)
    figures = "\n".join(_figure(*panel) for panel in panels[:_MOST])
    return f"<h2>{title}</h2>\n" + f"<p>{_text(note)}</p>\n" * bool(note) + f'<div class="panels">\n{figures}\n</div>'


def report(result: Result, path: str | os.PathLike[str], *, title: str = "ABC* report") -> None:
    """Write the verdicts, the posterior, the calibrations and the diagnostic plots as one self-contained page."""
    diagnosis = diagnose(result)
    with atomic_path(path) as temporary:
        parts = [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{_text(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{_text(title)}</h1>",
            describe(result, warnings=False)._repr_html_(),
            f"<h2>Diagnostics</h2>\n<p>{headline(diagnosis)}</p>\n{diagnosis._repr_html_()}",
            *(_section(*section) for section in _sections(result) if section[2]),
            f"<footer>nabc_jax {__version__}</footer>\n</body>\n</html>\n",
        ]
        try:
            temporary.write_text("\n".join(parts), encoding="utf-8")
        except OSError as error:
            raise InputError(f"Cannot write {path}: {(error.strerror or str(error)).lower()}.") from error

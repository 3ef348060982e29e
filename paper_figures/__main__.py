"""`python -m paper_figures [NAME...] --out DIR`: draw tables and figures, running the studies that are missing."""

from importlib import import_module
from pathlib import Path

import matplotlib

from experiments.command import add_study_options, end_at_signals, parser_for
from experiments.discovery import modules_with
from nabc_jax.cli.runtime import start_jax

from .output import STYLE, Output


def main() -> None:
    """Draw each one as PNG and PDF."""
    parser = parser_for("paper_figures", modules_with("paper_figures", "draw"), "Draw the paper's tables and figures.")
    add_study_options(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to draw into")
    options = parser.parse_args()
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {options.out}: {error.strerror}")
    start_jax()
    with matplotlib.rc_context(STYLE):
        for name in options.names:
            import_module(f".{name}", __package__).draw(Output(options.out, options.scale, options.saved))


if __name__ == "__main__":
    end_at_signals()
    main()

"""`python -m experiments [NAME...] --scale quick|full`: run studies, or what is missing of them."""

from nabc_jax.cli.runtime import start_jax

from .command import add_study_options, end_at_signals, parser_for
from .discovery import studies
from .study import Study


def main() -> None:
    """Run each study, and say where its output is."""
    parser = parser_for("experiments", list(studies()), "Run the studies. An interrupted one resumes.")
    add_study_options(parser)
    parser.add_argument("--fresh", action="store_true", help="discard saved output first, as after a change of code")
    options = parser.parse_args()
    start_jax()
    for name in options.names:
        print(Study(name, options.scale, options.saved).finished(options.fresh).folder)


if __name__ == "__main__":
    end_at_signals()
    main()

"""The `nabc` command. Commands import JAX only when they run, so that `--help` is instant."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from .. import __version__
from ..errors import InputError, NabcWarning, SimulatorError
from .calibrate import calibrate
from .compare import compare
from .fit import fit
from .latent import latent
from .learn import learn
from .output import tell
from .predict import predict
from .propose import propose
from .report import report
from .simulate import simulate

app = typer.Typer(add_completion=False, rich_markup_mode=None, context_settings={"help_option_names": ["-h", "--help"]})
for command in (fit, report, predict, latent, learn, compare, propose, calibrate, simulate):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    """Approximate Bayesian Computation with no tolerance to tune (ABC*)."""
    if version or context.invoked_subcommand is None:
        print(f"nabc_jax {__version__}" if version else context.get_help())
        raise typer.Exit()


def _show_warning(message: object, *_: object, **__: object) -> None:
    tell(f"Warning: {message}")


def _run(arguments: Sequence[str] | None) -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("always", NabcWarning)
        warnings.showwarning = _show_warning
        status = typer.main.get_command(app).main(arguments, prog_name="nabc", standalone_mode=False)
    sys.stdout.flush()
    return status or 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0, or 1 with no draws, 2 for bad input and 130 if it is interrupted."""
    if arguments is None:  # the process is ours: spare it many sweeps of JAX's long-lived objects
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    try:
        return _run(arguments)
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, SimulatorError, OSError) as error:
        message = str(error)
    except MemoryError:
        message = "There is not enough memory for this run."
    except Exception as error:
        # Typer's usage errors have no public base class.
        if not (format_message := getattr(error, "format_message", None)):
            raise
        message = format_message()
    tell(f"Error: {' '.join(message.splitlines())}")
    return 2

"""Find the model that a command names: a built-in one, or a user's Python file."""

import re
import sys
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType

from .. import models
from ..errors import InputError, PrecisionError, SimulatorError, describe
from ..models.model import Model
from ..problem.latent import latent_names
from ..problem.numpyro_prior import is_model
from ..problem.simulators.simulator import simulator_of
from ..tables.table import read_table
from ..tables.workbook import SeveralSheetsError
from .learnt import likelihood_model
from .output import tell
from .stored import table_model

_MODULE = "nabc_user_model"


def _names_entries(module: ModuleType) -> bool:
    """Whether a file's `latent` is a list of names. It may as well be a helper function, or an array."""
    latent = getattr(module, "latent", None)
    return isinstance(latent, list | tuple) and all(isinstance(name, str) for name in latent)


def _load(path: Path) -> Model:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {(error.strerror or str(error)).lower()}.") from None
    if source.startswith((b"\xff\xfe", b"\xfe\xff")) or b"\0" in source:
        raise InputError(f"{path} is not UTF-8 text, as Python needs, so save it as UTF-8.")
    module = sys.modules[_MODULE] = ModuleType(_MODULE)  # dataclasses look their module up
    module.__file__ = str(path.resolve())
    try:
        exec(compile(source, module.__file__, "exec"), vars(module))
    finally:
        del sys.modules[_MODULE]  # so that its functions go to workers by value
    if missing := [name for name in ("prior", "simulate") if not hasattr(module, name)]:
        raise InputError(f"{path} must define prior and simulate, and lacks {' and '.join(missing)}.")
    numpyro_prior = module.prior if is_model(module.prior) else None
    entries_of_prior = {} if numpyro_prior else module.prior
    if not isinstance(entries_of_prior, Mapping):
        raise InputError(
            f"{path}: prior must be a dict from parameter names to numpyro or SciPy distributions, or a numpyro model."
        )
    read = getattr(module, "observed", None)
    if not callable(module.simulate) or not (read is None or callable(read)):
        name = "observed" if callable(module.simulate) else "simulate"
        raise InputError(f"{path}: {name} must be a function; rename anything else that has this name.")
    summaries = getattr(module, "summaries", None)
    entries = summaries.values() if isinstance(summaries, Mapping) else [summaries]
    joint = summaries is None or all(getattr(entry, "joint", False) for entry in entries)
    latent = latent_names(getattr(module, "latent", None) if _names_entries(module) else None)
    sampler = "indirect" if joint or latent or not simulator_of(module.simulate).sized else "rejection"
    parameters = dict.fromkeys(entries_of_prior)
    model = Model(str(path), parameters, module.simulate, lambda _: entries_of_prior, lambda _: summaries, read)
    model = replace(model, likelihood=getattr(module, "log_likelihood", None), numpyro_prior=numpyro_prior)
    return replace(model, allows_missing=joint, sampler=sampler, latent=latent)


def _with_tables(model: Model, texts: Sequence[str]) -> Model:
    if not texts:
        return model
    if model.configure is None:
        raise InputError(f"{model.name} takes no --table.")
    tables = {}
    for name, equals, file in (text.partition("=") for text in texts):
        if not equals or name in tables:
            raise InputError("--table must look like NAME=FILE, with each NAME once.")
        try:
            tables[name] = read_table(file)
        except SeveralSheetsError:
            tables[name] = read_table(file, sheet=name)
    model = model.configure(tables)
    for note in (note for table in tables.values() for note in table.notes):
        tell(f"Warning: {note}")
    return model


def _blame(path: Path, error: BaseException) -> InputError | None:
    """The error as one sentence, if it arose in the file. A host simulator's traceback comes as text."""
    text = "".join(traceback.format_exception(error))
    lines = re.findall(rf'File "{re.escape(str(path.resolve()))}", line (\d+)', text)
    if not lines:
        return None
    cause = str(error) if isinstance(error, InputError | SimulatorError) else describe(error)
    if isinstance(error, SyntaxError):  # its own text repeats the file and line
        cause = f"{type(error).__name__}: {error.msg}"
    return InputError(f"{path}, line {lines[-1]}: {cause.rstrip('.')}.")


@contextmanager
def opened_model(name: str, tables: Sequence[str] = (), priors: Sequence[str] = ()) -> Iterator[Model]:
    """The model. Within the block, an error that arises in a user's file gains the file's name and line."""
    if name == "table":
        yield table_model(tables, priors)
        return
    if name in models.NAMES:
        yield _with_tables(getattr(models, name).MODEL, tables)
        return
    path = Path(name)
    if path.suffix.lower() == ".npz":
        yield _with_tables(likelihood_model(path, priors), tables)
        return
    if path.suffix.lower() != ".py":
        raise InputError(
            f"MODEL must be {', '.join(models.NAMES)}, table or a Python file (model.py), not {name!r}. "
            "It may also be the .npz file that `nabc learn` wrote."
        )
    folder = str(path.resolve().parent)
    sys.path.append(folder)  # last, so that a neighbour such as signal.py hides no library
    try:
        yield _with_tables(_load(path), tables)
    except PrecisionError:
        raise
    except (Exception, SystemExit) as error:
        if blamed := _blame(path, error):
            blamed.result = getattr(error, "result", None)
            raise blamed from error
        raise
    finally:
        sys.path.remove(folder)

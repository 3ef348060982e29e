"""What is recorded of a result, a function or a command. The same code describes the release and today's package."""

import contextlib
import dataclasses
import hashlib
import inspect
import warnings

import numpy as np
import typer

import nabc_jax as nabc
from nabc_jax.cli.main import app

RESULT = """sampler acceptance stop_reason calibrated samples particles weights ess simulations non_finite
acceptance_rate proposals bounds warnings info"""
TEST = "kind observed reference acceptance_rate scores proposal_scores examples"
CALIBRATION = "n m tau critical kl alpha peak_power converged sd_ratio"


def leaves(tree, path=""):
    """Each leaf of nested dicts and sequences, by its path."""
    if not isinstance(tree, dict | list | tuple):
        return {path: tree}
    parts = tree.items() if isinstance(tree, dict) else enumerate(tree)
    return {at: leaf for key, part in parts for at, leaf in leaves(part, f"{path}/{key}").items()}


def _members(record, names):
    return {name: getattr(record, name) for name in names.split()}


def digest(leaf):
    if leaf is None or isinstance(leaf, str):
        return leaf
    array = np.asarray(leaf)
    if not array.ndim:
        return repr(array.item())
    return f"{array.dtype} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()[:12]}"


def contents(result):
    """Everything that a file stores, bit for bit."""
    tests = {
        name: _members(test, TEST) | {"calibration": test.calibration and _members(test.calibration, CALIBRATION)}
        for name, test in result.tests.items()
    }
    return {path: digest(leaf) for path, leaf in leaves(_members(result, RESULT) | {"tests": tests}).items()}


def derived(result):
    """What is worked out from a file's contents, and so holds to rounding. The curves need each test's law."""
    curves = {
        name: {"power": found.power(rho).tolist(), "likelihood": found.likelihood(rho).tolist()}
        for name, test in result.tests.items()
        if (found := test.calibration) is not None
        for rho in [np.linspace(*found.tau, 6)[2:]]
    }
    return leaves({"statistics": result.statistics(), "kl": result.kl, "curves": curves})


def first_draws(result, count=100):
    """The first draws of rejection, and where resampling puts them. Later ones show in the statistics."""
    rows = {tuple(row): at for at, row in enumerate(zip(*result.particles.values(), strict=True))}
    return {
        "particles": {name: draws[:count].tolist() for name, draws in result.particles.items()},
        "order": [rows[row] for row in zip(*(result.samples[name][:count] for name in result.particles), strict=True)],
        "simulations": result.simulations,
        "statistics": result.statistics(),
    }


def json_keys(value, path=""):
    """The path of every key. The items of a list share one."""
    if isinstance(value, list):
        return {key for item in value for key in json_keys(item, f"{path}[]")}
    if isinstance(value, dict):
        return {key for name, item in value.items() for key in (f"{path}/{name}", *json_keys(item, f"{path}/{name}"))}
    return set()


def arguments(function):
    """Each argument's kind, position and default; nothing for a class that Python gives no signature."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return {}
    found = {}
    for position, parameter in enumerate(parameters):
        if parameter.name == "self":
            continue
        entry = found[parameter.name] = {"kind": parameter.kind.name}
        if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD:
            entry["position"] = position
        if (default := parameter.default) is not parameter.empty:
            entry["default"] = default.__name__ if inspect.isfunction(default) else repr(default)
    return found


def members(kind):
    """A class's public methods and attributes, without those of Python's own classes."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("nabc_jax")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    return sorted(name for name in names if not name.startswith("_"))


def instances(problem, result):
    """Objects whose attributes do not show on their classes."""
    return {
        "Problem": problem,
        "HostSimulator": nabc.HostSimulator(lambda rng, theta, size: None),
        "SimulatorError": nabc.SimulatorError("", {}),
        "Result.tests[name]": next(iter(result.tests.values())),
        "StandardABC": nabc.StandardABC(np.mean, tolerance=1.0),
    } | {name: getattr(nabc, name)() for name in ("Mean", "Variance", "Rate", "Correlation", "MultivariateMean")}


def commands():
    """Each command's arguments and flags, in the form of `arguments`."""
    root, found = typer.main.get_command(app), {}
    for name, command in {"nabc": root, **{f"nabc {name}": part for name, part in root.commands.items()}}.items():
        entries, position = found.setdefault(name, {}), 0
        for parameter in command.params:
            entry = {} if parameter.required else {"default": repr(parameter.default)}
            if parameter.param_type_name == "argument":
                entries[f"argument {position}"], position = entry | {"kind": "argument"}, position + 1
            else:
                kind = "switch" if parameter.is_flag else "repeated" if parameter.multiple else "value"
                entries |= dict.fromkeys(parameter.opts, entry | {"kind": kind})
    return found


def breaks(old, new):
    """Why a call that suited the `old` arguments may fail, or mean something else, with the `new`."""
    variadic = ("VAR_POSITIONAL", "VAR_KEYWORD")
    found = [
        f"{name} is new and required"
        for name, entry in new.items()
        if name not in old and "default" not in entry and entry["kind"] not in variadic
    ]
    for name, entry in old.items():
        now = new.get(name)
        if now is None:
            found.append(f"{name} is gone")
            continue
        if (entry["kind"], now["kind"]) == ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD"):
            now = now | {"kind": "KEYWORD_ONLY"}
        found += [f"{name} has {key} {now.get(key)}, not {was}" for key, was in entry.items() if now.get(key) != was]
    return found


def emulated(emulator, near, far):
    """What an emulator says of draws from its posterior, and of parameters far outside its region."""
    near, far = ({name: np.asarray(x) for name, x in theta.items()} for theta in (near, far))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nabc.NabcWarning)
        return {
            "labels": list(emulator.labels),
            "observed": np.asarray(emulator.observed).tolist(),
            "covers": [bool(emulator.covers(theta)) for theta in (near, far)],
            "log_likelihood": [np.asarray(emulator.log_likelihood(theta)).tolist() for theta in (near, far)],
            "mean": [np.asarray(emulator.mean(theta)).tolist() for theta in (near, far)],
        }


def later_instances():
    """The same, of classes that came with format 2."""
    table = nabc.Table({"mu": np.zeros(2)}, np.zeros(2))
    return {"Table": table, "Statistics": nabc.Statistics(), "Learned": nabc.Learned("series")}


def emulated_if_possible(emulator, near, far):
    """As `emulated`, without what an emulator refuses: `mean` with no statistics, and `log_likelihood` with groups."""
    places = [{name: np.asarray(x) for name, x in theta.items()} for theta in (near, far)]
    found = {"labels": list(emulator.labels), "observed": np.asarray(emulator.observed).tolist()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nabc.NabcWarning)
        for method in ("covers", "log_likelihood", "mean"):
            with contextlib.suppress(nabc.InputError):
                found[method] = [np.asarray(getattr(emulator, method)(theta)).tolist() for theta in places]
    return found


def instances_of_format_3():
    """The same, of classes that came with format 3."""
    return {"PerGroup": nabc.PerGroup(None)}

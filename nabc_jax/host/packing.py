"""Send a simulator to another process, with what this one has set that the simulator may depend on."""

import os
import pickle
import site
import sys
import sysconfig
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import Any

import cloudpickle

from ..errors import InputError, describe

Function = Callable[..., Any]

_JAX_SETTINGS = ("jax_enable_x64", "jax_default_prng_impl", "jax_default_matmul_precision")
_PROCESS = uuid.uuid4().hex  # tells this process from any other, on any machine


def packed(function: Function) -> bytes:
    """The simulator and JAX's settings, for `unpacked`."""
    # In a process that multiprocessing spawned, the user's script has this name, which no other process can import.
    if getattr(script := sys.modules.get("__mp_main__"), "__name__", "") == "__mp_main__":
        cloudpickle.register_pickle_by_value(script)
    jax = sys.modules.get("jax")
    settings = {name: getattr(jax.config, name) for name in _JAX_SETTINGS} if jax else {}
    try:
        return pickle.dumps((_PROCESS, settings, cloudpickle.dumps(function)))
    except Exception as error:
        raise InputError(f"The simulator cannot be sent to workers: {describe(error)}") from error


def unpacked(message: bytes) -> Function:
    """The simulator. JAX's settings come first, since loading it may make arrays; JAX itself is not imported."""
    process, settings, function = pickle.loads(message)
    for name, value in settings.items() if process != _PROCESS else ():
        if jax := sys.modules.get("jax"):
            jax.config.update(name, value)
        elif value is not None:
            os.environ[name.upper()] = str(value)
    return cloudpickle.loads(function)


def users_modules() -> list[str]:
    """The names of the imported modules that are neither installed nor ours."""
    places = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
    installed = tuple(os.path.join(place, "") for place in places)
    return [
        name
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType
        and name.partition(".")[0] not in ("nabc_jax", "__main__", "__mp_main__")
        and (file := str(vars(module).get("__file__"))).endswith(".py")
        and not file.startswith(installed)
        and "site-packages" not in file
    ]


class WithVariables:
    """A simulator with the present variables of some modules, which a process that loads it sets in its own."""

    def __init__(self, function: Function, modules: Iterable[str]) -> None:
        self.function, self.variables = function, []
        for module in filter(sys.modules.__contains__, modules):
            for name, value in list(vars(sys.modules[module]).items()):
                if not name.startswith("__") and not isinstance(value, ModuleType):
                    with suppress(Exception):  # an open file or a loaded library stays each process's own
                        self.variables.append((module, name, cloudpickle.dumps(value)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _with_variables, (self.variables, cloudpickle.dumps(self.function))

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


def _with_variables(variables: list[tuple[str, str, bytes]], function: bytes) -> Function:
    for module, name, value in variables:
        with suppress(Exception):  # the trial call shows whether it was needed
            setattr(import_module(module), name, cloudpickle.loads(value))
    return cloudpickle.loads(function)

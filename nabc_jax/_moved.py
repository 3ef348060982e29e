"""Modules that have moved still import under their old names, so that programs and pickles that use those work."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "result": "results.result",
    "result_text": "results.text",
    "diagnostics.verdict": "results.verdict",
    "equivalence.standard": "summaries.standard",
    **{f"storage.{name}": f"results.{name}" for name in ("laws", "netcdf")},
    **{f"cli.{name}": f"tables.{name}" for name in ("table", "decoding", "numbers")},
    # Folders come before their modules, which Python imports through them.
    "samplers": "abc",
    **{f"samplers.{name}": f"abc.{name}" for name in ("rejection", "smc", "mcmc")},
    **{f"samplers.{name}": f"inference.{name}" for name in ("indirect", "comparison")},
    "densities": "estimators.densities",
    "densities.base": "estimators.densities.base",
    **dict.fromkeys(("emulation", "likelihoods"), "estimators"),
    **dict.fromkeys(("emulation.emulator", "likelihoods.emulator"), "results.emulator"),
    **dict.fromkeys(("observed", "problem.observed"), "data.observed"),
    **dict.fromkeys(("prior", "problem.prior"), "problem.priors.prior"),
    **dict.fromkeys(("sizing", "problem.sizing"), "problem.simulators.sizing"),
    **dict.fromkeys(("target", "problem.target"), "problem.targets.target"),
    **{f"problem.{name}": f"problem.simulators.{name}" for name in ("table", "likelihood")},
    **{f"problem.{name}": f"problem.priors.{name}" for name in ("earlier", "scipy_laws", "extra_laws", "counts")},
}


class Moved:
    """The finder and the loader of those names."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and old in _MOVED else None  # pyright: ignore[reportArgumentType]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(f".{_MOVED[module.__name__.partition('.')[2]]}", __package__)

"""Which sampler `nabc fit` runs, and with which arguments."""

from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError

if TYPE_CHECKING:
    from jaxtyping import PyTree

SAMPLERS = ("indirect", "rejection", "mcmc", "smc")

_INDIRECT_ONLY = ("robust", "reuse", "covariates", "group", "likelihood", "latent")
_STAGED_ONLY = ("acceptance", "chains", "headroom", "max_simulations")


def _stored_sampler(path: Path | None) -> str | None:
    from ..runs.checkpoint import stored_sampler

    return None if path is None else stored_sampler(path.expanduser())


def chosen(asked: str | None, usual: str, options: dict[str, "PyTree"]) -> str:
    """`options` are those that were given. Where `indirect` is usual, a flag or file of `smc` selects that."""
    staged = [f"--{name.replace('_', '-')}" for name in _STAGED_ONLY if name in options]
    needs = [f"--{name}" for name in _INDIRECT_ONLY if name in options]
    if asked not in (None, "indirect") and (refused := [flag for flag in needs if flag != "--covariates"]):
        raise InputError(f"{refused[0]} is for indirect, not {asked}.")
    if asked is None and ("simulations" in options or needs):
        asked = "indirect"
    elif asked is None and usual == "indirect" and (staged or _stored_sampler(options.get("checkpoint")) == "smc"):
        asked = "smc"
    sampler = asked or usual
    if "chains" in options and sampler != "mcmc":
        raise InputError("--chains is for --sampler mcmc.")
    if sampler == "indirect" and staged:
        raise InputError(f"{staged[0]} is not for indirect, whose only setting is --simulations.")
    if sampler != "indirect" and "simulations" in options:
        raise InputError(f"--simulations is for indirect; {sampler} takes --max-simulations.")
    return sampler

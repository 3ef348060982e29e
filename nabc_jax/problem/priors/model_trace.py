"""Run a user's numpyro model, and read its sites. What a prior cannot have is refused by the name of its site."""

import zlib
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PyTree
from numpyro import handlers
from numpyro.distributions import biject_to, constraints

from ...errors import InputError, describe
from ...user_types import UserData, UserFunction
from .joint_law import hint_for
from .prior import Theta

Message = dict[str, PyTree]
"""What numpyro records of one statement of a model."""


class Site(NamedTuple):
    """A sample site or a deterministic one, in one run of a model."""

    law: dist.Distribution | None  # None if it is deterministic
    value: Array


class Outline(NamedTuple):
    """What is the same of a site in every run."""

    is_sampled: bool
    shape: tuple[int, ...]
    dtype: np.dtype
    axes: dict[str, int]  # of its value, along each plate of a factor that it is in


def _why_refused(message: Message) -> str | None:
    """What keeps a statement from being part of a prior, if anything does."""
    kind = message["type"]
    if kind == "plate":
        size, subsample_size = message["args"]
        return None if subsample_size in (None, size) else "is a plate that takes a subsample. Drop subsample_size"
    if kind not in ("sample", "deterministic"):
        return f"is a numpyro.{kind}. Give it a prior with numpyro.sample, or make it a constant"
    if "_control_flow_done" in message:
        return "lies inside numpyro's scan or cond. Draw its noise outside, and work it out by jax.lax.scan"
    if kind == "deterministic":
        return None
    if message["is_observed"]:
        return "is observed, or is a factor. The prior holds only parameters: the simulator makes the data"
    if message["scale"] is not None or isinstance(message["fn"], dist.MaskedDistribution):
        return "is scaled or masked, so it has no law to draw from"
    if isinstance(message["fn"], dist.ImproperUniform):
        return "is improper. Give a wide proper law, such as dist.Normal(0, 1e6)"
    return None


class _Refusing(handlers.Messenger):
    """Refuses a statement before numpyro tries to carry it out."""

    def process_message(self, msg: Message) -> None:
        if "name" in msg and msg["type"] != "control_flow" and (reason := _why_refused(msg)):
            raise InputError(f"The site {msg['name']!r} of the prior's model {reason}.")


class _Reached(Exception):
    """Ends a run early."""


class _Until(handlers.Messenger):
    """Ends a run after one site, since the later ones cannot matter to it."""

    def __init__(self, function: UserFunction, last: str | None) -> None:
        super().__init__(function)
        self.last = last

    def postprocess_message(self, msg: Message) -> None:
        if self.last is not None and msg.get("name") == self.last and msg["type"] != "plate":
            raise _Reached


def _some_value(message: Message) -> Array | None:
    """A value within a site's support whose entries all differ. It compiles far faster than a draw would."""
    law = _law_of(message)
    if law.support is None or law.support.is_discrete or constraints.is_dependent(law.support):
        return None
    transform = biject_to(law.support)
    rng = np.random.default_rng(zlib.crc32(message["name"].encode()))
    return jnp.asarray(transform(rng.uniform(0.1, 0.9, transform.inverse_shape(law.shape()))))


def _law_of(message: Message) -> dist.Distribution:
    return message["fn"].expand_by(message["kwargs"].get("sample_shape", ()))


def _site_of(message: Message) -> Site:
    return Site(_law_of(message) if message["type"] == "sample" else None, jnp.asarray(message["value"]))


@dataclass(frozen=True, eq=False)
class Model:
    """A numpyro model, with all that it needs to run.

    Attributes:
        function: The user's.
        covariates: What to pass under that name, or None.
        factors: The names of the plates that stand for columns of the groups.
        count: The size to give those plates, in the place of its own.
        explain: From a key that the model did not find, to the reason.
    """

    function: UserFunction
    covariates: UserData = None
    factors: tuple[str, ...] = ()
    count: int | None = None
    explain: Callable[[object], str] | None = None

    def _messages(self, values: Theta, last: str | None = None) -> dict[str, Message]:
        """The statements of one run, up to the site `last`."""

        def given(message: Message) -> Array | None:
            if message["type"] == "plate":
                return jnp.arange(self.count) if self.count and message["name"] in self.factors else None
            if message["type"] != "sample":
                return None
            return values[message["name"]] if message["name"] in values else _some_value(message)

        arguments = {} if self.covariates is None else {"covariates": deepcopy(self.covariates)}
        function = self.function if self.count else _Refusing(self.function)  # a resized plate scales its sites
        function = handlers.substitute(handlers.seed(function, 0), substitute_fn=given)
        traced = handlers.trace(_Until(function, last))
        try:
            traced(**arguments)
        except _Reached:
            pass
        except InputError:
            raise
        except Exception as error:
            is_of_a_covariate = isinstance(error, KeyError) and error.args and arguments
            hint = f" {self.explain(error.args[0])}" if self.explain and is_of_a_covariate else ""
            hint = hint if isinstance(error, KeyError) else hint_for(error)
            raise InputError(f"The prior's model cannot be run: {describe(error)}{hint}") from error
        return traced.trace

    def sites(self, values: Theta, last: str | None = None) -> dict[str, Site]:
        """The sites up to the `last`, given the values of some sample sites. The others take some possible value."""
        messages = self._messages(values, last).items()
        return {name: _site_of(message) for name, message in messages if message["type"] != "plate"}

    def _outline_of(self, message: Message) -> Outline:
        law, value = _site_of(message)
        stack = message["cond_indep_stack"]
        frames = [frame for frame in stack if frame.name in self.factors]
        if law is not None:
            axes = {frame.name: len(law.batch_shape) + frame.dim for frame in frames}
        else:  # numpyro does not give a deterministic site the shape of its plates, so its first axes may be theirs
            axes = {frame.name: min(len(stack), value.ndim) + frame.dim for frame in frames}
            axes = {x.name: axis for x in frames if (axis := axes[x.name]) >= 0 and value.shape[axis] == x.size}
        return Outline(law is not None, value.shape, value.dtype, axes)

    @cached_property
    def _outline_and_plates(self) -> tuple[dict[str, Outline], dict[str, int]]:
        outline: dict[str, Outline] = {}
        plates: dict[str, int] = {}

        def note() -> None:
            for name, message in self._messages({}).items():
                if message["type"] == "plate":
                    plates[name] = message["args"][0]
                else:
                    outline[name] = self._outline_of(message)

        jax.eval_shape(note)
        if not any(site.is_sampled for site in outline.values()):
            raise InputError("prior must be a dict of distributions, or a numpyro model that calls numpyro.sample.")
        return outline, plates

    @property
    def outline(self) -> dict[str, Outline]:
        """The sites, in the model's order."""
        return self._outline_and_plates[0]

    @property
    def plates(self) -> dict[str, int]:
        """The size of each plate."""
        return self._outline_and_plates[1]

    @cached_property
    def placeholders(self) -> Theta:
        """Values of the sample sites, to stand for those that do not matter to the site in hand."""

        def values() -> Theta:
            return {name: site.value for name, site in self.sites({}).items() if site.law is not None}

        return jax.device_get(jax.jit(values).lower().compile()())  # so that it gives numbers under tracing too

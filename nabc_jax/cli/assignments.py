"""Read `--prior NAME=LAW(...)` and `--set NAME=VALUE`. Nothing is evaluated."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist

from ..errors import InputError, PrecisionError
from ..models.model import Model, Range
from ..numerics.precision import default_float
from ..problem.groups import PerGroup
from ..problem.priors.prior import Theta
from ..problem.priors.scipy_laws import is_scipy
from ..user_types import UserData, UserFunction, UserLaw


class _Family(NamedTuple):
    make: Callable[..., dist.Distribution]
    arguments: tuple[str, ...]  # numpyro's own names
    positive: tuple[str, ...]
    support: Range | None = Range(0)  # None where `low` and `high` give it


def _truncated_normal(loc: float, scale: float, low: float, high: float) -> UserLaw:
    ends = {name: end for name, end in (("low", low), ("high", high)) if math.isfinite(end)}
    return dist.TruncatedNormal(loc, scale, **ends)  # pyright: ignore[reportArgumentType]


_FAMILIES = {
    "uniform": _Family(dist.Uniform, ("low", "high"), (), None),
    "loguniform": _Family(dist.LogUniform, ("low", "high"), ("low",), None),
    "normal": _Family(dist.Normal, ("loc", "scale"), ("scale",), Range()),
    "truncatednormal": _Family(_truncated_normal, ("loc", "scale", "low", "high"), ("scale",), None),
    "halfnormal": _Family(dist.HalfNormal, ("scale",), ("scale",)),
    "lognormal": _Family(dist.LogNormal, ("loc", "scale"), ("scale",)),
    "exponential": _Family(dist.Exponential, ("rate",), ("rate",)),
    "gamma": _Family(dist.Gamma, ("concentration", "rate"), ("concentration", "rate")),
    "inversegamma": _Family(dist.InverseGamma, ("concentration", "rate"), ("concentration", "rate")),
    "beta": _Family(dist.Beta, ("concentration1", "concentration0"), ("concentration1", "concentration0"), Range(0, 1)),
}


def _assignments(option: str, texts: Sequence[str], model: Model, example: str) -> dict[str, str]:
    found = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.rpartition("="))
        if not equals or "(" in name and name not in model.parameters:
            raise InputError(f'{option} must look like "{next(iter(model.parameters))}={example}", not {text!r}.')
        if name not in model.parameters:
            raise InputError(f"{model.name} has no parameter {name!r}, only {', '.join(model.parameters)}.")
        if name in found:
            raise InputError(f"{option} gives {name!r} twice.")
        found[name] = value
    return found


def _numbers(text: str, where: str) -> list[float]:
    try:
        numbers = [float(part.replace("\N{MINUS SIGN}", "-")) for part in text.split(",")]
    except ValueError:
        numbers = [math.nan]
    if any(map(math.isnan, numbers)):
        raise InputError(f"{where} needs plain numbers such as 2.5 or 1e-3, not {text!r}.")
    return numbers


def _call(family: str, numbers: Sequence[float]) -> str:
    return f"{family}({','.join(repr(float(number)).removesuffix('.0') for number in numbers)})"


def _parse_prior(name: str, text: str, allowed: Range | None) -> tuple[dist.Distribution, str]:
    where, match = f"The prior of {name!r}", re.fullmatch(r"([\w -]+)\((.*)\)", text)
    key = re.sub(r"[_ -]", "", match[1]).lower() if match else ""
    if match is None or key not in _FAMILIES:
        raise InputError(f"{where} must be LAW(numbers) with LAW among {', '.join(_FAMILIES)}, not {text!r}.")
    family, numbers = _FAMILIES[key], _numbers(match[2], where)
    if len(numbers) != len(family.arguments):
        raise InputError(f"{where} must be written {key}({','.join(family.arguments)}), not {text!r}.")
    given = dict(zip(family.arguments, numbers, strict=True))
    for argument, number in given.items():
        if math.isinf(number) and not (key == "truncatednormal" and argument in ("low", "high")):
            raise InputError(f"{where} needs a finite {argument}, not {number}.")
        if argument in family.positive and number <= 0:
            raise InputError(f"{where} needs {argument} above 0, not {number:g}.")
    lower, upper = family.support or (given["low"], given["high"])
    if lower >= upper:
        raise InputError(f"{where} needs low below high, and {text} has it otherwise.")
    if allowed is not None and (lower < allowed.lower or upper > allowed.upper):
        if key == "normal":
            return _parse_prior(name, _call("truncatednormal", [*numbers, *allowed]), allowed)
        raise InputError(f"{where} must stay between {allowed.lower:g} and {allowed.upper:g}, unlike {text}.")
    if default_float() == np.float32 and any(0 < abs(x) < 1e-30 or 1e30 < abs(x) < math.inf for x in numbers):
        raise PrecisionError(f"{where} is outside the range of float32.")
    return family.make(*numbers), _call(key, numbers)


def _dependent(name: str, text: str, known: Sequence[str]) -> tuple[UserLaw, str] | None:
    """A law whose arguments may be parameters before it, or their square roots, as in normal(3,sqrt(sigma2))."""
    family, _, arguments = text.removesuffix(")").partition("(")
    parts = [re.fullmatch(r"\s*(?:sqrt\((.*)\)|(.*?))\s*", part) for part in arguments.split(",")]
    names = {at: (m[1] or m[2], bool(m[1])) for at, m in enumerate(parts) if m and (m[1] or m[2]) in known}
    if not names:
        return None
    # Stand-ins in rising order let the usual checks judge the rest.
    plain = [("1e-9" if at == 0 else "1e9") if at in names else part for at, part in enumerate(arguments.split(","))]
    shown = _parse_prior(name, f"{family}({','.join(plain)})", None)[1]
    make, numbers = _FAMILIES[shown.partition("(")[0]].make, _numbers(",".join(plain), name)

    def law(theta: Theta) -> UserLaw:
        values = {at: theta[other] ** (0.5 if root else 1) for at, (other, root) in names.items()}
        return make(*(values.get(at, number) for at, number in enumerate(numbers)))

    return law, text.replace(" ", "")


class _PerGroupText(NamedTuple):
    """The parts of pergroup(LAW), or of pergroup(LAW,FACTOR,...)."""

    law: str
    by: tuple[str, ...] | None


def _per_group(text: str) -> _PerGroupText | None:
    if (match := re.fullmatch(r"(?i)per[_ -]?group\s*\((.*)\)", text.strip())) is None:
        return None
    if (parts := re.fullmatch(r"(.*?\))\s*,([^()]*)", match[1])) is None:
        return _PerGroupText(match[1].strip(), None)
    return _PerGroupText(parts[1].strip(), tuple(name.strip() for name in parts[2].split(",")))


def _words_in(law: str) -> list[str]:
    """The arguments of LAW(...), and also the terms of any arithmetic in them, which is refused later."""
    arguments = law.partition("(")[2]
    return [part.strip() for pattern in (r"[(),]", r"[(),+*/-]") for part in re.split(pattern, arguments)]


def _parents_first(laws: dict[str, str]) -> dict[str, str]:
    """The laws in their given order, but with each after those that it reads."""
    ordered: dict[str, str] = {}

    def add(name: str, readers: tuple[str, ...]) -> None:
        if name in readers:
            raise InputError(f"The priors of {' and '.join(map(repr, readers))} read each other in a circle.")
        for word in _words_in((_per_group(laws[name]) or _PerGroupText(laws[name], None)).law):
            if word in laws and word != name:
                add(word, (*readers, name))
        ordered[name] = laws[name]

    for name in laws:
        add(name, ())
    return ordered


def population_of(texts: Sequence[str]) -> list[str]:
    """The names among these `--prior` that a per-group law reads, and that are shared or differ by other factors."""
    entries = {name.strip(): _per_group(law) for name, _, law in (text.rpartition("=") for text in texts)}

    def is_read_by(name: str, reader: _PerGroupText) -> bool:
        own = entries[name]
        return name in _words_in(reader.law) and (own is None or own.by != reader.by)

    return [name for name in entries if any(is_read_by(name, reader) for reader in entries.values() if reader)]


def of_one_group(prior: UserLaw) -> dict[str, UserLaw]:
    """The prior of one group's parameters, together with the population's."""
    return {name: law.law if isinstance(law, PerGroup) else law for name, law in prior.items()}


def _per_group_call(law: str, by: Sequence[str] | None) -> str:
    return f"pergroup({','.join([law, *(by or ())])})"


def _describe(law: UserLaw) -> str:
    if isinstance(law, PerGroup):
        return _per_group_call(_describe(law.law) if isinstance(law.law, dist.Distribution) else "...", law.by)
    if is_scipy(law):
        return f"scipy.stats.{getattr(getattr(law, 'dist', None), 'name', type(law).__name__)}(...)"
    if isinstance(law, dist.Delta):
        return str(np.asarray(law.v).tolist())
    for key, family in _FAMILIES.items():
        if type(law) is family.make and law.batch_shape == ():
            return _call(key, [getattr(law, argument) for argument in family.arguments])
    if isinstance(getattr(law, "base_dist", None), dist.Normal) and hasattr(law, "low") and law.batch_shape == ():
        return _call(
            "truncatednormal", [law.base_dist.loc, law.base_dist.scale, law.low, getattr(law, "high", math.inf)]
        )
    return f"{type(law).__name__}(...)" if isinstance(law, dist.Distribution) else "(depends on others)"


def choose_prior(
    texts: Sequence[str], settings: Sequence[str], model: Model, observed: UserData
) -> tuple[dict[str, UserLaw] | UserFunction, dict[str, str]]:
    """The model's prior with the entries that `--prior` replaces and `--set` fixes, and each entry as text."""
    if model.numpyro_prior is not None:
        if texts or settings:
            raise InputError(f"The prior of {model.name} is a numpyro model: change it there, not by --prior or --set.")
        return model.numpyro_prior, {}
    added = {name: None for name in population_of(texts) if name not in model.parameters}
    model = replace(model, parameters={**model.parameters, **added})
    given, fixed = _assignments("--prior", texts, model, "uniform(10,300)"), _settings(settings, model)
    if both := given.keys() & fixed.keys():
        raise InputError(f"Give {min(both)!r} either --prior or --set, not both.")
    if lacking := [name for name in model.required if name not in given and name not in fixed]:
        raise InputError(f"{model.name} needs --set {lacking[0]}=VALUE.")
    own = (
        dict.fromkeys(model.parameters)
        if len(given) == len(model.parameters) and not model.required
        else model.prior(observed)
    )
    entries = {name: (law, _describe(law)) for name, law in (added | dict(own)).items()}
    for name, whole in _parents_first(given).items():
        per_group = _per_group(whole)
        text = whole if per_group is None else per_group.law
        dependent = _dependent(name, text, [other for other in model.parameters if other != name])
        law, shown = dependent or _parse_prior(name, text, model.parameters[name])
        if per_group is not None:
            law, shown = PerGroup(law, per_group.by), _per_group_call(shown, per_group.by)
        entries[name] = law, shown
        if dependent:  # it must come after what it depends on
            entries[name] = entries.pop(name)
    entries |= {name: (dist.Delta(value), str(value.tolist())) for name, value in fixed.items()}
    return {name: law for name, (law, _) in entries.items()}, {name: text for name, (_, text) in entries.items()}


def _settings(texts: Sequence[str], model: Model) -> dict[str, np.ndarray]:
    values = {}
    for name, text in _assignments("--set", texts, model, "2.5").items():
        allowed, vector = model.parameters[name], text.startswith("[") and text.endswith("]")
        numbers = np.array(_numbers(text[1:-1] if vector else text, f"--set {name}"))
        if (vector and allowed is not None) or (not vector and len(numbers) > 1):
            raise InputError(f"--set {name} needs one number, with a decimal point, not {text!r}.")
        lower, upper = allowed or Range()
        below = np.less_equal if model.closed else np.less
        if not np.all(below(lower, numbers) & below(numbers, upper) & np.isfinite(numbers)):
            how = "between" if model.closed else "strictly between"
            raise InputError(f"{name} must lie {how} {lower:g} and {upper:g}, not at {text}.")
        values[name] = numbers if vector else numbers.reshape(())
    return values


def _change(name: str, text: str) -> float | Callable[[dict[str, np.ndarray]], np.ndarray]:
    """A number, or `0.5*NAME` for a multiple of the fitted value."""
    factors = [part.strip() for part in text.split("*")]
    numbers = [part for part in factors if part != name]
    if len(numbers) != 1 or len(factors) > 2 or len(values := _numbers(numbers[0], f"--do {name}")) != 1:
        raise InputError(f"--do must look like {name}=0.5, or {name}=0.5*{name}, and not {name}={text}.")
    return values[0] if len(factors) == 1 else lambda theta: values[0] * theta[name]


def choose_changes(texts: Sequence[str], model: Model) -> dict[str, object]:
    """What `--do` asks for, as `predict` takes it."""
    return {name: _change(name, text) for name, text in _assignments("--do", texts, model, "0.5").items()}


def choose_values(texts: Sequence[str], model: Model) -> dict[str, np.ndarray]:
    """Every parameter's value, from `--set` or the model's defaults. `[1,2]` is a vector."""
    if model.numpyro_prior is not None:  # its sites are known only with the data, so the simulator gets what is set
        model = replace(model, parameters=dict.fromkeys(text.rpartition("=")[0].strip() for text in texts))
    values = {name: np.asarray(value) for name, value in model.defaults.items()} | _settings(texts, model)
    if missing := [name for name in model.parameters if name not in values]:
        raise InputError(f"{model.name} needs {' '.join(f'--set {name}=VALUE' for name in missing)}.")
    return values

"""SciPy's frozen distributions as the same laws in numpyro."""

import sys
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from ...errors import InputError
from ...user_types import UserData, UserLaw
from .counts import with_large_counts
from .earlier import from_kde
from .extra_laws import IntegerShift, TailNormal, Triangular

# In sds from the mean of a truncated normal law. numpyro divides by the mass between the ends, which underflows beyond
# the first two, and which it starts to round badly above the third.
_FLOAT32_REACH = 12
_FLOAT64_REACH = 35
_UPPER_TAIL = 2


class _UntranslatableError(Exception):
    """Why a law has no translation, as the end of a sentence."""


def _moved(law: dist.Distribution, loc: np.ndarray, scale: np.ndarray | float = 1.0) -> dist.Distribution:
    """The law of loc + scale X, which is `law` itself if that changes nothing."""
    if np.all(loc == 0) and np.all(scale == 1):
        return law
    # The transform's domain is what gives the new law its bounds.
    lower = law.support.lower_bound  # pyright: ignore[reportAttributeAccessIssue, reportOptionalMemberAccess]
    upper = getattr(law.support, "upper_bound", None)
    domain = constraints.greater_than(lower) if upper is None else constraints.interval(lower, upper)
    return dist.TransformedDistribution(law, transforms.AffineTransform(loc, scale, domain))


def _shifted(law: dist.Distribution, loc: np.ndarray) -> dist.Distribution:
    law = with_large_counts(law)
    return IntegerShift(law, loc) if np.any(loc) else law


def _truncated_normal(a: np.ndarray, b: np.ndarray, loc: np.ndarray, scale: np.ndarray) -> dist.Distribution:
    ends = {}
    for side, end in (("low", a), ("high", b)):
        if np.all(np.isfinite(end)):
            ends[side] = loc + scale * end
        elif np.any(np.isfinite(end)):
            raise _UntranslatableError("has an end that is infinite in only some components, so split the parameter")
    reach = _FLOAT32_REACH if jnp.result_type(float) == np.float32 else _FLOAT64_REACH
    if np.any((a > reach) | (b < -reach)):
        raise _UntranslatableError(f"lies over {reach} standard deviations out in a tail, too far to be sampled")
    if len(ends) == 2 and np.any(a > _UPPER_TAIL):
        return TailNormal(dist.Normal(loc, scale), **ends)
    return dist.TruncatedNormal(loc, scale, **ends)


def _negative_binomial(n: np.ndarray, p: np.ndarray, loc: np.ndarray) -> dist.Distribution:
    if np.any(p == 1):
        raise _UntranslatableError("has p = 1 and so only one value, which dist.Delta gives")
    return _shifted(dist.GammaPoisson(n, p / (1 - p)), loc)


# Each takes SciPy's shapes, then loc, and then scale unless the law is discrete.
_LAWS: dict[str, Callable[..., dist.Distribution]] = {
    "uniform": lambda loc, scale: dist.Uniform(loc, loc + scale),
    "norm": dist.Normal,
    "truncnorm": _truncated_normal,
    "halfnorm": lambda loc, scale: _moved(dist.HalfNormal(scale), loc),
    "lognorm": lambda s, loc, scale: _moved(dist.LogNormal(np.log(scale), s), loc),
    "expon": lambda loc, scale: _moved(dist.Exponential(1 / scale), loc),
    "gamma": lambda a, loc, scale: _moved(dist.Gamma(a, 1 / scale), loc),
    "invgamma": lambda a, loc, scale: _moved(dist.InverseGamma(a, scale), loc),
    "beta": lambda a, b, loc, scale: _moved(dist.Beta(a, b), loc, scale),
    "loguniform": lambda a, b, loc, scale: _moved(dist.LogUniform(a * scale, b * scale), loc),
    "chi2": lambda df, loc, scale: _moved(dist.Gamma(df / 2, 0.5 / scale), loc),
    "t": dist.StudentT,
    "cauchy": dist.Cauchy,
    "halfcauchy": lambda loc, scale: _moved(dist.HalfCauchy(scale), loc),
    "laplace": dist.Laplace,
    "logistic": dist.Logistic,
    "weibull_min": lambda c, loc, scale: _moved(dist.Weibull(scale, c), loc),
    "pareto": lambda b, loc, scale: _moved(dist.Pareto(scale, b), loc),
    "gumbel_r": dist.Gumbel,
    "triang": lambda c, loc, scale: Triangular(loc, loc + c * scale, loc + scale),
    "randint": lambda low, high, loc: dist.DiscreteUniform(low + loc, high - 1 + loc),
    "poisson": lambda mu, loc: _shifted(dist.Poisson(mu), loc),
    "binom": lambda n, p, loc: _shifted(dist.Binomial(n, p), loc),
    "bernoulli": lambda p, loc: _shifted(dist.Bernoulli(p), loc),
    "nbinom": _negative_binomial,
    "geom": lambda p, loc: IntegerShift(dist.Geometric(p), loc + 1),  # SciPy counts the success too
    "betabinom": lambda n, a, b, loc: _shifted(dist.BetaBinomial(a, b, n), loc),
}
_LAWS |= {"reciprocal": _LAWS["loguniform"], "erlang": _LAWS["gamma"]}
_WHOLE = {"randint": ("low", "high"), "binom": ("n",), "betabinom": ("n",)}


def _unknown() -> _UntranslatableError:
    others = ("dirichlet", "gaussian_kde", "multivariate_normal", "Normal", "Uniform")
    known = ", ".join(sorted([*_LAWS, *others], key=str.lower))
    return _UntranslatableError(f"has no translation, so use a numpyro distribution or one of SciPy's {known}")


def _numbers(label: str, value: UserData, *, whole: bool = False, infinite: bool = False) -> np.ndarray:
    try:
        array = np.asarray(value)
        numeric = array.dtype.kind in "biuf" and array.size > 0
    except TypeError:  # a tracer
        raise _UntranslatableError(
            f"has a {label} that depends on other parameters, which only a numpyro distribution can"
        ) from None
    if not numeric or np.any(np.isnan(array)) or (np.any(np.isinf(array)) and not infinite):
        raise _UntranslatableError(f"needs a finite number for {label}, not {value!r}")
    if not whole:
        return array.astype(float)
    largest = np.iinfo(jnp.result_type(int)).max
    if np.any(array % 1 != 0) or np.any(np.abs(array) >= largest):
        raise _UntranslatableError(f"needs a whole number of size below {largest:,} for {label}, not {value!r}")
    return array.astype(int)


def _classic(entry: UserLaw) -> dist.Distribution:
    """Translate a frozen `rv_continuous` or `rv_discrete`."""
    stats = sys.modules["scipy.stats"]
    family = entry.dist
    # A user's own subclass may bear the name of one of SciPy's.
    if family.name not in _LAWS or type(family) is not type(getattr(stats, family.name)):
        raise _unknown()
    discrete = isinstance(family, stats.rv_discrete)
    defaults = {"loc": 0} if discrete else {"loc": 0.0, "scale": 1.0}
    labels = [*(family.shapes or "").replace(",", " ").split(), *defaults]
    given = defaults | dict(zip(labels, entry.args, strict=False)) | entry.kwds
    whole = ("loc", *_WHOLE.get(family.name, ())) if discrete else ()
    values = [
        _numbers(label, given[label], whole=label in whole, infinite=family.name == "truncnorm" and label in "ab")
        for label in labels
    ]
    with np.errstate(all="ignore"):
        if np.any(np.isnan(entry.support())):  # how SciPy says that it has no such law
            shown = ", ".join(f"{label}={value.tolist()}" for label, value in zip(labels, values, strict=True))
            raise _UntranslatableError(f"has arguments outside their range: {shown}")
    return _LAWS[family.name](*np.broadcast_arrays(*values))


def _multivariate_normal(entry: UserLaw) -> dist.Distribution:
    mean = _numbers("mean", entry.mean)
    covariance = _numbers("cov", entry.cov)
    if entry.cov_object.rank < entry.dim:
        raise _UntranslatableError("has a singular covariance, so leave out the components that others determine")
    return dist.MultivariateNormal(mean, scale_tril=np.linalg.cholesky(covariance))  # pyright: ignore


def _translated(entry: UserLaw) -> dist.Distribution:
    stats = sys.modules["scipy.stats"]
    if isinstance(entry, stats.distributions.rv_frozen):
        return _classic(entry)
    if isinstance(entry, stats.gaussian_kde):
        return from_kde(entry)
    if callable(entry):
        raise _UntranslatableError("is not frozen, so call it with its arguments, as in stats.norm(0, 1)")
    if type(entry).__name__ == "multivariate_normal_frozen":
        return _multivariate_normal(entry)
    if type(entry).__name__ == "dirichlet_frozen":
        return dist.Dirichlet(_numbers("alpha", entry.alpha))  # pyright: ignore
    # These two are from SciPy 1.15. They turn arguments that are out of range into NaN.
    if isinstance(entry, getattr(stats, "Normal", ())):
        return _classic(stats.norm(*_in_range(entry.mu, entry.sigma)))
    if isinstance(entry, getattr(stats, "Uniform", ())):
        return dist.Uniform(*_in_range(entry.a, entry.b))
    raise _unknown()


def _in_range(*values: UserData) -> tuple[np.ndarray, ...]:
    if not all(np.all(np.isfinite(value)) for value in values):
        raise _UntranslatableError("has arguments outside their range")
    return tuple(np.broadcast_arrays(*(np.asarray(value, float) for value in values)))


def is_scipy(entry: UserLaw) -> bool:
    """Whether an entry is one of SciPy's distributions, frozen or not. SciPy is never imported to find out."""
    kind = entry if isinstance(entry, type) else type(entry)
    return any(f"{base.__module__}.".startswith("scipy.stats.") for base in kind.__mro__)


def from_scipy(name: str, entry: UserLaw) -> dist.Distribution:
    """The numpyro distribution that is the same law as `entry`, the prior of the parameter `name`."""
    try:
        return _translated(entry)
    except (_UntranslatableError, ValueError) as error:
        kind = entry if isinstance(entry, type) else type(entry)
        law = getattr(getattr(entry, "dist", entry), "name", None) or kind.__name__
        law = law.removesuffix("_frozen").removesuffix("_gen")
        cause = error if isinstance(error, _UntranslatableError) else f"has invalid arguments: {error}"
        raise InputError(f"The prior of {name!r}, SciPy's {law}, {str(cause).rstrip('.')}.") from None

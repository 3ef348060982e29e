"""Can a posterior be trusted? Checks of the paper's assumptions. Names load on first use."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..results.verdict import Diagnosis as Diagnosis
    from ..results.verdict import Verdict as Verdict
    from .diagnosis import diagnose as diagnose
    from .kl import KL as KL
    from .kl import kl_divergence as kl_divergence
    from .link import Link as Link
    from .link import link_function as link_function
    from .p_values import exponentiality_p_value as exponentiality_p_value
    from .p_values import normality_p_value as normality_p_value
    from .p_values import partial_autocorrelation_p_value as partial_autocorrelation_p_value
    from .p_values import trend_p_value as trend_p_value
    from .p_values import uniformity_p_value as uniformity_p_value
    from .predictive import PredictiveCheck as PredictiveCheck
    from .predictive import posterior_predictive as posterior_predictive
    from .ranks import RankCheck as RankCheck
    from .ranks import simulation_based_calibration as simulation_based_calibration

_MODULES = {
    "diagnose": "diagnosis",
    "Diagnosis": ".results.verdict",
    "Verdict": ".results.verdict",
    "PredictiveCheck": "predictive",
    "posterior_predictive": "predictive",
    "RankCheck": "ranks",
    "simulation_based_calibration": "ranks",
    "KL": "kl",
    "kl_divergence": "kl",
    "Link": "link",
    "link_function": "link",
    "exponentiality_p_value": "p_values",
    "normality_p_value": "p_values",
    "partial_autocorrelation_p_value": "p_values",
    "trend_p_value": "p_values",
    "uniformity_p_value": "p_values",
}

__all__ = list(_MODULES)  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(import_module(f".{_MODULES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(_MODULES)

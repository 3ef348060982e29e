"""The public names of the top level."""

from .abc.mcmc import mcmc
from .abc.rejection import rejection
from .abc.smc import smc
from .diagnostics.diagnosis import diagnose
from .equivalence.calibration import Calibration
from .equivalence.correlation import Correlation
from .equivalence.law import Design, Law
from .equivalence.levels import calibrate, critical_region, log_power, lower_tolerance, power, region_size
from .equivalence.mean import Mean
from .equivalence.multivariate_mean import MultivariateMean
from .equivalence.protocol import EquivalenceTest
from .equivalence.rate import Rate
from .equivalence.variance import Variance
from .errors import CalibrationError, InputError, NabcWarning, PrecisionError, SimulatorError
from .estimators.densities.base import ConditionalDensity
from .host import HostSimulator
from .inference.comparison import compare
from .inference.indirect import indirect
from .inference.learn import learn
from .inference.prediction import predict
from .inference.simulate import simulate
from .problem.groups import PerGroup
from .problem.problem import Problem
from .problem.simulators.likelihood import Likelihood
from .problem.simulators.table import Table
from .results.result import Result, load
from .storage.compilation_cache import enable_compilation_cache
from .summaries.learned import Learned
from .summaries.standard import StandardABC
from .summaries.statistics import Statistics

__all__ = [
    "Calibration",
    "CalibrationError",
    "Design",
    "EquivalenceTest",
    "InputError",
    "Law",
    "NabcWarning",
    "PrecisionError",
    "Correlation",
    "Mean",
    "MultivariateMean",
    "Rate",
    "SimulatorError",
    "Variance",
    "calibrate",
    "critical_region",
    "log_power",
    "lower_tolerance",
    "power",
    "region_size",
    "HostSimulator",
    "Problem",
    "Result",
    "load",
    "diagnose",
    "rejection",
    "indirect",
    "mcmc",
    "smc",
    "StandardABC",
    "Statistics",
    "Learned",
    "Table",
    "compare",
    "ConditionalDensity",
    "PerGroup",
    "learn",
    "Likelihood",
    "predict",
    "simulate",
    "enable_compilation_cache",
]

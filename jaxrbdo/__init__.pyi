from . import doe, plot
from .data.table import read_table
from .errors import ConvergenceError, Error, InfeasibleError, ProblemError, ReliabilityWarning
from .loading import load
from .model.design import Choice, Design
from .model.epistemic import Epistemic
from .model.external.function import external
from .model.extremes import Frechet, GumbelMin
from .model.families import Beta, Gamma, StudentT, Triangular, TruncatedNormal
from .model.marginals import Exponential, Gumbel, Lognormal, Normal, Uniform, Weibull
from .model.problem import Problem
from .model.systems import Parallel, Series
from .optimization.calibrated import Calibrated
from .optimization.deterministic import Deterministic
from .optimization.multistart import multistart
from .optimization.optax_optimizer import Optax
from .optimization.pareto import pareto
from .optimization.pma import PMA
from .optimization.ria import RIA
from .optimization.robust import Mean, Percentile, Std, WeightedSum
from .optimization.single_loop import SingleLoop
from .optimization.slsqp import SLSQP
from .optimization.solve import solve
from .optimization.sora import SORA
from .reliability.analyze import analyze
from .reliability.auto import Auto
from .reliability.bayesian.method import Bayesian
from .reliability.edr import EDR
from .reliability.form import FORM, InverseFORM
from .reliability.fosm import FOSM
from .reliability.importance_sampling import ImportanceSampling
from .reliability.moment_methods import FirstOrder, ThreePoint
from .reliability.moments import moments
from .reliability.monte_carlo import MonteCarlo
from .reliability.sample import sample
from .reliability.sorm import SORM
from .reliability.subset_simulation import SubsetSimulation
from .reliability.udr import UDR
from .uncertainty.sobol import sobol

__version__: str

__all__ = [
    "EDR",
    "FORM",
    "FOSM",
    "PMA",
    "RIA",
    "SLSQP",
    "SORA",
    "SORM",
    "UDR",
    "Auto",
    "Bayesian",
    "Beta",
    "Calibrated",
    "Choice",
    "ConvergenceError",
    "Design",
    "Deterministic",
    "Epistemic",
    "Error",
    "Exponential",
    "FirstOrder",
    "Frechet",
    "Gamma",
    "Gumbel",
    "GumbelMin",
    "ImportanceSampling",
    "InfeasibleError",
    "InverseFORM",
    "Lognormal",
    "Mean",
    "MonteCarlo",
    "Normal",
    "Optax",
    "Parallel",
    "Percentile",
    "Problem",
    "ProblemError",
    "ReliabilityWarning",
    "Series",
    "SingleLoop",
    "Std",
    "StudentT",
    "SubsetSimulation",
    "ThreePoint",
    "Triangular",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
    "WeightedSum",
    "analyze",
    "doe",
    "external",
    "load",
    "moments",
    "multistart",
    "pareto",
    "plot",
    "read_table",
    "sample",
    "sobol",
    "solve",
]

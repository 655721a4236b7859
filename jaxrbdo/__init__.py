"""Reliability analysis and reliability-based design optimization on JAX.

Importing jaxrbdo turns on JAX's float64: in float32, Phi(5.5) is already 1.
"""

import jax as _jax

_jax.config.update("jax_enable_x64", True)

from .errors import ConvergenceError, Error, InfeasibleError, ProblemError, ReliabilityWarning
from .loading import load
from .model.design import Design
from .model.marginals import Exponential, Gumbel, Lognormal, Normal, Uniform, Weibull
from .model.problem import Problem
from .optimization.calibrated import Calibrated
from .optimization.pma import PMA
from .optimization.slsqp import SLSQP
from .optimization.solve import solve
from .reliability.analyze import analyze
from .reliability.form import FORM, InverseFORM
from .reliability.monte_carlo import MonteCarlo

__version__ = "0.1.0"

__all__ = [
    "FORM",
    "PMA",
    "SLSQP",
    "Calibrated",
    "ConvergenceError",
    "Design",
    "Error",
    "Exponential",
    "Gumbel",
    "InfeasibleError",
    "InverseFORM",
    "Lognormal",
    "MonteCarlo",
    "Normal",
    "Problem",
    "ProblemError",
    "ReliabilityWarning",
    "Uniform",
    "Weibull",
    "analyze",
    "load",
    "solve",
]

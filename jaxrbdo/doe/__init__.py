"""Design of experiments: from a table of simulation runs to functions that JAX can differentiate."""

from .anova import anova
from .plans import latin_hypercube, orthogonal_array
from .regression import chebyshev, stepwise

__all__ = ["anova", "chebyshev", "latin_hypercube", "orthogonal_array", "stepwise"]

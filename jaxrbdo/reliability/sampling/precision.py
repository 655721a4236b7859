"""How finely each row is to be sampled."""

import numpy as np

from ...numerics.backend import Array, backend, pytree
from ...numerics.special import hazard, ndtr, ndtri

STANDARD_ERROR = 0.002  # of a beta that is near its target
_CLEAR = 0.3  # in beta: a row that is surely this far above its target needs no more samples
_SMALLEST_PF = 1e-30


@pytree
class FixedCov:
    """The same CoV for every row.

    Called with an estimate of pf and the upper end of its interval, a precision gives the CoV that is wanted.
    """

    cov: Array
    is_for_a_solve = False

    def __call__(self, pf: Array, high: Array) -> Array:
        return self.cov

    def finest(self, low: Array, high: Array) -> Array:
        """The least CoV that it could ask of a pf within this interval."""
        return self.cov

    @property
    def floor(self) -> Array:
        """The probability below which a failure region is not worth looking for."""
        return np.float64(_SMALLEST_PF)


@pytree
class NearTargets:
    """A fine CoV for a row whose beta is near its target, and a coarser one away from it."""

    beta: Array
    has_target: Array
    is_for_a_solve = True

    def __call__(self, pf: Array, high: Array) -> Array:
        xp = backend(pf, self.beta)
        beta = -ndtri(pf)
        error_in_beta = xp.maximum(STANDARD_ERROR, xp.minimum(abs(beta - self.beta), 0.2) / 20)
        cov = xp.minimum(hazard(beta) * error_in_beta, 0.1)
        is_clearly_safe = -ndtri(high) > self.beta + _CLEAR
        return xp.where(is_clearly_safe | ~self.has_target, np.inf, cov)

    def finest(self, low: Array, high: Array) -> Array:
        return self(backend(low, self.beta).clip(ndtr(-self.beta), low, high), high)

    @property
    def floor(self) -> Array:
        return 0.01 * ndtr(-self.beta - _CLEAR)


Precision = FixedCov | NearTargets

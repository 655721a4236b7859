"""How finely each row is to be sampled."""

import numpy as np

from ...numerics.backend import Array, backend, pytree
from ...numerics.special import hazard, ndtr, ndtri

STANDARD_ERROR = 0.002  # of a beta that is near its target
_CLEAR = 0.3  # in beta: a row that is surely this far above its target needs no more samples
_SMALLEST_PF = 1e-30


@pytree
class FixedCov:
    """Called with an estimate of pf and its upper bound, a precision gives the CoV that is wanted."""

    cov: Array

    def __call__(self, pf: Array, high: Array) -> Array:
        return self.cov

    @property
    def floor(self) -> Array:
        """The probability below which a failure region is not worth looking for."""
        return np.float64(_SMALLEST_PF)


@pytree
class NearTargets:
    """Fine near the target, and coarser away from it."""

    beta: Array
    has_target: Array

    def __call__(self, pf: Array, high: Array) -> Array:
        xp, beta = backend(pf, self.beta), -ndtri(pf)
        cov = hazard(beta) * xp.maximum(STANDARD_ERROR, xp.minimum(abs(beta - self.beta), 0.2) / 20)
        cov = xp.minimum(cov, 0.1)
        return xp.where((-ndtri(high) > self.beta + _CLEAR) | ~self.has_target, np.inf, cov)

    @property
    def floor(self) -> Array:
        return 0.01 * ndtr(-self.beta - _CLEAR)


Precision = FixedCov | NearTargets

"""From the expected count of failed observations to the Bayesian reliability, and back."""

import bisect

import numpy as np

from ...inputs.marginals.quantiles import beta_quantile
from ...numerics.backend import Array, is_traced, pytree, static
from ...numerics.special import ndtr, ndtri


@pytree
class Prior:
    """Each row's reliability is Beta(a, b) before the observations at hand."""

    a: Array
    b: Array
    earlier: int = static(default=0)  # observations that it already holds

    def posterior(self, observations: int, failures: Array) -> tuple[Array, Array]:
        """Eq. 6. `failures` is the sum of the conditional probabilities of failure."""
        return self.a + observations - failures, self.b + failures

    def _level(self, observations: int) -> float:
        """The median of the smallest of N values is this quantile of one (eq. 9)."""
        return -np.expm1(np.log(0.5) / (observations + self.earlier))

    def pf(self, observations: int, failures: Array) -> Array:
        """One minus the Bayesian reliability."""
        (a, b), level = self.posterior(observations, failures), self._level(observations)
        if is_traced(a, b):
            return beta_quantile(-ndtri(level), b, a)
        from scipy.special import betainccinv

        return betainccinv(b, a, level)

    def allowed_failures(self, observations: int, beta: float) -> float:
        """For one row, the most failures that still give the Bayesian index `beta`: the map of eq. 35."""
        from scipy.optimize import brentq

        def excess(failures: float) -> float:
            return self.pf(observations, failures) - ndtr(-beta)

        return observations if excess(observations) <= 0 else brentq(excess, 0, observations, xtol=1e-14)

    def observations_needed(self, beta: float, more_than: int = 0) -> int:
        """For one row, the fewest that can give the index `beta`, if none of them fails (eq. 10)."""

        def are_enough(observations: int) -> bool:
            return self.pf(observations, 0.0) <= ndtr(-beta)

        enough = more_than + 1
        while not are_enough(enough) and enough < 2**60:
            enough *= 2
        return bisect.bisect_left(range(enough), True, lo=max(more_than + 1, enough // 2), key=are_enough)

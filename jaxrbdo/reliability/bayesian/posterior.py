"""From the expected count of failed observations to the Bayesian reliability, and back.

The equations are those of Youn and Wang (2008). R_k is the reliability given observation k of N. A Beta(a, b) prior
on the reliability becomes

    Beta(a + sum R_k, b + N - sum R_k)          (eq. 6; eq. 12 for their uniform prior, a = b = 1)

With F the CDF of that posterior, the smallest of N draws from it has the CDF 1 - (1 - F(r))^N (eq. 8). The Bayesian
reliability is the median of that:

    R_B = F^-1(1 - 0.5^(1/N))                   (eq. 9)
"""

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
    earlier: int = static(default=0)  # observations that it already holds, which count in N; the paper has none

    def posterior(self, observations: int, failures: Array) -> tuple[Array, Array]:
        """The shapes of the posterior (eq. 6). `failures` is N - sum R_k, the sum of the conditional pf."""
        return self.a + observations - failures, self.b + failures

    def _level(self, observations: int) -> float:
        """1 - 0.5^(1/N): the median of the smallest of N values is this quantile of one."""
        return -np.expm1(np.log(0.5) / (observations + self.earlier))

    def pf(self, observations: int, failures: Array) -> Array:
        """1 - R_B (eq. 9). It is found as an upper quantile of Beta(b, a), which keeps the digits of a small pf."""
        a, b = self.posterior(observations, failures)
        level = self._level(observations)
        if is_traced(a, b):
            return beta_quantile(-ndtri(level), b, a)
        from scipy.special import betainccinv

        return betainccinv(b, a, level)

    def allowed_failures(self, observations: int, beta: float) -> float:
        """For one row, the most failures that still give `beta` = Phi^-1(R_B): the map of eq. 19."""
        from scipy.optimize import brentq

        def excess(failures: float) -> float:
            return self.pf(observations, failures) - ndtr(-beta)

        if excess(observations) <= 0:  # the prior alone meets it
            return observations
        return brentq(excess, 0, observations, xtol=1e-14)

    def observations_needed(self, beta: float, more_than: int = 0) -> int:
        """For one row, the fewest that can give the index `beta`, if none of them fails (eq. 10)."""

        def are_enough(observations: int) -> bool:
            return self.pf(observations, 0.0) <= ndtr(-beta)

        enough = more_than + 1
        while not are_enough(enough) and enough < 2**60:
            enough *= 2
        return bisect.bisect_left(range(enough), True, lo=max(more_than + 1, enough // 2), key=are_enough)

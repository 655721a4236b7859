"""Sampling just finely enough to tell whether each target is met."""

import dataclasses

import numpy as np

from ..model.limit_states import LimitStates
from ..numerics.special import hazard, ndtri
from ..numerics.tracing import Array, backend
from ..reliability.sampling.crude import Counts, count_failures, crude_estimate, samples_for
from ..reliability.sampling.estimate import SampledAnalysis, marked_imprecise, sampled_analysis
from ..status import Code

ALLOWED_SHORTFALL = 0.02  # in beta
STANDARD_ERROR = 0.002  # of beta near its target; with a calibration's own, the allowance is seven of them


@dataclasses.dataclass(frozen=True)
class NearTargets:
    """The CoV that a row needs: fine near its target, coarser away from it."""

    beta: Array
    has_target: Array

    def __call__(self, pf: Array, high: Array) -> Array:
        xp, beta = backend(pf, self.beta), -ndtri(pf)
        cov = hazard(beta) * xp.maximum(STANDARD_ERROR, xp.minimum(abs(beta - self.beta), 0.2) / 20)
        is_clear = -ndtri(high) > self.beta + 0.3
        return xp.where(is_clear | ~self.has_target, np.inf, cov)


def sample_against_targets(g: LimitStates, precision: NearTargets, key: Array) -> SampledAnalysis:
    from ..reliability.sampling.crude import binomial_interval

    def cov(counts: Counts) -> Array:
        return precision(counts.failures / counts.samples, binomial_interval(counts.failures, counts.samples)[1])

    def wanted(counts: Counts) -> Array:
        if not counts.samples:
            return 2**16
        return np.where(np.isinf(cov(counts)), 0, samples_for(counts, cov(counts), 10**9)).max()

    counts = count_failures(g, key, wanted, Counts.none(g.rows.size))
    estimate = crude_estimate(g, key, counts)
    return sampled_analysis("MonteCarlo", g, marked_imprecise(estimate, estimate.cov > cov(counts)))


def verdicts(sampled: SampledAnalysis, targets: NearTargets) -> tuple[np.ndarray, np.ndarray]:
    """The rows that miss their target, and those on which the sampling was too coarse to tell."""
    (low, high), least = sampled._bounds(), targets.beta - ALLOWED_SHORTFALL
    is_coarse = sampled._flat("status") >= Code.IMPRECISE
    unsure = targets.has_target & is_coarse & ~(-ndtri(high) >= least) & ~(-ndtri(low) < least)
    return targets.has_target & ~unsure & (sampled._flat("beta") < least), unsure

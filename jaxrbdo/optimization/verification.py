"""Judging a sampled analysis against the targets."""

from ..numerics.backend import Array
from ..numerics.special import ndtri
from ..reliability.results.analysis import ALLOWED_SHORTFALL, Analysis
from ..reliability.sampling.precision import NearTargets
from ..status import Code


def verdicts(sampled: Analysis, targets: NearTargets) -> tuple[Array, Array]:
    """The rows that miss their target, and those on which the sampling was too coarse to tell."""
    (low, high), least = sampled._bounds(), targets.beta - ALLOWED_SHORTFALL
    is_coarse = (sampled._flat("status") >= Code.IMPRECISE) | (sampled._flat("pf") == 0)
    unsure = targets.has_target & is_coarse & ~(-ndtri(high) >= least) & ~(-ndtri(low) < least)
    return targets.has_target & ~unsure & (sampled._flat("beta") < least), unsure

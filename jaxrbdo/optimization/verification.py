"""Checking a design on fresh samples, and judging what they show against the targets."""

from typing import NamedTuple

from ..budget import current_budget
from ..errors import warn
from ..model.limit_states import LimitStates
from ..numerics.backend import Array
from ..numerics.draws import substream
from ..numerics.special import ndtri
from ..reliability.bayesian.method import Bayesian
from ..reliability.methods.auto import sample_to_precision
from ..reliability.results.analysis import ALLOWED_SHORTFALL
from ..reliability.results.rows import RowAnalysis
from ..reliability.sampling.precision import NearTargets
from ..status import Code
from .core.counter import external_runs
from .core.run import Strategy

_STREAM = 2  # of random numbers; the strategies sample from stream 1
_FEWEST_SAMPLES = 20  # that a budget of external runs must allow


class Verdicts(NamedTuple):
    """For each row."""

    missed: Array  # its beta is below its target
    unsure: Array  # the sampling was too coarse to tell


def sample_afresh(g: LimitStates, targets: NearTargets, method: Strategy, key: Array) -> RowAnalysis:
    """Sample each beta, finely near its target, on random numbers that the optimization has not seen."""
    sample = Bayesian(prior=method._bayesian().prior)._analyze_rows if g.observed else sample_to_precision
    return sample(g, substream(key, _STREAM), targets)


def verify_design(g: LimitStates, targets: NearTargets, method: Strategy, key: Array) -> RowAnalysis | None:
    """`sample_afresh` out of a trace, with its true count. None if too few external runs are left."""
    budget = current_budget()
    runs_a_sample = g.cost.external_runs * max(g.observations, 1)
    if g.cost.is_external and budget.left < _FEWEST_SAMPLES * runs_a_sample:
        warn(f"The design is not verified: the budget of rb.external, {budget.limit:,} runs, left {budget.left:,}.")
        return None
    runs_before = external_runs()
    verification = sample_afresh(g, targets, method, key)
    if g.cost.is_external:
        verification = budget.counted(verification, *runs_before)
    return verification


def verdicts(sampled: RowAnalysis, targets: NearTargets) -> Verdicts:
    """Judge each row of a sampled analysis."""
    sampled = sampled.with_nan_for_errors()
    assert sampled.interval is not None
    return judge(sampled.beta, sampled.pf, sampled.interval, sampled.status, targets)


def judge(beta: Array, pf: Array, interval: tuple[Array, Array], status: Array, targets: NearTargets) -> Verdicts:
    """Judge each sampled beta. A coarse one counts only if its whole interval lies on one side of the target."""
    least_beta = targets.beta - ALLOWED_SHORTFALL
    lowest_pf, highest_pf = interval
    surely_meets = -ndtri(highest_pf) >= least_beta
    surely_misses = -ndtri(lowest_pf) < least_beta
    is_coarse = (status >= Code.IMPRECISE) | (pf == 0)
    is_untested = status == Code.UNTESTED  # so that its interval vouches for nothing
    unsure = targets.has_target & is_coarse & (~surely_meets | is_untested) & ~surely_misses
    missed = targets.has_target & ~unsure & (beta < least_beta)
    return Verdicts(missed, unsure)


def meets_targets(verification: RowAnalysis, targets: NearTargets) -> bool | None:
    """Whether every target is met. None if the samples cannot tell, or there is no target."""
    missed, unsure = verdicts(verification, targets)
    if missed.any():
        return False
    if unsure.any() or not targets.has_target.any():
        return None
    return True


def meets_targets_in_trace(verification: RowAnalysis, targets: NearTargets) -> Array:
    """`meets_targets(...) is True`, as an array: a trace cannot choose between None and a boolean."""
    missed, unsure = verdicts(verification, targets)
    return ~(missed | unsure).any()

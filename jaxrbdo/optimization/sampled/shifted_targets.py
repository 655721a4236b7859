"""Calibration that a budget of external runs can afford: SORA, with targets shifted by what sampling shows."""

import dataclasses

import numpy as np

from ...budget import current_budget
from ...numerics.draws import substream
from ...numerics.special import ndtri
from ...reliability.methods.auto import sample_to_precision
from ...reliability.sampling.precision import NearTargets
from ...status import Severity
from ..core.run import Outcome, Run
from ..strategies.sora import sora

_MOST_ROUNDS = 3
_FEWEST_RUNS = 1000  # left in the budget, for a round to be worth starting
_ACTIVE = 1e-2  # in beta
_LARGEST_CHANGE = 1.0  # of a shift in one round, in beta


def solve_with_shifts(run: Run, start: np.ndarray) -> Outcome:
    """SORA's optimum, with each target raised by the amount by which the first-order beta exceeds the sampled one.

    That corrects the level of each beta, as far as the samples can tell, but not its gradient.
    """
    budget = current_budget()
    shifts = np.zeros(len(run.beta))
    outcome, _ = sora(run, start)
    with budget.reserving(budget.left // 3):  # for the verification
        for _round in range(_MOST_ROUNDS):
            if outcome.code >= Severity.ERROR or budget.left < _FEWEST_RUNS:
                break
            new_shifts = _corrected_shifts(run, outcome, shifts, budget.left // 3)
            if new_shifts is None:
                break
            shifts = new_shifts
            shifted, _ = sora(run.aiming_at(run.beta + shifts, run.has_target), outcome.design)
            if shifted.code >= Severity.ERROR:
                break
            outcome = dataclasses.replace(shifted, stationary=None, screen=None)  # both belong to the shifted targets
    return outcome


def _corrected_shifts(run: Run, outcome: Outcome, shifts: np.ndarray, most_runs: int) -> np.ndarray | None:
    """The shifts after sampling at the outcome's design; None if the samples show no beta to be off its target."""
    assert outcome.analysis is not None
    first_order_beta = outcome.analysis.beta
    precision = NearTargets(run.beta, run.has_target)
    sampled = sample_to_precision(run.at(outcome.design), substream(run.key, 1), precision, most_runs)
    sampled_beta = sampled.beta
    lowest_pf = sampled.estimate.low
    highest_pf = sampled.estimate.high

    is_unsafe = -ndtri(lowest_pf) < run.beta
    is_active = first_order_beta < run.beta + shifts + _ACTIVE
    is_too_safe = is_active & (-ndtri(highest_pf) > run.beta)
    is_off_target = run.has_target & np.isfinite(sampled_beta) & (is_unsafe | is_too_safe)
    if not is_off_target.any():
        return None
    corrected = np.clip(first_order_beta - sampled_beta, shifts - _LARGEST_CHANGE, shifts + _LARGEST_CHANGE)
    return np.where(is_off_target, corrected, shifts)

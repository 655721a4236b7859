"""Calibration that a budget of external runs can afford: SORA, with targets shifted by what sampling shows."""

import dataclasses

import numpy as np

from ...budget import current_budget
from ...numerics.draws import substream
from ...numerics.special import ndtri
from ...reliability.methods.auto import sample_to
from ...reliability.sampling.precision import NearTargets
from ...status import Severity
from ..core.run import Outcome, Run
from ..first_order.safeguards import Following

_ROUNDS = 3


def solve_with_shifts(run: Run, start: np.ndarray) -> Outcome:
    """It corrects the level of each beta, as far as the samples can tell, but not its gradient."""
    budget, targets, shifts = current_budget(), run.beta, np.zeros(len(run.beta))
    outcome = Following(run, start, "global").solve(start)
    with budget.reserving(budget.left // 3):  # for the verification
        for _ in range(_ROUNDS):
            if outcome.code >= Severity.ERROR or budget.left < 1000:
                break
            near, first_order = NearTargets(targets, run.has_target), outcome.analysis
            assert first_order is not None
            sampled = sample_to(run.at(outcome.design), substream(run.key, 1), near, budget.left // 3)
            (low, high), beta = sampled._bounds(), sampled._flat("beta")
            is_active = first_order._flat("beta") < targets + shifts + 1e-2
            is_off = (
                run.has_target & np.isfinite(beta) & ((-ndtri(low) < targets) | is_active & (-ndtri(high) > targets))
            )
            if not is_off.any():
                break
            shifts = np.where(is_off, np.clip(first_order._flat("beta") - beta, shifts - 1, shifts + 1), shifts)
            aimed = run.aiming_at(targets + shifts, run.has_target)
            shifted = Following(aimed, outcome.design, "global").solve(outcome.design)
            if shifted.code >= Severity.ERROR:
                break
            outcome = dataclasses.replace(shifted, stationary=None, screen=None)
    return outcome

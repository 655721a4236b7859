"""The convergence test of the first-order loops, and what they do beyond their papers.

The published loops assume one MPP for each limit state, which moves smoothly with the design. Where that is untrue:

- an MPP that switches to another failure region, or oscillates between cycles, leaves a cut behind;
- MPPs that keep switching inside the optimizer are frozen there, so that the loop goes on as SORA;
- an optimum stands only when a global search finds no worse MPP.
"""

import numpy as np

from ...numerics.special import dot, norm, unit
from ...status import Code
from ..core.run import Margins, Outcome
from ..optimizers.minimize import Optimum
from ..optimizers.nlp import STOPPED_SHORT, Linearized
from .inverse_mpps import all_inverse_mpps
from .mpp_set import MPPSet
from .mpps import NEARLY_ACTIVE, MPPs
from .outcome import outcome_of

MOST_CYCLES = 100
CONVERGED = 1e-6  # in beta: the error that a cycle may leave in an active margin
ACTIVE = 10 * CONVERGED  # a margin below this is active
_MISSED = 1e-4  # in beta: a global search that finds a margin lower by this much has found a new MPP
_MOST_GLOBAL_SEARCHES = 30
_MOST_SWITCHES = 8
_RETRIES = 2  # of an optimizer that stopped short


class TooManySwitches(Exception):
    """Ends a run of the optimizer in which the MPPs keep switching between failure regions."""


def margin_errors(optimized: np.ndarray, assessed: np.ndarray) -> np.ndarray:
    """How far each margin that the optimizer saw is from the one assessed after it; zero where both are inactive."""
    is_active = np.minimum(optimized, assessed) < ACTIVE
    return np.nan_to_num(np.where(is_active, abs(optimized - assessed), 0.0))


class Safeguards:
    """The safeguards of one solve, with what they remember from cycle to cycle."""

    def __init__(self, mpps: MPPSet) -> None:
        self.mpps = mpps
        self.tolerance = CONVERGED + 3 * mpps.run.cost.noise
        self.last_error = np.inf
        self.global_searches = 0
        self.retries_left = _RETRIES
        self.switches = 0
        self.are_mpps_frozen = False

    def optimize_with_moving_mpps(self, constraints: Margins, d: np.ndarray) -> Optimum:
        """`MPPSet.optimize` for constraints that move the MPPs.

        Each switch of failure region is a kink, so after a few the MPPs stay fixed whenever the optimizer runs.
        """

        def counting_switches(d: np.ndarray) -> Linearized:
            previous = self.mpps.current.copy()
            margins = constraints(d)
            if self._has_switched(previous).any():
                self.switches += 1
            if self.switches > _MOST_SWITCHES:
                raise TooManySwitches
            return margins

        if not self.are_mpps_frozen:
            try:
                return self.mpps.optimize(counting_switches, d)
            except TooManySwitches:
                self.are_mpps_frozen = True
        return self.mpps.optimize(self.mpps.margins_at_fixed_mpps, d)

    def check_convergence(self, optimum: Optimum, previous: MPPs, errors: np.ndarray) -> Outcome | None:
        """The outcome of a loop over inverse MPPs, or None if it needs another cycle.

        `previous` are the MPPs before this cycle's assessment, and `errors` its `margin_errors`.
        """
        mpps = self.mpps
        switched = self._has_switched(previous) & (errors > self.tolerance)
        if switched.any():
            mpps.add_cuts(previous[switched])
            self._cut_nearly_active(all_inverse_mpps(mpps.run, optimum.design, mpps.is_safeguarded), optimum.design)
            return self._count_global_search(optimum.design)
        if errors.max() > self.tolerance:
            self.cut_if_oscillating(errors)
            return None
        return self.confirm_globally(optimum, all_inverse_mpps(mpps.run, optimum.design, mpps.is_safeguarded))

    def cut_if_oscillating(self, errors: np.ndarray) -> None:
        """Keep the worst MPPs as cuts if the error has not halved: they swing to and fro, and both ends matter."""
        error = errors.max()
        if error > self.last_error / 2:
            self.mpps.add_cuts(self.mpps.current[errors > error / 10])
        self.last_error = error

    def confirm_globally(self, optimum: Optimum, found: MPPs) -> Outcome | None:
        """The outcome, if a global search has `found` no worse MPP. Else those become cuts, and it returns None."""
        mpps = self.mpps
        constrained = mpps.current + mpps.cuts  # in the order of the optimum's multipliers
        self._refresh(optimum.design)

        new_cuts = self._is_missed(found)
        stopped_short = optimum.code in (*STOPPED_SHORT, Code.STEP_LIMIT)
        if stopped_short and not new_cuts.any() and self.retries_left:
            self.retries_left -= 1
            new_cuts = found.linearized_margin < NEARLY_ACTIVE

        mpps.replace(found)
        if not new_cuts.any():
            return outcome_of(mpps, optimum, constrained)
        mpps.add_cuts(found[new_cuts])
        return self._count_global_search(optimum.design)

    def _has_switched(self, previous: MPPs) -> np.ndarray:
        """Which MPPs have left for another failure region, by turning through more than 60 degrees."""
        had_left_origin = norm(previous.u) > 0.5 * abs(previous.beta)
        has_turned = dot(unit(previous.u), unit(self.mpps.current.u)) < 0.5
        return had_left_origin & has_turned & self.mpps.is_safeguarded[previous.rows]

    def _cut_nearly_active(self, found: MPPs, d: np.ndarray) -> None:
        """Take over the MPPs of a global search, and keep all that are nearly active as cuts."""
        self._refresh(d)
        self.mpps.replace(found)
        self.mpps.add_cuts(found[found.linearized_margin < NEARLY_ACTIVE])

    def _refresh(self, d: np.ndarray) -> None:
        """Evaluate and rescale every MPP and cut at `d`."""
        for points in (self.mpps.current, self.mpps.cuts):
            points.evaluate(self.mpps.run, d)
            points.rescale(self.mpps.run, d)

    def _is_missed(self, found: MPPs) -> np.ndarray:
        """Which of the points are violated, and by more than any that was known for their limit state."""
        mpps = self.mpps

        def excess_beta(points: MPPs) -> np.ndarray:
            return points.margin if mpps.is_inverse else points.linearized_margin  # g is zero at a forward MPP

        worst_known = np.zeros(len(mpps.run.beta))
        np.fmin.at(worst_known, mpps.current.rows, excess_beta(mpps.current))
        np.fmin.at(worst_known, mpps.cuts.rows, mpps.cuts.margin)
        return excess_beta(found) < worst_known[found.rows] - _MISSED - 6 * mpps.run.cost.noise

    def _count_global_search(self, d: np.ndarray) -> Outcome | None:
        """Note a global search that called for more cycles. After too many, the outcome is to give up at `d`."""
        self.last_error = np.inf
        self.global_searches += 1
        return Outcome(d, Code.STEP_LIMIT) if self.global_searches == _MOST_GLOBAL_SEARCHES else None

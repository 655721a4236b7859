"""Driving an optimizer to a design that passes our own test: scale, run, judge, and try again."""

import dataclasses

import numpy as np

from ...status import Code
from . import bundle
from .equalities import independent_start
from .kinks import JUMP, KinkWatch, lies_on_kink, nudge
from .nlp import FEASIBLE, NLP, STOPPED_SHORT, Evaluation, Optimizer, Scaler, Scaling
from .optimality import Kink, Optimum, judge
from .restoration import other_starts, restore_feasibility

_ATTEMPTS = 6
_MOST_RUNS = 200  # of the optimizer; one that ends on its move limits uses up no attempt
_BUNDLE_ATTEMPTS = 2
_RESCALINGS = 4
_FIRST_MOVE_LIMIT = 0.05  # of each variable's scale
_ON_MOVE_LIMIT = 0.999
_FAR = 0.1  # a scaled step after which the scales no longer hold
_NUDGES_OFF_A_KINK = 1e3


@dataclasses.dataclass(frozen=True)
class Minimizer:
    """An optimizer, with the safeguards that make its answer trustworthy."""

    optimizer: Optimizer
    scaler: Scaler
    may_have_kinks: bool

    def scales(self, d: np.ndarray) -> np.ndarray:
        return self.scaler.scales(d)

    def scaling(self, at: Evaluation, d: np.ndarray) -> Scaling:
        return self.scaler.scaling(at, d)

    def judge(self, nlp: NLP, d: np.ndarray) -> Optimum:
        return judge(nlp, d, self.scaler, self.optimizer._allowed_residual(nlp))

    def minimize(
        self, nlp: NLP, start: np.ndarray, soft: int, *, try_other_starts: bool = True, accepted_residual: float = 0.0
    ) -> Optimum:
        """A local optimum, or the design that came closest, with a code that says why it is none.

        Args:
            soft: How many of the inequalities, the last ones, give way first when not all can be met.
            try_other_starts: Whether to do so before the program is called infeasible.
            accepted_residual: A KKT residual that is good enough for the caller, and is not put down to a kink.
        """
        optimum = self._by_optimizer(nlp, start, soft, try_other_starts, accepted_residual)
        could_be_tie = self.may_have_kinks and not optimum.kink and not nlp.noise
        if optimum.code == Code.CONVERGED and could_be_tie:
            return self._checked_for_tie(nlp, optimum, soft, accepted_residual)
        return optimum

    def _checked_for_tie(self, nlp: NLP, optimum: Optimum, soft: int, accepted_residual: float) -> Optimum:
        """The optimum, or a better one if it lies exactly on a kink, where its gradients prove nothing."""
        d = optimum.design
        scaling = self.scaling(optimum.at, d)
        if not nlp.is_free.any() or not lies_on_kink(scaling.applied_to(nlp), d / scaling.variables):
            return optimum
        if bundle.suits(nlp.lower, nlp.upper) and (certified := self._by_bundle(nlp, optimum, accepted_residual)):
            return certified
        # Without a certificate it stands only if the optimizer, started beside the kink, finds nothing cheaper.
        beside = nlp.clipped_or(d + _NUDGES_OFF_A_KINK * nudge(len(d)) * scaling.variables, d)
        other = self._by_optimizer(nlp, beside, soft, try_other_starts=False, accepted_residual=accepted_residual)
        saving = (optimum.at.objective.value - other.at.objective.value)[0] / scaling.objective[0]
        if other.code in (Code.CONVERGED, *STOPPED_SHORT) and saving > 10 * FEASIBLE:
            return other
        kink = Kink(is_kinked=np.ones(len(scaling.inequalities), bool), neighbours=np.zeros((0, len(d))))
        return dataclasses.replace(optimum, kink=kink)

    def _by_optimizer(
        self, nlp: NLP, start: np.ndarray, soft: int, try_other_starts: bool, accepted_residual: float
    ) -> Optimum:
        """Run the optimizer, scaled afresh each time, until its design passes the test or the attempts are used up."""
        optimum = self.judge(nlp, start)
        watch = KinkWatch()
        attempt = 0
        move_limit = np.inf
        ending: int = Code.NOT_OPTIMAL
        bundles_left = _BUNDLE_ATTEMPTS if bundle.suits(nlp.lower, nlp.upper) else 0
        for _ in range(_MOST_RUNS):
            if optimum.code == Code.CONVERGED or attempt == _ATTEMPTS or not nlp.is_free.any():
                break
            d, ending, is_on_move_limit = self._run_once(nlp, optimum, move_limit, watch, attempt)
            optimum = self.judge(nlp, d)
            is_unsatisfied = optimum.code != Code.CONVERGED and optimum.residual > accepted_residual
            if is_unsatisfied and watch.has_seen_kink and bundles_left:
                bundles_left -= 1
                if on_kink := self._by_bundle(nlp, optimum, accepted_residual):
                    return on_kink
            if optimum.code == Code.NOT_OPTIMAL and ending == Code.STEP_LIMIT:
                return dataclasses.replace(optimum, code=Code.STEP_LIMIT)
            if not (optimum.code == Code.NOT_OPTIMAL and is_on_move_limit):
                attempt += 1
            if optimum.code in (Code.INFEASIBLE, Code.NAN_FOUND):
                starts = [optimum.design, start]
                if try_other_starts:
                    starts += other_starts(nlp, self.scaler, start)
                optimum = restore_feasibility(self.optimizer, self.scaler, nlp, starts, soft)
                if optimum.code in (Code.INFEASIBLE, Code.NAN_FOUND, Code.STEP_LIMIT):
                    break
                if attempt > 1:  # it keeps leaving the feasible region, so go on in short steps
                    move_limit = min(move_limit / 3, _FIRST_MOVE_LIMIT)

        if optimum.code != Code.NOT_OPTIMAL:
            return optimum
        # The kinks of a sampled statistic are too slight for the watch to see.
        if bundles_left and self.may_have_kinks and optimum.residual > accepted_residual:
            optimum = self._by_bundle(nlp, optimum, accepted_residual) or optimum
        return dataclasses.replace(optimum, code=ending) if optimum.code == Code.NOT_OPTIMAL else optimum

    def _run_once(
        self, nlp: NLP, start: Optimum, move_limit: float, watch: KinkWatch, attempt: int
    ) -> tuple[np.ndarray, int, bool]:
        """The optimizer's last design, its own status code, and whether a move limit stopped it."""
        d = start.design
        scaling = self.scaling(start.at, d)
        limits = move_limit * scaling.variables
        limited = dataclasses.replace(
            nlp, lower=np.maximum(nlp.lower, d - limits), upper=np.minimum(nlp.upper, d + limits)
        )
        x, kept = independent_start(limited, self.scaler, scaling, d)
        x, ending = self.optimizer._minimize(watch.over(scaling.applied_to(limited)).keeping(kept), x, attempt)
        end = limited.clipped_or(x * scaling.variables, d)
        return end, ending, bool((abs(end - d) > _ON_MOVE_LIMIT * limits).any())

    def _by_bundle(self, nlp: NLP, start: Optimum, accepted_residual: float) -> Optimum | None:
        """The optimum that the bundle method reaches and certifies, if it does."""
        d = start.design
        at = start.at
        inequality_count = len(at.inequalities.value)
        sides = np.sign(start.multipliers[inequality_count:])
        tolerance = max(self.optimizer._allowed_residual(nlp), accepted_residual / 10)
        for _ in range(_RESCALINGS):
            scaling = self.scaling(at, d)
            scaled = scaling.applied_to(nlp)
            x, certificate = bundle.descend(scaled, d / scaling.variables, tolerance)
            if certificate is None and sides.any():
                x, certificate = bundle.descend_one_sided(scaled, x, tolerance, sides)
            has_moved_far = abs(x - d / scaling.variables).max() > _FAR
            d = nlp.clipped_or(x * scaling.variables, d)
            at = nlp.evaluate(d)
            if has_moved_far:
                continue
            if certificate is None:
                break
            if certificate.spreads.max() < JUMP and self._is_smooth_optimum(nlp, scaling, d):
                return self.judge(nlp, d)
            is_kinked = certificate.spreads[1 : 1 + inequality_count] > JUMP
            kink = Kink(is_kinked, certificate.neighbours * scaling.variables)
            return Optimum(d, Code.CONVERGED, at, scaling.unscaled(certificate.multipliers), certificate.residual, kink)
        return None

    def _is_smooth_optimum(self, nlp: NLP, scaling: Scaling, d: np.ndarray) -> bool:
        is_optimal = self.judge(nlp, d).code == Code.CONVERGED
        return is_optimal and not lies_on_kink(scaling.applied_to(nlp), d / scaling.variables)

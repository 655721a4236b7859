"""Optimizing on local models made of samples, within move limits, until the model promises no more."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ...reliability.results.analysis import Analysis
from ...reliability.sampling.precision import STANDARD_ERROR
from ...status import Code
from ..core.probabilistic_constraints import ProbabilisticConstraints, Sampled
from ..core.run import Margins, Outcome, Run, Screen
from ..optimizers.nlp import FEASIBLE, STOPPED_SHORT, Linearized

_ROUNDS = 40
_ROUGHNESS = 0.03  # KKT residual allowed to a model made of samples; the loss in cost is about its square


@dataclasses.dataclass(frozen=True)
class Survey:
    """What sampling tells of one design."""

    analysis: Analysis | None
    excess: np.ndarray  # of each row's beta over its target
    margins: Margins  # the model, in units of beta
    here: np.ndarray  # its values at this design
    held: ProbabilisticConstraints


def calibrate(run: Run, d: np.ndarray, survey_at: Callable[[np.ndarray], Survey]) -> Outcome:
    limits = _MoveLimits(run.minimizer.scales(d))
    for round_ in range(_ROUNDS):
        survey = survey_at(d)
        here, least = survey.here, survey.excess.min()
        optimum = run.optimize(survey.margins, d, limits.box(run, d), _ROUGHNESS)

        # Later rounds allow for more of the noise that adaptive samplers keep under common random numbers.
        tolerance = STANDARD_ERROR * min(1.5 + round_ / 4, 3.0)
        if optimum.code in (Code.CONVERGED, *STOPPED_SHORT):
            prices, goals = optimum.multipliers[: len(here)], run.objective_and_constraints(d)
            on_target = least > -tolerance and np.all(abs(here[prices > 0]) < tolerance)
            gain = goals.objective.value[0] - prices @ here - optimum.at.objective.value[0]
            scaling = run.minimizer.scaling(goals, d)
            is_best = gain < STANDARD_ERROR * (1 + round_) / 30 * prices.sum() + FEASIBLE * scaling.objective[0]
            if on_target and is_best and scaling.of(goals).violation() < FEASIBLE:
                code = Code.CONVERGED if optimum.residual < _ROUGHNESS else optimum.code
                at = dataclasses.replace(run.stationary(optimum, survey.held), design=d)
                return Outcome(d, code, survey.analysis, least_margin=least, stationary=at)
        elif (
            optimum.code != Code.INFEASIBLE
            or limits.is_at_rest(optimum.design - d)
            or (round_ > 2 and optimum.least_margin < min(here.min(initial=0.0) + tolerance, -10 * tolerance))
        ):
            return Outcome(d, optimum.code, survey.analysis, least_margin=least)
        limits.update(optimum.design - d)
        d = optimum.design
    return Outcome(d, Code.STEP_LIMIT)


def judged(
    run: Run, d: np.ndarray, analysis: Analysis | None, excess: np.ndarray, screen: Screen | None = None
) -> Outcome:
    """A design that cannot move, as when every variable is a choice."""
    margins = Linearized(np.clip(excess + STANDARD_ERROR, -1e3, 1e3), np.zeros((len(excess), len(d))))
    optimum = run.optimize(lambda _: margins, d)
    at = run.stationary(optimum, Sampled.of(np.arange(len(excess))))
    return Outcome(d, optimum.code, analysis, least_margin=excess.min(), screen=screen, stationary=at)


class _MoveLimits:
    """A variable that turns back has its limit cut, and one that presses on has it widened."""

    def __init__(self, scales: np.ndarray) -> None:
        self.scales, self.limits, self.last_step = scales, 0.5 * scales, 0 * scales

    def box(self, run: Run, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.maximum(run.lower, d - self.limits), np.minimum(run.upper, d + self.limits)

    def is_at_rest(self, step: np.ndarray) -> bool:
        return bool(np.all(abs(step) <= 1e-5 * self.scales) and np.all(abs(step) < 0.5 * self.limits))

    def update(self, step: np.ndarray) -> None:
        turned = (step * self.last_step < 0) & (abs(step) > 0.5 * abs(self.last_step))
        pressed = ~turned & (abs(step) > 0.99 * self.limits)
        self.limits = np.where(turned, np.maximum(abs(step) / 2, 1e-4 * self.scales), self.limits * (1 + pressed))
        self.last_step = step

"""The default strategy: the optimum under the true probabilities, and not under their first-order estimates."""

import dataclasses

import numpy as np

from ..numerics.draws import substream
from ..numerics.special import norm
from ..reliability.auto import sample_to
from ..reliability.result import Analysis
from ..reliability.sampling.fitting import centres_of
from ..reliability.sampling.precision import STANDARD_ERROR, NearTargets
from ..reliability.sampling.rare import design_points
from ..status import Code
from .boundary import Boundary, sample_boundary, sampled_screen
from .held import Sampled
from .kkt import Stationary
from .minimize import Optimum
from .pma import PMA
from .program import FEASIBLE, Linearized
from .run import Margins, Outcome, Run, Strategy
from .tracking import lowest_points

_ROUNDS = 40
_ROUGHNESS = 0.03  # KKT residual allowed to a model made of samples; the loss in cost is about its square
_FAR = 1.0  # a limit state with this much beta to spare needs no more than its first-order constraint


@dataclasses.dataclass(frozen=True)
class Calibrated(Strategy):
    """Start at the first-order optimum, then correct it by sampling until the true betas sit on their targets.

    Each round samples beta on common random numbers, models it near the design from samples on the failure
    boundary, and optimizes on that model within move limits. It ends when the model promises no more.
    """

    def _solve(self, run: Run, start: np.ndarray) -> Outcome:
        if run.is_fixed:
            return _judged(run, start)
        d = PMA()._solve(run, start).design  # only a start: its failure says little about the true problem
        limits = _MoveLimits(run.minimizer.scales(d))
        for round_ in range(_ROUNDS):
            sampled, excess = _sampled(run, d)
            margins, here, rows = _local_model(run, d, excess)
            optimum = run.optimize(margins, d, limits.box(run, d))

            # Later rounds allow for more of the noise that adaptive samplers keep under common random numbers.
            tolerance = STANDARD_ERROR * min(1.5 + round_ / 4, 3.0)
            if optimum.code in (Code.CONVERGED, Code.NOT_OPTIMAL):
                prices, goals = optimum.multipliers[: len(here)], run.goals(d)
                on_target = excess.min() > -tolerance and np.all(abs(here[prices > 0]) < tolerance)
                gain = goals.objective.value[0] - prices @ here - optimum.at.objective.value[0]
                scaling = run.minimizer.scaling(goals, d)
                is_best = gain < STANDARD_ERROR * (1 + round_) / 30 * prices.sum() + FEASIBLE * scaling.objective[0]
                if on_target and is_best and scaling.of(goals).violation() < FEASIBLE:
                    code = Code.CONVERGED if optimum.residual < _ROUGHNESS else Code.NOT_OPTIMAL
                    at = dataclasses.replace(_stationary(run, optimum, rows), design=d)
                    return Outcome(d, code, sampled, least_margin=excess.min(), stationary=at)
            elif (
                optimum.code != Code.INFEASIBLE
                or limits.is_at_rest(optimum.design - d)
                or (round_ > 2 and optimum.at.inequalities.value.min() < min(here.min() + tolerance, -10 * tolerance))
            ):
                return Outcome(d, optimum.code, sampled, least_margin=excess.min())
            limits.update(optimum.design - d)
            d = optimum.design
        return Outcome(d, Code.STEP_LIMIT)


def _stationary(run: Run, optimum: Optimum, rows: np.ndarray) -> Stationary:
    return run.stationary(optimum, Sampled(rows, np.ones(len(rows)), np.zeros((len(rows), 0))))


def _sampled(run: Run, d: np.ndarray) -> tuple[Analysis, np.ndarray]:
    """On the same random numbers at every design; and each beta's excess over its target."""
    sampled = sample_to(run.at(d), substream(run.key, 1), NearTargets(run.beta, run.has_target))
    run.count(sampled.evaluations, sampled.gradient_evaluations)
    return sampled, np.where(run.has_target, sampled._flat("beta") - run.beta, np.inf)


def _judged(run: Run, d: np.ndarray) -> Outcome:
    """A design that cannot move, as when every variable is a choice."""
    sampled, excess = _sampled(run, d)
    margins = Linearized(np.clip(excess + STANDARD_ERROR, -1e3, 1e3), np.zeros((len(excess), len(d))))
    worst = np.arange(len(excess)) == excess.argmin()
    screen = sampled_screen(run, lowest_points(run, d, worst)) if excess.min() < 0 else None
    optimum = run.optimize(lambda _: margins, d)
    at = _stationary(run, optimum, np.arange(len(excess)))
    return Outcome(d, optimum.code, sampled, least_margin=excess.min(), screen=screen, stationary=at)


def _local_model(run: Run, d: np.ndarray, excess: np.ndarray) -> tuple[Margins, np.ndarray, np.ndarray]:
    """Margins in beta as a function of the design, their values at `d`, and their rows."""
    g, points = run.at(d), lowest_points(run, d, run.has_target)
    near = np.union1d(np.flatnonzero(excess < _FAR), points.rows[~(points.margin > _FAR / 2)])
    samples = int(np.clip(2**26 // max(1, len(near) * max(g.dimension, len(d))), 1024, 8192))
    nearest = design_points(g, np.isin(np.arange(len(excess)), near))
    run.count(nearest.evaluations, nearest.gradient_evaluations)

    def boundary_of(row: int) -> Boundary:
        u, found = centres_of(g, nearest, np.int64(row))  # each search can miss a branch that the other finds
        others = u[found & (abs(norm(u) - abs(run.beta[row])) < 2)]
        return sample_boundary(run, d, points[points.rows == row], others, excess[row] + run.beta[row], samples)

    boundaries = [boundary_of(row) for row in near]
    far = points[~np.isin(points.rows, near)]

    def margins(d: np.ndarray) -> Linearized:
        modelled = (boundary.margin_at(run, d) for boundary in boundaries)
        return sum(modelled, far.margins(run, d))

    return (
        margins,
        np.concatenate([far.margin, [boundary.margin for boundary in boundaries]]),
        np.concatenate([far.rows, near]),
    )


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

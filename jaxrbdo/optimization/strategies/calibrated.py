"""The default strategy: the optimum under the true probabilities, and not under their first-order estimates."""

import dataclasses

import numpy as np

from ...numerics.draws import substream
from ...numerics.special import norm
from ...reliability.bayesian.method import Bayesian
from ...reliability.methods.auto import sample_to
from ...reliability.results.analysis import Analysis
from ...reliability.sampling.fitting import centres_of
from ...reliability.sampling.precision import NearTargets
from ...reliability.sampling.rare import design_points
from ...status import Code
from ..core.probabilistic_constraints import Sampled
from ..core.run import Outcome, Run, Strategy
from ..first_order.mpps import lowest_points
from ..optimizers.nlp import FEASIBLE, Linearized
from ..sampled.bayesian_tails import solve_by_sampling
from ..sampled.boundary import Boundary, sample_boundary, sampled_screen
from ..sampled.move_limits import Survey, calibrate, judged
from ..sampled.shifted_targets import solve_with_shifts
from .pma import PMA

_FAR = 1.0  # a limit state with this much beta to spare needs no more than its first-order constraint


@dataclasses.dataclass(frozen=True)
class Calibrated(Strategy):
    """Start at the first-order optimum, then correct it by sampling until the true betas sit on their targets.

    Each round samples beta on common random numbers, models it near the design from samples on the failure
    boundary, and optimizes on that model within move limits. It ends when the model promises no more.
    With `Epistemic` variables it holds the Bayesian reliability, as `RIA(Bayesian())` does.
    """

    def _bayesian(self) -> Bayesian:
        return Bayesian()

    def _solve(self, run: Run, start: np.ndarray) -> Outcome:
        if run.model.observed:
            return solve_by_sampling(run, start, self._bayesian())
        if run.at(start).cost.is_limited:
            return solve_with_shifts(run, start)
        if run.is_fixed:
            return _judged(run, start)
        first_order = PMA()._solve(run, start)  # only a start: its failure says little about the true problem
        if first_order.code == Code.INFEASIBLE and (conflict := _conflict(run, first_order.design)):
            return conflict
        outcome = calibrate(run, first_order.design, lambda d: _survey(run, d))
        if outcome.stationary is None or first_order.stationary is None:
            return outcome
        # A model made of samples rounds off the kink between branches that differ in u.
        has_rival_branch = np.isnan(first_order.stationary.held.per_beta).any()
        return dataclasses.replace(outcome, stationary=outcome.stationary.on_kink()) if has_rival_branch else outcome


def _conflict(run: Run, d: np.ndarray) -> Outcome | None:
    """Where the deterministic constraints cannot all be met, no sampling will help."""
    goals = run.objective_and_constraints(d)
    if not run.minimizer.scaling(goals, d).of(goals).violation() > FEASIBLE:
        return None
    optimum = run.optimize(lambda _: Linearized(np.zeros(0), np.zeros((0, len(d)))), d)
    return Outcome(optimum.design, Code.INFEASIBLE, faults=()) if optimum.code == Code.INFEASIBLE else None


def _sampled(run: Run, d: np.ndarray) -> tuple[Analysis, np.ndarray]:
    """On the same random numbers at every design; and each beta's excess over its target."""
    sampled = sample_to(run.at(d), substream(run.key, 1), NearTargets(run.beta, run.has_target))
    run.count(sampled.evaluations, sampled.gradient_evaluations)
    return sampled, np.where(run.has_target, sampled._flat("beta") - run.beta, np.inf)


def _judged(run: Run, d: np.ndarray) -> Outcome:
    sampled, excess = _sampled(run, d)
    worst = np.arange(len(excess)) == excess.argmin()
    screen = sampled_screen(run, lowest_points(run, d, worst)) if excess.min() < 0 else None
    return judged(run, d, sampled, excess, screen)


def _survey(run: Run, d: np.ndarray) -> Survey:
    sampled, excess = _sampled(run, d)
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

    here = np.concatenate([far.margin, [boundary.margin for boundary in boundaries]])
    return Survey(sampled, excess, margins, here, Sampled.of(np.concatenate([far.rows, near])))

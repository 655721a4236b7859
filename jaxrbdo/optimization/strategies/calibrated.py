"""The default strategy: the optimum under the true probabilities, and not under their first-order estimates.

It comes from no paper. From PMA's optimum, each round

1. samples every beta, on the same random numbers at every design;
2. models beta near the design from samples on the boundary of the failure region (`sampled/boundary.py`);
3. optimizes on that local model within move limits (`sampled/move_limits.py`).
"""

import dataclasses

import numpy as np

from ...numerics.draws import substream
from ...numerics.special import norm
from ...reliability.bayesian.method import Bayesian
from ...reliability.methods.auto import sample_to_precision
from ...reliability.results.rows import RowAnalysis
from ...reliability.sampling.fitting import centres_of
from ...reliability.sampling.precision import NearTargets
from ...reliability.sampling.rare import design_points
from ...status import Code
from ..core.probabilistic_constraints import Sampled
from ..core.run import Outcome, Run, Strategy
from ..first_order.inverse_mpps import all_inverse_mpps
from ..optimizers.nlp import FEASIBLE, Linearized
from ..sampled.bayesian_tails import solve_by_sampling
from ..sampled.boundary import BoundaryModel, boundary_model
from ..sampled.move_limits import LocalModel, optimize_within_move_limits, outcome_at_fixed_design
from ..sampled.near_mpps import sampled_screen
from ..sampled.shifted_targets import solve_with_shifts
from .deterministic import optimize_without_limit_states
from .pma import pma

_FAR = 1.0  # a limit state whose beta exceeds its target by this much needs no more than its first-order constraint
_NEAR_SPHERE = 2.0  # in beta: a forward MPP this near the sphere of the target gets samples too
_MOST_NUMBERS = 2**26  # in the boundary samples of all rows


@dataclasses.dataclass(frozen=True)
class Calibrated(Strategy):
    """Start at the first-order optimum, then correct it by sampling until the true betas sit on their targets.

    Each round samples beta on common random numbers, models it near the design from samples on the failure
    boundary, and optimizes on that model within move limits. It ends when the model promises no more.
    With `Epistemic` variables it constrains the Bayesian reliability, as `RIA(Bayesian())` does.
    """

    def _bayesian(self) -> Bayesian:
        return Bayesian()

    def _solve(self, run: Run, start: np.ndarray) -> Outcome:
        if run.model.observed:
            return solve_by_sampling(run, start, self._bayesian())
        if run.at(start).cost.is_limited:
            return solve_with_shifts(run, start)
        if run.is_fixed:
            return assess_fixed_design(run, start)
        return correct_first_order_optimum(run, start)


def correct_first_order_optimum(run: Run, start: np.ndarray) -> Outcome:
    """The optimum under sampled betas, by the rounds above."""
    first_order = pma(run, start)  # only a start: if it does not converge, the true problem still may
    if first_order.code == Code.INFEASIBLE:
        conflict = _deterministic_conflict(run, first_order.design)
        if conflict is not None:
            return conflict

    outcome = optimize_within_move_limits(run, first_order.design, lambda d: _local_model(run, d))
    if outcome.stationary is None or first_order.stationary is None:
        return outcome

    # A model made of samples rounds off the kink between branches that differ in u, which PMA marks with a NaN.
    if np.isnan(first_order.stationary.constraints.per_beta).any():
        return dataclasses.replace(outcome, stationary=outcome.stationary.on_kink())
    return outcome


def assess_fixed_design(run: Run, d: np.ndarray) -> Outcome:
    """Whether a design that cannot move meets its targets, by sampling."""
    analysis, excess = _sampled_betas(run, d)
    screen = None
    if excess.min() < 0:
        is_worst = np.arange(len(excess)) == excess.argmin()
        screen = sampled_screen(run, all_inverse_mpps(run, d, is_worst))
    return outcome_at_fixed_design(run, d, analysis, excess, screen)


def _deterministic_conflict(run: Run, d: np.ndarray) -> Outcome | None:
    """An infeasible outcome if the deterministic constraints cannot all be met, since then no sampling will help."""
    at = run.objective_and_constraints(d)
    if not run.minimizer.scaling(at, d).of(at).violation() > FEASIBLE:
        return None
    optimum = optimize_without_limit_states(run, d)
    if optimum.code != Code.INFEASIBLE:
        return None
    return Outcome(optimum.design, Code.INFEASIBLE, faults=())


def _sampled_betas(run: Run, d: np.ndarray) -> tuple[RowAnalysis, np.ndarray]:
    """Step 1: the sampled analysis at `d`, and the excess of each beta over its target."""
    sampled = sample_to_precision(run.at(d), substream(run.key, 1), NearTargets(run.beta, run.has_target))
    run.count(sampled.evaluations, sampled.gradient_evaluations)
    return sampled, np.where(run.has_target, sampled.beta - run.beta, np.inf)


def _local_model(run: Run, d: np.ndarray) -> LocalModel:
    """Step 2: a boundary model of each row that is near its target, and first-order constraints for the others."""
    analysis, excess = _sampled_betas(run, d)
    g = run.at(d)
    inverse_mpps = all_inverse_mpps(run, d, run.has_target)
    near_by_sampling = np.flatnonzero(excess < _FAR)
    near_by_first_order = inverse_mpps.rows[~(inverse_mpps.margin > _FAR / 2)]
    near_rows = np.union1d(near_by_sampling, near_by_first_order)

    # Each kind of search can miss a branch of g that the other finds, so both place samples.
    forward_mpps = design_points(g, np.isin(np.arange(len(excess)), near_rows))
    run.count(forward_mpps.evaluations, forward_mpps.gradient_evaluations)
    numbers_per_sample = max(1, len(near_rows) * max(g.dimension, len(d)))
    samples = int(np.clip(_MOST_NUMBERS // numbers_per_sample, 1024, 8192))

    def model_of(row: int) -> BoundaryModel:
        u, found = centres_of(g, forward_mpps, np.int64(row))
        forward_u = u[found & (abs(norm(u) - abs(run.beta[row])) < _NEAR_SPHERE)]
        sampled_beta = excess[row] + run.beta[row]
        return boundary_model(run, d, inverse_mpps[inverse_mpps.rows == row], forward_u, sampled_beta, samples)

    boundaries = [model_of(row) for row in near_rows]
    far_mpps = inverse_mpps[~np.isin(inverse_mpps.rows, near_rows)]

    def margins(d: np.ndarray) -> Linearized:
        joined = far_mpps.margins(run, d)
        for boundary in boundaries:
            joined += boundary.margin_at(run, d)
        return joined

    return LocalModel(
        analysis=analysis,
        excess=excess,
        margins=margins,
        margins_here=np.concatenate([far_mpps.margin, [boundary.margin for boundary in boundaries]]),
        constraints=Sampled.of(np.concatenate([far_mpps.rows, near_rows])),
    )

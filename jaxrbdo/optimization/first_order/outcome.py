"""The `Outcome` of a first-order loop that has converged: its status, and what its derivatives need."""

import dataclasses

import numpy as np

from ...numerics.special import dot, ndtr, norm, unit
from ...reliability.results.rows import RowAnalysis
from ...status import Code, Severity
from ..core.kkt import Stationary
from ..core.probabilistic_constraints import OnSpheres
from ..core.run import Outcome, Run, Screen
from ..optimizers.kinks import JUMP
from ..optimizers.minimize import Optimum
from .mpp_set import MPPSet
from .mpps import AT_ORIGIN, NEARLY_ACTIVE, MPPs

_UNFINISHED = (Code.STEP_LIMIT, Code.STALLED, Code.CYCLING)


def outcome_of(mpps: MPPSet, optimum: Optimum, constrained: MPPs) -> Outcome:
    """The outcome at `optimum`, whose constraints were the margins at the points `constrained`."""
    points = mpps.current
    # A search that did not finish is of no account where the limit state is far from active.
    is_excused = np.isin(points.code, _UNFINISHED) & (points.linearized_margin > NEARLY_ACTIVE)
    unconverged = (points.code >= Severity.ERROR) & ~is_excused
    if unconverged.any() and optimum.code != Code.INFEASIBLE:
        outcome = Outcome(optimum.design, points.code[unconverged][0], rows=tuple(np.unique(points.rows[unconverged])))
    else:
        outcome = Outcome(
            optimum.design,
            optimum.code,
            analysis=_tangent_plane_analysis(mpps, optimum.design) if mpps.run.limit_state_cost.is_external else None,
            least_margin=optimum.least_margin,
            screen=_screen_at_worst_mpp(mpps),
        )
    if mpps.is_simulated.any():  # a corrected shift meets no optimality condition
        return outcome
    return dataclasses.replace(outcome, stationary=_kkt_point(mpps.run, optimum, constrained))


def _tangent_plane_analysis(mpps: MPPSet, d: np.ndarray) -> RowAnalysis:
    """Each beta from the tangent planes at hand, which costs no run. It is FORM's where the limit state is active."""
    points = mpps.current
    beta = np.full(len(mpps.run.beta), np.nan)
    np.fmin.at(beta, points.rows, points.beta + points.linearized_margin)
    return RowAnalysis(
        method="Tangent planes",
        g=mpps.run.at(d),
        beta=beta,
        pf=ndtr(-beta),
        reliability=ndtr(beta),
        code=np.full(len(beta), Code.CONVERGED),
        evaluations=0,
        gradient_evaluations=0,
    )


def _screen_at_worst_mpp(mpps: MPPSet) -> Screen | None:
    """If an MPP is violated, a test that rules out the other designs which fail at the same point."""
    worst = mpps.current[np.argsort(mpps.current.linearized_margin)[:1]]
    row = worst.rows[0]
    if not (worst.linearized_margin[0] < 0 and worst.beta[0] > 0 and mpps.is_safeguarded[row]):
        return None
    return lambda designs: mpps.run.failures(designs, row, worst.amv_point)[:, 0]


def _kkt_point(run: Run, optimum: Optimum, points: MPPs) -> Stationary | None:
    """The active set and the Lagrange multipliers. None if an active MPP lies on a corner of its limit state."""
    is_active = optimum.multipliers[: len(points)] > 0
    if (is_active & (points.code == Code.CORNER)).any():
        return None
    has_direction = norm(points.u) > AT_ORIGIN
    direction = np.where(has_direction[:, None], np.sign(points.beta)[:, None] * unit(points.u), -points.alpha)

    # The multipliers belong to the margins as the optimizer saw them, so their scales are read from its Jacobian.
    margin_slope = norm(optimum.at.inequalities.jacobian)
    scale = np.divide(norm(points.design_gradient), margin_slope, out=points.scale.copy(), where=margin_slope > 0)
    scale = np.where(scale > 0, scale, points.scale)

    per_beta = -dot(points.gradient, direction) / scale
    per_beta[_branches_differ_in_u(run, optimum, points)] = np.nan
    return run.stationary(optimum, OnSpheres(points.rows, per_beta, direction, scale))


def _branches_differ_in_u(run: Run, optimum: Optimum, points: MPPs) -> np.ndarray:
    """Which active points lie on a kink of g whose branches differ in grad_u g.

    There the slope of one branch does not give the cost of a higher target.
    """
    differs = np.zeros(len(points), bool)
    if optimum.kink is None:
        return differs
    on_kink = optimum.kink.is_kinked & (optimum.multipliers[: len(points)] > 0)
    if not len(optimum.kink.neighbours):
        return on_kink
    kinked = points[on_kink]
    for d in optimum.kink.neighbours:
        _, gradient = run.with_gradient_in_u(d, kinked.rows, kinked.u)
        differs[on_kink] |= norm(gradient - kinked.gradient) > JUMP * norm(kinked.gradient)
    return differs

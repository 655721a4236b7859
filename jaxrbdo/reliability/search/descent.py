"""A batch of local searches: quasi-Newton SQP in a trust region, at one evaluation a step.

The metric learns from rejected steps too. That damps the cycling of HL-RF and AMV on curved limit states,
and lets a search follow a ridge into a corner, such as that of max(g1, g2).
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from ...model.limit_states import LimitStates, gradients_at
from ...numerics.backend import Array, backend, pytree, select, take
from ...numerics.batched_loop import RUNNING, batched_while, first_outcome
from ...numerics.special import dot, norm, unit
from ...status import Code
from .formulations import Goal, Point, length
from .inverse_hessian import MEMORY, Metric, identity, learn

_TOLERANCE = 1e-7  # on the optimality conditions, in standard deviations
_NOISY_TOLERANCE = 1e-3  # when rounding in g stops progress first; beta's error is about its square
_FIRST_REACH = 5.0

Evaluate = Callable[[Array, Array], tuple[Array, Array]]  # from rows and points to values and gradients


@pytree
class Task:
    """Search row `row` of the limit states, as h = sign * g."""

    goal: Goal
    row: Array
    sign: Array


@pytree
class Descent:
    point: Point
    code: Array
    steps: Array
    witness: Array  # the best score that any evaluation proved possible
    nearest_nan: Array

    @property
    def converged(self) -> Array:
        return (self.code == Code.CONVERGED) | (self.code == Code.CORNER)


@pytree
class _Proposal:
    u: Array
    on_u: Array
    on_gradient: Array
    expected: Array  # change in the Lagrangian's gradient, if the metric is right


@pytree
class _Memory:
    task: Task
    proposal: _Proposal
    metric: Metric
    reach: Array
    last_stall: Array
    met_kink: Array


def not_started(start: Array) -> Descent:
    xp = backend(start)
    zero, count = xp.zeros(start.shape[:-1]), xp.zeros(start.shape[:-1], int)
    point = Point(start, zero, xp.zeros_like(start), zero, zero)
    return Descent(point, count + Code.STALLED, count, zero + np.inf, zero + np.inf)


def _propose(goal: Goal, point: Point, metric: Metric, reach: Array) -> _Proposal:
    on_u, on_gradient = goal.multipliers(point, metric, reach)
    gradient = on_u[:, None] * point.u + (on_gradient * point.slope)[:, None] * point.normal
    step = -metric.times(gradient)
    shrink = backend(step).minimum(1.0, reach / length(step))[:, None]
    return _Proposal(goal.move(point, shrink * step), on_u, on_gradient, -shrink * gradient)


def _advance(
    g: LimitStates, evaluate: Evaluate, most_steps: int, descent: Descent, memory: _Memory
) -> tuple[Descent, _Memory]:
    task, proposal, previous = memory.task, memory.proposal, descent.point
    goal, xp = task.goal, backend(previous.u)
    value, gradient = evaluate(task.row, proposal.u)
    value, gradient = task.sign * value, task.sign[:, None] * gradient
    slope = norm(gradient)
    trial = Point(proposal.u, value, unit(gradient), slope, xp.maximum(slope, previous.steepest))

    is_first = descent.steps == 0
    is_leap, usable = is_first | goal.is_entering(previous), goal.is_usable(trial)
    before, after = goal.residual(previous), goal.residual(trial)
    # Close to the answer the merit's digits run out, and the residual is the better judge.
    is_closer = (before < _NOISY_TOLERANCE) & (after < before / 2)
    accept = is_first | usable & (is_leap | is_closer | goal.improves(trial, previous, proposal.on_gradient))
    point, residual = select(accept, (trial, after), (previous, before))

    step, gradient_change = trial.u - previous.u, gradient - previous.slope[:, None] * previous.normal
    change = proposal.on_u[:, None] * step + proposal.on_gradient[:, None] * gradient_change
    metric = learn(memory.metric, step, change, proposal.expected, usable & ~is_leap)
    distance, size = length(step), 1 + length(point.u)
    reach = xp.where(accept, xp.maximum(memory.reach, 3 * distance * ~is_leap), distance / 2)
    met_kink = memory.met_kink | ~is_leap & (distance < 1e-5) & (dot(trial.normal, previous.normal) < 1 - 1e-6)

    # A stall is believed only when a fresh metric stalls at the same place.
    stalled = ~is_first & ~(distance > 1e-9 * size)
    stuck = stalled & (length(point.u - memory.last_stall) < 1e-5 * size)
    code = first_outcome(
        (~goal.is_usable(point) | goal.is_lost(point), Code.STALLED),
        (residual < xp.where(stalled, _NOISY_TOLERANCE, _TOLERANCE) * size + 2 * g.cost.noise**0.5, Code.CONVERGED),
        (stuck & met_kink & goal.is_feasible(point), Code.CORNER),
        (stuck | ~accept & is_leap, Code.STALLED),
        (descent.steps + 1 >= most_steps, Code.STEP_LIMIT),
    )
    if xp is not np or stalled.any():
        metric, reach = select(stalled, (identity(xp, *step.shape), 0.01), (metric, reach))

    witness = xp.minimum(descent.witness, goal.witness(trial.u, value))
    nearest_nan = xp.minimum(descent.nearest_nan, xp.where(xp.isnan(value), length(trial.u), np.inf))
    proposal, last_stall = _propose(goal, point, metric, reach), select(stalled, point.u, memory.last_stall)
    return (
        Descent(point, code, descent.steps + 1, witness, nearest_nan),
        _Memory(task, proposal, metric, reach, last_stall, met_kink & ~stalled),
    )


def descend(
    g: LimitStates, task: Task, start: Array, active: Array, most_steps: int, evaluate: Evaluate | None = None
) -> Descent:
    """One search for each entry of the first axis. An inactive one costs nothing, and ends as stalled.

    `evaluate` replaces the limit states' own values and gradients.
    """
    advance = functools.partial(_advance, g, evaluate or functools.partial(gradients_at, g), most_steps)
    xp = backend(start)

    def memory_of(index: Array) -> _Memory:
        u = start[index]
        zero = xp.zeros(len(u))
        proposal, metric = _Proposal(u, zero, zero, xp.zeros_like(u)), identity(xp, *u.shape)
        return _Memory(take(task, index), proposal, metric, zero + _FIRST_REACH, u + np.inf, zero > 0)

    descent = dataclasses.replace(not_started(start), code=xp.where(active, RUNNING, Code.STALLED))
    at_once = max(1, 2**21 // (g.dimension * min(g.dimension, 2 * MEMORY)))
    return batched_while(advance, descent, memory_of, at_once)

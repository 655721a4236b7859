"""A batch of local MPP searches: quasi-Newton SQP in a trust region, at one evaluation a step.

The inverse Hessian learns from rejected steps too. That damps the cycling of HL-RF and AMV on curved limit states,
and lets a search follow a ridge into a corner, such as that of max(g1, g2).

The step is written once, and runs in two ways. On NumPy all searches step together, and only the model is compiled.
In a trace, and for a model that is searched again and again, a compiled loop runs one search after another.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from ...model.limit_states import LimitStates, gradients_at
from ...numerics.backend import Array, backend, batched_like, is_traced, pytree, select, take
from ...numerics.batched_loop import RUNNING, batched_while, first_outcome
from ...numerics.batching import for_each_in_turn
from ...numerics.repetition import usage_of
from ...numerics.special import dot, norm, unit
from ...status import Code
from .formulations import Formulation, Point, length
from .inverse_hessian import MEMORY, InverseHessian, bfgs_update, identity

MOST_NUMBERS = 2**21  # in the memory of the searches that run at once
_TOLERANCE = 1e-7  # on the optimality conditions, in standard deviations
_NOISY_TOLERANCE = 1e-3  # when rounding in g stops progress first; beta's error is about its square
_FIRST_TRUST_RADIUS = 5.0
_TRUST_RADIUS_AFTER_STALL = 0.01
_STALLED_STEP = 1e-9  # relative to 1 + |u|
_SAME_PLACE = 1e-5
_SEARCHES_A_CALL = 128

Evaluate = Callable[[Array, Array], tuple[Array, Array]]  # from rows and points to values and gradients


@pytree
class Task:
    """Search row `row` of the limit states, as h = sign * g."""

    problem: Formulation
    row: Array
    sign: Array


@pytree
class Descent:
    """Where each search stands."""

    point: Point
    code: Array
    steps: Array
    upper_bound: Array  # on the least objective, from every evaluation so far
    nearest_nan: Array  # the least |u| at which g was NaN

    @property
    def converged(self) -> Array:
        return (self.code == Code.CONVERGED) | (self.code == Code.CORNER)


@pytree
class _Proposal:
    """The next point to try, with the Lagrange multipliers that led to it."""

    u: Array
    u_multiplier: Array
    h_multiplier: Array
    expected_change: Array  # in the Lagrangian's gradient, if the inverse Hessian is right


@pytree
class _Memory:
    """What only the next step needs."""

    task: Task
    proposal: _Proposal
    inverse_hessian: InverseHessian
    trust_radius: Array
    last_stall: Array  # the u at which it happened
    met_kink: Array  # since then


def descend(
    g: LimitStates, task: Task, start: Array, active: Array, most_steps: int, evaluate: Evaluate | None = None
) -> Descent:
    """Run one search for each entry of the first axis. An inactive one costs nothing, and ends as stalled.

    `evaluate` replaces the limit states' own values and gradients.
    """
    if evaluate is not None or not g.suits_loops:
        return _descend_together(g, task, start, active, most_steps, evaluate or functools.partial(gradients_at, g))
    if is_traced(g, task, start, active):
        return _descend_in_turn((g, most_steps), (task, start, active), _SEARCHES_A_CALL)

    usage = usage_of(jax.tree.structure(g))
    # A compiled loop can neither catch an error nor be interrupted, and gains nothing if the model takes the time.
    if usage.is_frequent and g.is_formula and g.small_batch > 1 and len(start):
        batch = max(1, min(_SEARCHES_A_CALL, MOST_NUMBERS // g.dimension))
        return _descend_in_turn((g, np.int64(most_steps)), (task, start, active), batch)
    descent = _descend_together(g, task, start, active, most_steps, functools.partial(gradients_at, g))
    usage.steps += descent.steps.max(initial=0)
    return descent


def _descend_together(
    g: LimitStates, task: Task, start: Array, active: Array, most_steps: int, evaluate: Evaluate
) -> Descent:
    """All searches step at once, with one call of `evaluate` a step."""

    def memory_of(index: Array) -> _Memory:
        return _first_memory(take(task, index), start[index])

    advance = functools.partial(_advance, g, evaluate, most_steps)
    at_once = max(1, MOST_NUMBERS // (g.dimension * min(g.dimension, 2 * MEMORY)))
    return batched_while(advance, _first_descent(start, active), memory_of, at_once)


@for_each_in_turn
def _descend_in_turn(shared: tuple[LimitStates, Array], search: tuple[Task, Array, Array]) -> Descent:
    """One search as a JAX loop, on a batch of one. It runs only its own row, for only its own steps."""
    g, most_steps = shared
    row = search[0].row
    task, start, active = jax.tree.map(lambda leaf: leaf[None], search)

    def evaluate(_: Array, u: Array) -> tuple[Array, Array]:
        value, gradient = g.value_and_gradient(row, u[0])
        return value[None], gradient[None]

    descent, _ = jax.lax.while_loop(
        lambda state: state[0].code[0] == RUNNING,
        lambda state: _advance(g, evaluate, most_steps, *state),
        batched_like(start, (_first_descent(start, active), _first_memory(task, start))),
    )
    return jax.tree.map(lambda leaf: leaf[0], descent)


def _first_descent(start: Array, active: Array) -> Descent:
    return dataclasses.replace(not_started(start), code=backend(start, active).where(active, RUNNING, Code.STALLED))


def _first_memory(task: Task, start: Array) -> _Memory:
    xp = backend(start)
    zeros = xp.zeros(len(start))
    return _Memory(
        task=task,
        proposal=_Proposal(start, zeros, zeros, xp.zeros_like(start)),
        inverse_hessian=identity(xp, *start.shape),
        trust_radius=zeros + _FIRST_TRUST_RADIUS,
        last_stall=start + np.inf,
        met_kink=xp.zeros(len(start), bool),
    )


def not_started(start: Array) -> Descent:
    """Searches that have evaluated nothing."""
    xp = backend(start)
    zeros = xp.zeros(start.shape[:-1])
    steps = xp.zeros(start.shape[:-1], int)
    point = Point(u=start, value=zeros, normal=xp.zeros_like(start), slope=zeros, steepest=zeros)
    return Descent(
        point, code=steps + Code.STALLED, steps=steps, upper_bound=zeros + np.inf, nearest_nan=zeros + np.inf
    )


def _advance(
    g: LimitStates, evaluate: Evaluate, most_steps: int, descent: Descent, memory: _Memory
) -> tuple[Descent, _Memory]:
    """Evaluate the proposal, accept or reject it, learn from it, test for the end, and propose the next."""
    problem = memory.task.problem
    previous = descent.point
    xp = backend(previous.u)
    trial, gradient = _evaluated(evaluate, memory, previous)

    is_first = descent.steps == 0
    is_start = is_first | problem.needs_projection(previous)  # no quasi-Newton step, so it shows no curvature
    is_usable = problem.is_usable(trial)
    residual_before = problem.residual(previous)
    residual_after = problem.residual(trial)
    # Close to the answer the merit's digits run out, and the residual is the better judge.
    is_closer = (residual_before < _NOISY_TOLERANCE) & (residual_after < residual_before / 2)
    is_better = is_closer | problem.improves(trial, previous, memory.proposal.h_multiplier)
    accept = is_first | (is_usable & (is_start | is_better))
    point, residual = select(accept, (trial, residual_after), (previous, residual_before))

    step = trial.u - previous.u
    distance = length(step)
    gradient_change = gradient - previous.slope[:, None] * previous.normal
    inverse_hessian = _updated(memory, step, gradient_change, trusted=is_usable & ~is_start)
    widened = xp.maximum(memory.trust_radius, xp.where(is_start, 0.0, 3 * distance))
    trust_radius = xp.where(accept, widened, distance / 2)
    has_turned_sharply = (distance < _SAME_PLACE) & (dot(trial.normal, previous.normal) < 1 - 1e-6)
    met_kink = memory.met_kink | (~is_start & has_turned_sharply)

    # A stall is believed only when a fresh inverse Hessian stalls at the same place.
    size = 1 + length(point.u)
    has_stalled = ~is_first & ~(distance > _STALLED_STEP * size)
    is_stuck = has_stalled & (length(point.u - memory.last_stall) < _SAME_PLACE * size)
    if is_traced(has_stalled) or has_stalled.any():
        fresh = identity(xp, *step.shape), _TRUST_RADIUS_AFTER_STALL
        inverse_hessian, trust_radius = select(has_stalled, fresh, (inverse_hessian, trust_radius))

    tolerance = xp.where(has_stalled, _NOISY_TOLERANCE, _TOLERANCE) * size + 2 * g.cost.noise**0.5
    code = first_outcome(
        (~problem.is_usable(point) | problem.is_hopeless(point), Code.STALLED),
        (residual < tolerance, Code.CONVERGED),
        (is_stuck & met_kink & problem.is_feasible(point), Code.CORNER),
        (is_stuck | (~accept & is_start), Code.STALLED),
        (descent.steps + 1 >= most_steps, Code.STEP_LIMIT),
    )
    descent = Descent(
        point=point,
        code=code,
        steps=descent.steps + 1,
        upper_bound=xp.minimum(descent.upper_bound, problem.upper_bound(trial.u, trial.value)),
        nearest_nan=xp.minimum(descent.nearest_nan, xp.where(xp.isnan(trial.value), length(trial.u), np.inf)),
    )
    return descent, _Memory(
        task=memory.task,
        proposal=_propose(problem, point, inverse_hessian, trust_radius),
        inverse_hessian=inverse_hessian,
        trust_radius=trust_radius,
        last_stall=select(has_stalled, point.u, memory.last_stall),
        met_kink=met_kink & ~has_stalled,
    )


def _evaluated(evaluate: Evaluate, memory: _Memory, previous: Point) -> tuple[Point, Array]:
    """The proposed point with h there, and the gradient of h."""
    task = memory.task
    value, gradient = evaluate(task.row, memory.proposal.u)
    gradient = task.sign[:, None] * gradient
    slope = norm(gradient)
    steepest = backend(previous.u).maximum(slope, previous.steepest)
    return Point(memory.proposal.u, task.sign * value, unit(gradient), slope, steepest), gradient


def _updated(memory: _Memory, step: Array, gradient_change: Array, trusted: Array) -> InverseHessian:
    """The inverse Hessian of the Lagrangian, after a step that changed grad h so."""
    proposal = memory.proposal
    change = proposal.u_multiplier[:, None] * step + proposal.h_multiplier[:, None] * gradient_change
    return bfgs_update(memory.inverse_hessian, step, change, proposal.expected_change, trusted)


def _propose(problem: Formulation, point: Point, inverse_hessian: InverseHessian, trust_radius: Array) -> _Proposal:
    """The quasi-Newton step on the Lagrangian, shortened to the trust radius."""
    u_multiplier, h_multiplier = problem.multipliers(point, inverse_hessian, trust_radius)
    gradient = u_multiplier[:, None] * point.u + (h_multiplier * point.slope)[:, None] * point.normal
    step = -inverse_hessian.times(gradient)
    step_size = backend(step).minimum(1.0, trust_radius / length(step))[:, None]
    return _Proposal(problem.move(point, step_size * step), u_multiplier, h_multiplier, -step_size * gradient)

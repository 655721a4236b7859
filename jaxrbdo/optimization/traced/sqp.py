"""Sequential quadratic programming in a trust region, with an l1 merit function (Fletcher's Sl1QP), as a JAX loop.

The variables and the functions must be scaled to gradients of about one. Every constraint is an inequality, >= 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...numerics.backend import Array, select
from .quadratic import solve_quadratic

_PENALTY = 1e3  # on a violated constraint: the largest Lagrange multiplier that can be met
_BOUND_PENALTY = 1e7
_FIRST_RADIUS = 0.3
_LEAST_STEP = 1e-8
_LEAST_GAIN = 1e-11
_SLACKEST = 1e3  # a constraint with more room than this is no different from one with that much

Functions = Callable[[Array], tuple[Array, Array]]  # the objective and then the constraints, and their Jacobian


class Point(NamedTuple):
    x: Array
    values: Array
    jacobian: Array

    @property
    def violation(self) -> Array:
        return jnp.maximum(-self.values[1:], 0.0).sum()

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        return self.jacobian[0] - multipliers @ self.jacobian[1:]


class Minimum(NamedTuple):
    """Where the iteration stands, and in the end its result."""

    at: Point
    before: Point  # the iterate before it
    trial: Array  # the x to evaluate next
    multipliers: Array
    hessian: Array  # of the Lagrangian, by BFGS
    radius: Array
    steps: Array
    has_ended: Array

    def residual(self, lower: Array, upper: Array) -> Array:
        """The part of the objective's gradient that neither a constraint nor a bound explains."""
        x = self.at.x
        return abs(jnp.clip(x - self.at.lagrangian_gradient(self.multipliers), lower, upper) - x).max()


def minimize(functions: Functions, start: Point, lower: Array, upper: Array, most_steps: int) -> Minimum:
    """The minimum within the bounds, or where the constraints cannot be met, the point of least violation."""

    def step(state: Minimum) -> Minimum:
        # Judge the trial. A step along a curved constraint leaves it slightly, so the merit may rise for one step.
        trial = Point(state.trial, *functions(state.trial))
        penalty = jnp.clip(2 * state.multipliers.max(), 1.0, _PENALTY)

        def merit(point: Point) -> Array:
            return point.values[0] + penalty * point.violation

        is_usable = jnp.isfinite(trial.values.sum() + trial.jacobian.sum())
        is_lower = is_usable & (merit(trial) < merit(state.at))
        is_accepted = is_lower | (is_usable & (merit(trial) < 0.5 * (merit(state.at) + merit(state.before))))
        length = abs(trial.x - state.at.x).max()
        radius = jnp.where(is_lower, jnp.maximum(state.radius, 2 * length), length / 2)
        radius = jnp.where(state.steps == 0, _FIRST_RADIUS, radius)
        at, before = select(is_accepted, (trial, state.at), (state.at, state.before))
        hessian = jnp.where(is_usable & (length > 0), _bfgs(state, trial), state.hessian)

        # Propose the next.
        p, multipliers = _subproblem(at, hessian, jnp.maximum(lower - at.x, -radius), jnp.minimum(upper - at.x, radius))
        violation_after = jnp.maximum(-at.values[1:] - at.jacobian[1:] @ p, 0.0).sum()
        gain = abs(at.jacobian[0] @ p) + abs(at.violation - violation_after)
        has_ended = (abs(p).max() < _LEAST_STEP) | ~(gain > _LEAST_GAIN) | (state.steps >= most_steps)
        next_trial = jnp.clip(at.x + p, lower, upper)
        return Minimum(at, before, next_trial, multipliers, hessian, radius, state.steps + 1, has_ended)

    first = Minimum(
        at=start,
        before=start,
        trial=start.x,
        multipliers=jnp.zeros(len(start.values) - 1),
        hessian=jnp.eye(len(start.x)),
        radius=np.float64(_FIRST_RADIUS),
        steps=np.int64(0),
        has_ended=np.False_,
    )
    return jax.lax.while_loop(lambda state: ~state.has_ended, step, first)


def _subproblem(at: Point, hessian: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The step that minimizes the quadratic model between `lower` and `upper`, and the constraints' multipliers."""
    count = len(at.values) - 1
    identity = np.eye(len(at.x))
    a = jnp.concatenate([at.jacobian[1:], identity, -identity])
    b = jnp.concatenate([jnp.minimum(at.values[1:], _SLACKEST), -lower, upper])
    penalties = np.repeat([_PENALTY, _BOUND_PENALTY], [count, 2 * len(at.x)])
    p, multipliers = solve_quadratic(hessian, at.jacobian[0], a, b, penalties)
    return jnp.clip(p, lower, upper), multipliers[:count]


def _bfgs(state: Minimum, trial: Point) -> Array:
    """The Hessian after the step to `trial`, with Powell's damping to keep it positive definite."""
    step = trial.x - state.at.x
    change = trial.lagrangian_gradient(state.multipliers) - state.at.lagrangian_gradient(state.multipliers)
    expected = state.hessian @ step
    theta = 0.8 * (step @ expected) / (step @ expected - step @ change)
    change = jnp.where(step @ change < 0.2 * (step @ expected), theta * change + (1 - theta) * expected, change)
    return (
        state.hessian - jnp.outer(expected, expected) / (step @ expected) + jnp.outer(change, change) / (step @ change)
    )

"""Derivatives of design points, from their optimality conditions.

A value (beta, or g at the inverse point) is stationary in u, so its first derivative holds u fixed and
needs no Hessian. That formula is evaluated at the *implicitly differentiable* point, which makes the
higher derivatives right as well.
"""

import jax
import jax.numpy as jnp

from ...model.limit_states import LimitStates
from ...numerics.batching import map_in_batches
from ...numerics.implicit import Tangent, implicit_root, with_derivative
from ...numerics.special import norm, unit
from ...numerics.tracing import Array

Row = tuple[LimitStates, Array]


def _nearest_conditions(unknowns: Array, parameters: Row) -> Array:
    (g, row), u, beta = parameters, unknowns[:-1], unknowns[-1]
    value, gradient = g.value_and_gradient(row, u)
    return jnp.append(u + beta * unit(gradient), value / norm(gradient))


def _beta_rule(beta: Array, parameters: tuple[Row, Array], change_in: Tangent) -> Array:
    (g, row), unknowns = parameters
    u = implicit_root(_nearest_conditions, unknowns, (g, row))[:-1]
    return change_in(lambda p: p[0][0].value(row, u)) / norm(g.value_and_gradient(row, u)[1])


def _batch(g: LimitStates) -> int:
    return max(1, g.batch // (g.dimension + 1))


@jax.jit
def differentiable_nearest(g: LimitStates, u: Array, beta: Array) -> tuple[Array, Array, Array]:
    """Each row's beta, design point and gradient there, as functions of everything in `g`."""

    def of_row(item: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        row, u, beta = item
        unknowns = jax.lax.stop_gradient(jnp.append(u, beta))
        u = implicit_root(_nearest_conditions, unknowns, (g, row))[:-1]
        return with_derivative(beta, ((g, row), unknowns), _beta_rule), u, g.value_and_gradient(row, u)[1]

    return map_in_batches(of_row, (jnp.arange(len(u)), u, beta), _batch(g))


def _lowest_conditions(u: Array, parameters: tuple[Row, Array]) -> Array:
    (g, row), beta = parameters
    return u + beta * unit(g.value_and_gradient(row, u)[1])


def _performance_rule(value: Array, parameters: tuple[Row, Array, Array], change_in: Tangent) -> Array:
    (g, row), beta, u = parameters
    u = implicit_root(_lowest_conditions, u, ((g, row), beta))
    slope = norm(g.value_and_gradient(row, u)[1])
    return change_in(lambda p: p[0][0].value(row, u) - slope * p[1])


@jax.jit
def differentiable_lowest(g: LimitStates, beta: Array, u: Array, value: Array) -> tuple[Array, Array, Array]:
    """The same for the inverse search: each row's performance, point and gradient."""

    def of_row(item: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array]:
        row, beta, u, value = item
        u = jax.lax.stop_gradient(u)
        # Past a valley of g the gradient at the lowest point of the sphere faces outward.
        faces_outward = beta * (u @ g.value_and_gradient(row, u)[1]) > 0
        beta = jnp.where(faces_outward, -beta, beta)
        value = with_derivative(value, ((g, row), beta, u), _performance_rule)
        u = implicit_root(_lowest_conditions, u, ((g, row), beta))
        return value, u, g.value_and_gradient(row, u)[1]

    return map_in_batches(of_row, (jnp.arange(len(u)), beta, u, value), _batch(g))

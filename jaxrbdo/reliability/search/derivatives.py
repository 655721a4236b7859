"""Derivatives of MPPs and inverse MPPs, from their optimality conditions.

A value (beta, or g at the inverse point) is stationary in u, so its first derivative holds u fixed and
needs no Hessian. That formula is evaluated at the *implicitly differentiable* point, which makes the
higher derivatives right as well.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ...model.limit_states import LimitStates
from ...numerics.backend import Array
from ...numerics.batching import map_in_batches
from ...numerics.implicit import Tangent, implicit_root, with_derivative
from ...numerics.special import norm, unit

Row = tuple[LimitStates, Array]


def _of_row(function: Callable[[Array, Array], Any], row: Array, u: Array) -> Any:
    """`function(row, u)` for use in a derivative rule, as a batch of one.

    Batching a `lax.switch` after it was differentiated puts `stop_gradient` on its tangents, which reverse
    mode cannot transpose. So it is batched first.
    """
    return jax.tree.map(lambda leaf: leaf[0], jax.vmap(function)(row[None], u[None]))


def _mpp_conditions(unknowns: Array, parameters: Row) -> Array:
    """Zero at an MPP: u = -beta grad g / |grad g|, and g = 0. The unknowns are u and then beta."""
    g, row = parameters
    u = unknowns[:-1]
    beta = unknowns[-1]
    value, gradient = _of_row(g.value_and_gradient, row, u)
    return jnp.append(u + beta * unit(gradient), value / norm(gradient))


def _beta_rule(beta: Array, parameters: tuple[Row, Array], change_in: Tangent) -> Array:
    """d beta = dg / |grad g|, where dg is the change in g at the fixed MPP."""
    (g, row), unknowns = parameters
    u = implicit_root(_mpp_conditions, unknowns, (g, row))[:-1]

    def g_at_mpp(moved: tuple[Row, Array]) -> Array:
        (moved_g, _), _ = moved
        return _of_row(moved_g.value, row, u)

    return change_in(g_at_mpp) / norm(g.value_and_gradient(row, u)[1])


def _batch(g: LimitStates) -> int:
    """How many points to differentiate at once, each with its Hessian."""
    return max(1, g.batch // (g.dimension + 1))


@jax.jit
def differentiable_mpps(g: LimitStates, u: Array, beta: Array, rows: Array = None) -> tuple[Array, Array, Array]:
    """Beta, the MPP and the gradient there, as functions of everything in `g`.

    Point k belongs to row `rows[k]`; by default, to row k.
    """

    def of_row(item: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        row, u, beta = item
        unknowns = jax.lax.stop_gradient(jnp.append(u, beta))
        u = implicit_root(_mpp_conditions, unknowns, (g, row))[:-1]
        return with_derivative(beta, ((g, row), unknowns), _beta_rule), u, g.value_and_gradient(row, u)[1]

    return map_in_batches(of_row, (jnp.arange(len(u)) if rows is None else rows, u, beta), _batch(g))


def _inverse_mpp_conditions(u: Array, parameters: tuple[Row, Array]) -> Array:
    """Zero at an inverse MPP: u = -beta grad g / |grad g|."""
    (g, row), beta = parameters
    return u + beta * unit(_of_row(g.value_and_gradient, row, u)[1])


def _performance_rule(value: Array, parameters: tuple[Row, Array, Array], change_in: Tangent) -> Array:
    """The change in the performance measure: dg - |grad g| d beta, at the fixed inverse MPP."""
    (g, row), beta, u = parameters
    u = implicit_root(_inverse_mpp_conditions, u, ((g, row), beta))
    slope = norm(g.value_and_gradient(row, u)[1])

    def lagrangian(moved: tuple[Row, Array, Array]) -> Array:
        (moved_g, _), moved_beta, _ = moved
        return _of_row(moved_g.value, row, u) - slope * moved_beta

    return change_in(lagrangian)


@jax.jit
def differentiable_inverse_mpps(
    g: LimitStates, beta: Array, u: Array, value: Array, rows: Array = None
) -> tuple[Array, Array, Array]:
    """The performance measure, the inverse MPP and the gradient there, as functions of `g` and `beta`."""

    def of_row(item: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array]:
        row, beta, u, value = item
        u = jax.lax.stop_gradient(u)
        # Past a valley of g the gradient at the lowest point of the sphere faces outward.
        faces_outward = beta * (u @ g.value_and_gradient(row, u)[1]) > 0
        beta = jnp.where(faces_outward, -beta, beta)
        value = with_derivative(value, ((g, row), beta, u), _performance_rule)
        u = implicit_root(_inverse_mpp_conditions, u, ((g, row), beta))
        return value, u, g.value_and_gradient(row, u)[1]

    return map_in_batches(of_row, (jnp.arange(len(u)) if rows is None else rows, beta, u, value), _batch(g))

"""An optimum's active set and multipliers, and its derivatives from the KKT conditions."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ...model.model import Model
from ...numerics.backend import Array, backend, host_or_jit, pytree
from ...numerics.implicit import Tangent, nan_derivative_where, with_derivative
from ...numerics.special import norm, unit
from .probabilistic_constraints import ProbabilisticConstraints

MOST_UNKNOWNS = 4000  # of the dense system for the design's derivative


@pytree
class Stationary:
    """The functions are the held margins, then the problem's constraints, then its equalities."""

    design: Array
    held: ProbabilisticConstraints
    prices: Array  # of each function, in the objective's units
    is_active: Array
    at_lower: Array
    at_upper: Array
    is_dependent: Array  # the multipliers are not unique, so the cost has a kink
    is_degenerate: Array  # that, or the design has a kink or is not unique

    def multipliers(self, rows: int) -> Array:
        """For each row, the cost of one more unit of its target."""
        held = self.held
        each, is_own = self.prices[: len(held.rows)] * held.per_beta, held.rows[:, None] == np.arange(rows)
        return backend(each, is_own).where(is_own, each[:, None], 0.0).sum(axis=0)  # a NaN stays in its row

    def on_kink(self) -> "Stationary":
        """The derivatives of one branch are not those of an optimum that several hold in place."""
        return dataclasses.replace(self, is_dependent=np.True_, is_degenerate=np.True_)

    def pruned(self) -> "Stationary":
        """Without the margins that do not bind. Out of a trace only."""
        if not (count := len(self.held.rows)):
            return self
        kept = np.flatnonzero(self.is_active[:count] | (np.arange(count) == self.is_active[:count].argmax()))
        index = np.concatenate([kept, np.arange(count, len(self.prices))])
        held = jax.tree.map(lambda leaf: leaf if leaf is getattr(self.held, "key", None) else leaf[kept], self.held)
        return dataclasses.replace(self, held=held, prices=self.prices[index], is_active=self.is_active[index])


@host_or_jit
def stationary_at(
    d: Array,
    held: ProbabilisticConstraints,
    jacobian: Array,
    slack: Array,
    prices: Array,
    bounds: tuple[Array, Array],
    scales: Array,
    tolerance: Array,
) -> Stationary:
    """`jacobian` has the objective's row and then the functions'. An equality's `slack` is minus infinity."""
    xp, count = backend(d, held, jacobian, prices), len(slack)
    jacobian = xp.nan_to_num(jacobian) * scales
    gradient, sizes, normals = jacobian[0], norm(jacobian[1:]), unit(jacobian[1:])
    at_lower, at_upper = d - bounds[0] < tolerance * scales, bounds[1] - d < tolerance * scales
    is_free, is_priced = ~at_lower & ~at_upper, abs(prices) * sizes > 10 * tolerance * norm(gradient)
    touches = (slack < tolerance * sizes) | is_priced

    # Mirror images of a design point, and points held twice, are one constraint.
    owner = xp.concatenate([held.rows, -1 - np.arange(count - len(held.rows))])
    is_twin = (owner[:, None] == owner) & (normals @ normals.T > 1 - 1e-5) & touches | np.eye(count, dtype=bool)
    is_first = is_twin & (xp.cumsum(is_twin, axis=1) == 1)
    prices = xp.where(sizes > 0, (prices * sizes * touches) @ is_first / sizes, 0.0)
    touches &= xp.diagonal(is_first)
    is_active = (abs(prices) * sizes > 10 * tolerance * norm(gradient)) | (slack == -np.inf)

    reduced = normals * is_free * touches[:, None]
    is_dependent = (xp.linalg.eigvalsh(reduced @ reduced.T + xp.diag(1.0 * ~touches)) < 1e-10).any()
    pull = abs(gradient) + abs(prices * sizes * is_active) @ abs(normals)
    is_idle = (pull == 0) & (bounds[0] < bounds[1]) & (norm(gradient) > 0) & (is_active.sum() < len(d))
    is_degenerate = is_dependent | (touches & ~is_active).any() | is_idle.any()
    return Stationary(d, held, prices * is_active, is_active, at_lower, at_upper, is_dependent, is_degenerate)


@pytree
class Parameters:
    """Everything numeric that an optimum depends on."""

    model: Model
    beta: Array
    lower: Array
    upper: Array


Given = tuple[Parameters, Stationary]


def _unknowns(vector: Array, at: Stationary) -> tuple[Array, Array, Array]:
    d, prices, inner = jnp.split(vector, np.cumsum([len(at.design), len(at.prices)]))
    return d, prices, inner.reshape(at.held.inner.shape)


def _on_bounds(d: Array, p: Parameters, at: Stationary) -> Array:
    """A variable on a bound moves with it."""
    bound = jnp.nan_to_num(jnp.where(at.at_lower, p.lower, p.upper), posinf=0.0, neginf=0.0)
    return jnp.where(at.at_lower | at.at_upper, at.design + (bound - jax.lax.stop_gradient(bound)), d)


def _lagrangian(d: Array, prices: Array, inner: Array, given: Given) -> tuple[Array, Array]:
    (p, at), d = given, _on_bounds(d, *given)
    goals = p.model.objective_and_constraints(d)
    functions = jnp.where(at.is_active, jnp.concatenate([at.held.margins(p.model, d, p.beta, inner), goals[1:]]), 0.0)
    return goals[0] - prices @ functions, functions


def _conditions(vector: Array, given: Given) -> Array:
    (p, at), (d, prices, inner) = given, _unknowns(vector, given[1])
    slope, functions = jax.grad(_lagrangian, has_aux=True)(d, prices, inner, given)
    own = at.held.conditions(p.model, _on_bounds(d, *given), p.beta, inner)
    parts = (
        jnp.where(at.at_lower | at.at_upper, d - _on_bounds(d, *given), slope),
        jnp.where(at.is_active, functions, prices),
        jnp.where(at.is_active[: len(own), None], own, inner).ravel(),
    )
    return jnp.concatenate(parts)


def _root_rule(vector: Array, given: Given, change_in: Tangent) -> Array:
    jacobian = jax.jacfwd(_conditions)(vector, given)
    by_row = jax.lax.stop_gradient(abs(jacobian).max(axis=1))
    balanced = jax.lax.stop_gradient(jacobian / by_row[:, None])
    sizes = jnp.linalg.svd(jnp.nan_to_num(balanced / abs(balanced).max(axis=0)), compute_uv=False)
    factor = jnp.where(sizes[-1] > 1e-11 * sizes[0], -1.0, np.nan)  # a flat valley has no one optimum
    return factor * jnp.linalg.solve(jacobian / by_row[:, None], change_in(lambda g: _conditions(vector, g)) / by_row)


def _root(given: Given) -> Array:
    at = given[1]
    vector = jnp.concatenate([at.design, at.prices, at.held.inner.ravel()])
    if len(vector) > MOST_UNKNOWNS:
        return with_derivative(vector, given, lambda v, _, change_in: np.nan * v * _cost_change(v, given[1], change_in))
    return nan_derivative_where(at.is_degenerate, with_derivative(vector, given, _root_rule))


def _cost_change(vector: Array, at: Stationary, change_in: Tangent) -> Array:
    return change_in(lambda given: _lagrangian(*_unknowns(vector, at), given)[0])


def _cost_rule(_: Array, given: Given, change_in: Tangent) -> Array:
    """The envelope theorem, at the implicitly differentiable point, so that second derivatives are right too."""
    return _cost_change(nan_derivative_where(given[1].held.lacks_curvature, _root(given)), given[1], change_in)


@jax.jit
def differentiable_optimum(p: Parameters, at: Stationary) -> tuple[Array, Array]:
    """The cost and the design, as functions of the parameters. A derivative that does not exist is NaN."""
    cost = with_derivative(p.model.objective_and_constraints(at.design)[0], (p, at), _cost_rule)
    # Samples give no curvature, which only a design that its constraints fix can do without.
    lacks_curvature = at.held.lacks_curvature & (at.is_active.sum() < (~at.at_lower & ~at.at_upper).sum())
    return nan_derivative_where(at.is_dependent, cost), nan_derivative_where(
        lacks_curvature, _root((p, at))[: len(at.design)]
    )

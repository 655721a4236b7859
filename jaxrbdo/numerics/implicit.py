"""Derivatives of an answer from the equation that defines it, never from the iterations that found it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .backend import Array, is_traced

Tangent = Callable[[Callable[[Any], Any]], Any]


def of_some_leaves(function: Callable[[Any], Any], tree: Any, chosen: list[int]) -> Callable[[list[Array]], Any]:
    """`function(tree)`, as a function of the chosen leaves."""
    leaves, structure = jax.tree.flatten(tree)

    def of_chosen(values: list[Array]) -> Any:
        replaced = dict(zip(chosen, values, strict=True))
        return function(jax.tree.unflatten(structure, [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return of_chosen


def with_derivative(value: Any, parameters: Any, rule: Callable[[Any, Any, Tangent], Any]) -> Any:
    """`value`, which was computed from `parameters` out of autodiff's sight, with a derivative.

    `rule(value, parameters, change_in)` returns the change in the value, where `change_in(f)` is the change
    in `f(parameters)`. The rule is differentiated in turn, so higher derivatives are right too. It must
    take every traced number from its arguments, not from a closure.
    """

    @jax.custom_jvp
    def attach(value: Any, parameters: Any) -> Any:
        return value

    def jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        value = attach(*primals)
        parameters = primals[1]
        leaves = jax.tree.leaves(parameters)
        changes = jax.tree.leaves(tangents[1])
        # Leaves at rest stay out of it: some have no derivative, and zero times an infinite one is NaN.
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def change_in(function: Callable[[Any], Any]) -> Any:
            of_moving = of_some_leaves(function, parameters, moving)
            return jax.jvp(of_moving, ([leaves[i] for i in moving],), ([changes[i] for i in moving],))[1]

        return value, rule(value, parameters, change_in)

    attach.defjvp(jvp, symbolic_zeros=True)
    return attach(jax.lax.stop_gradient(value), parameters)


def moving_leaves(parameters: Any, change_in: Tangent) -> tuple[list[int], list[Array]]:
    """Inside a rule: the positions of the leaves that are being differentiated in, and their changes."""
    leaves = jax.tree.leaves(parameters)
    moving: list[int] = []

    def those_that_move(now: Any) -> list[Array]:
        # Leaves at rest come back as the very same objects.
        moving.extend(i for i, leaf in enumerate(jax.tree.leaves(now)) if leaf is not leaves[i])
        return [jax.tree.leaves(now)[i] for i in moving]

    return moving, change_in(those_that_move)


def implicit_root(residual: Callable[[Array, Any], Array], root: Array, parameters: Any) -> Array:
    """`root`, a vector at which `residual(root, parameters)` is zero, as a function of the parameters."""

    def rule(root: Array, parameters: Any, change_in: Tangent) -> Array:
        jacobian = jax.jacfwd(residual)(root, parameters)
        return -jnp.linalg.solve(jacobian, change_in(lambda p: residual(root, p)))

    return with_derivative(root, parameters, rule)


def nan_derivative_where(is_unsound: Array, value: Array) -> Array:
    """`value`, with a NaN derivative where the mask, which runs along its leading axes, holds."""
    factor = jnp.where(is_unsound, jnp.nan, 1.0)

    def rule(_: Array, parameters: tuple[Array, Array], change_in: Tangent) -> Array:
        _, factor = parameters
        change = change_in(lambda value_and_factor: value_and_factor[0])
        return (change.T * factor.T).T

    return with_derivative(value, (value, factor), rule)


def tied_to(tree: Any) -> Array:
    """A zero that depends on every traced number of the tree. Times NaN, it leaves no derivative at a silent zero."""
    leaves = [x for x in jax.tree.leaves(tree) if is_traced(x) and jnp.issubdtype(x.dtype, jnp.floating)]
    return sum((jnp.where(jnp.isfinite(x), x - jax.lax.stop_gradient(x), 0.0).sum() for x in leaves), jnp.zeros(()))


def increasing_root(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The zero of an elementwise increasing function between `low` and `high`; NaN where there is none.

    Bisection finds it, and carries no derivative. The two Newton steps that follow polish it, and make
    its first three derivatives in anything that `function` closes over those of the true root.
    """

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        below, above = bracket
        middle = (below + above) / 2
        past = function(middle) > 0
        return jnp.where(past, below, middle), jnp.where(past, middle, above)

    below, above = jax.lax.fori_loop(0, 40, halve, jax.lax.stop_gradient((low, high)))
    x = (below + above) / 2
    for _ in range(2):
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        x -= value / slope
    return jnp.where((x >= low) & (x <= high), x, jnp.nan)

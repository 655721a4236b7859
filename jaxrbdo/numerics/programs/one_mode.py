"""Derivatives of any order, in both modes, of a function that has only one mode: through its whole Jacobian.

A `lax.while_loop` has only forward derivatives. A `custom_vjp`, such as diffrax's default adjoint, has only reverse
ones, and only of the first order: its rule need not be differentiable. Its higher derivatives are central
differences of the exact Jacobian.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ..backend import Array, batched_like
from ..batching import map_in_batches
from ..implicit import Tangent, moving_leaves, of_some_leaves, with_derivative

_STEP = 1e-4  # of a spread. The error is about its square, and a nested difference keeps half the digits
_DIFFERENCES_AT_ONCE = 16

Function = Callable[[Any], Any]
# From a function, the positions of the leaves that move, the inputs and their sizes, to its Jacobian in each leaf.
Jacobian = Callable[[Function, list[int], Any, list[Array]], Any]


def from_forward_mode(function: Function, inputs: Any) -> Any:
    """`function(inputs)` with derivatives in both modes, where it has only forward ones."""
    return _through_jacobian(function, inputs, [], functools.partial(_by_autodiff, jax.jacfwd), None)


def from_reverse_mode(function: Function, inputs: Any, sizes: list[Array]) -> Any:
    """`function(inputs)` with derivatives in both modes, where it has only reverse ones.

    `sizes` has a typical change of each leaf of the inputs, or NaN to go by the leaf's own magnitude.
    """
    return _through_jacobian(function, inputs, sizes, functools.partial(_by_autodiff, jax.jacrev), _by_differences)


def _through_jacobian(
    function: Function, inputs: Any, sizes: list[Array], first: Jacobian, higher: Jacobian | None
) -> Any:
    def rule(value: Any, parameters: tuple[Any, list[Array]], change_in: Tangent) -> Any:
        moving, changes = moving_leaves(parameters, change_in)

        def jacobian(inputs_and_sizes: tuple[Any, list[Array]]) -> Any:
            return first(function, moving, *inputs_and_sizes)

        def change_of(_: Array, by_leaf: list[Array]) -> Array:
            return sum(jnp.tensordot(j, c, jnp.ndim(c)) for j, c in zip(by_leaf, changes, strict=True))

        # The sizes ride along with the inputs, so they need entries of their own, which are never used.
        jacobians = _through_jacobian(jacobian, parameters, parameters[1] * 2, higher or first, higher)
        return jax.tree.map(change_of, value, jacobians)

    constant, sizes = jax.lax.stop_gradient((inputs, sizes))
    # Under `vmap`, JAX mishandles a custom rule whose change is batched where its value is not.
    return with_derivative(batched_like(constant, function(constant)), (inputs, sizes), rule)


def _by_autodiff(jacobian_of: Callable[..., Any], function: Function, moving: list[int], inputs: Any, _: Any) -> Any:
    leaves = jax.tree.leaves(inputs)
    return jacobian_of(of_some_leaves(function, inputs, moving))([leaves[i] for i in moving])


def _by_differences(function: Function, moving: list[int], inputs: Any, sizes: list[Array]) -> Any:
    leaves = jax.tree.leaves(inputs)
    of_moving = of_some_leaves(function, inputs, moving)
    x, as_leaves = ravel_pytree([leaves[i] for i in moving])
    size = ravel_pytree([jnp.broadcast_to(sizes[i], jnp.shape(leaves[i])) for i in moving])[0]
    size = jnp.where(size > 0, size, abs(x))
    step = _STEP * jnp.where(size > 0, size, 1.0)
    step = (x + step) - x  # one that the numbers can hold exactly

    def shifted(k: Array) -> Any:
        sign = jnp.where(k < len(x), 1.0, -1.0)
        return of_moving(as_leaves(x + sign * step * (jnp.arange(len(x)) == k % len(x))))

    def by_leaf(values: Array) -> list[Array]:
        up, down = jnp.split(jnp.moveaxis(values, 0, -1), 2, axis=-1)
        shapes = [jnp.shape(leaves[i]) for i in moving]
        parts = jax.lax.split((up - down) / (2 * step), [math.prod(shape) for shape in shapes], axis=up.ndim - 1)
        return [part.reshape(up.shape[:-1] + shape) for part, shape in zip(parts, shapes, strict=True)]

    return jax.tree.map(by_leaf, map_in_batches(shifted, jnp.arange(2 * len(x)), _DIFFERENCES_AT_ONCE))

"""A family's quantile at Phi(z), inverted: the normal score of a value, and the density there.

`x` has an entry for each variable, as in `Distribution._from_normal`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...numerics.backend import Array
from ...numerics.implicit import Tangent, with_derivative
from ...numerics.special import ndtr, normal_density, traced_ndtri

REACH = 37.0  # in z: beyond it a probability leaves the range of float64
_HALVINGS = 60
_BEFORE_JUMP = 1e-12  # in z: at the very probability of a jump the quantile is the lower value, however it rounds


class Inverse(NamedTuple):
    z: Array  # the greatest score whose quantile does not exceed x, within the reach
    below: Array  # P(X <= x)
    above: Array  # P(X > x)
    slope: Array  # dx/dz; 1 where there is no density
    has_density: Array  # x is neither an atom, nor in a gap, nor outside the support


def score_of(below: Array, above: Array, least: float = 1e-300) -> Array:
    """Phi^-1(below), from the lesser of two tails that add up to one, which keeps its digits."""
    is_lower = below < above
    z = traced_ndtri(jnp.maximum(jnp.where(is_lower, below, above), least))
    return jnp.where(is_lower, z, -z)


def inverse(family: Any, x: Array, native: tuple[Array, ...], reach: float = REACH) -> Inverse:
    """By bisection, with the derivatives of the equation quantile(z) = x."""

    def with_slope(z: Array, native: tuple[Array, ...]) -> tuple[Array, Array]:
        return jax.jvp(lambda z: family._from_normal(z, *native), (z,), (jnp.ones_like(z),))

    fixed_x, fixed_native = jax.lax.stop_gradient((x, native))

    def halve(k: Array, z: Array) -> Array:
        trial = z + reach * 0.5**k
        return jnp.where(family._from_normal(trial, *fixed_native) <= fixed_x, trial, z)

    root = jax.lax.fori_loop(0, _HALVINGS, halve, jnp.full_like(fixed_x, -reach))
    value, slope = with_slope(root, fixed_native)
    has_density = (slope > 0) & (abs(value - fixed_x) <= 1e-9 * slope + 1e-14 * abs(value) + 1e-290)

    def rule(z: Array, parameters: tuple, change_in: Tangent) -> Array:
        _, native, has_density = parameters
        change = change_in(lambda moved: moved[0] - family._from_normal(z, *moved[1]))
        return change * has_density / jnp.where(has_density, with_slope(z, native)[1], 1.0)

    z = with_derivative(root, (x, native, has_density), rule)
    below = jnp.where(root > -reach, ndtr(z), 0.0)
    above = jnp.where(root < reach - 1e-9, ndtr(-z), 0.0)
    return Inverse(z, below, above, jnp.where(has_density, with_slope(z, native)[1], 1.0), has_density)


@functools.partial(jax.jit, static_argnums=0)
def cdf_and_density(family: Any, x: Array, native: tuple[Array, ...]) -> tuple[Array, Array]:
    """At points of shape (points, variables). Both are NaN where x or a parameter is."""
    found = jax.vmap(lambda x: inverse(family, x, native))(x)
    density = jnp.where(found.has_density, normal_density(found.z) / found.slope, 0.0)
    is_nan = jnp.isnan(x) | jnp.isnan(native[0].reshape(x.shape[1], -1)[None, :, 0])
    return jnp.where(is_nan, jnp.nan, found.below), jnp.where(is_nan, jnp.nan, density)


@functools.partial(jax.jit, static_argnums=0)
def quantiles(family: Any, p: Array, native: tuple[Array, ...]) -> Array:
    """At probabilities of shape (points, variables)."""
    z = traced_ndtri(p) - _BEFORE_JUMP * family._has_jumps
    return jax.vmap(lambda z: family._from_normal(z, *native))(z)

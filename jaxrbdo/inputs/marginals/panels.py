"""Piecewise polynomials in z: tables that stand in for quantile functions too slow to run for each sample."""

import jax
import jax.numpy as jnp
import numpy as np

from ...numerics.backend import Array

DEGREE = 9
POINTS = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)  # Chebyshev's, with both ends: neighbours meet exactly
_TO_POWERS = np.linalg.inv(np.vander(POINTS, increasing=True)).T
_END_SLOPES = np.array([[k * end ** (k - 1) for k in range(DEGREE + 1)] for end in (-1.0, 1.0)])


def points_in(left: np.ndarray, right: np.ndarray, points: np.ndarray = POINTS) -> np.ndarray:
    """The points of (-1, 1) mapped into each panel, of shape (panels, points)."""
    return left[:, None] + (right - left)[:, None] * (points + 1) / 2


def fit(values: Array) -> Array:
    """From values at `POINTS` along the last axis to coefficients, lowest power first."""
    first = values[..., :1]  # taken out, so that rounding is relative to the change across the panel
    coefficients = (values - first) @ _TO_POWERS
    return coefficients + first * np.eye(1, DEGREE + 1).reshape((1,) * (values.ndim - 1) + (-1,))


def interpolate(z: Array, knots: Array, coefficients: Array) -> Array:
    """Each variable's table at its own z, continued in a straight line beyond the ends.

    The shapes are (variables,), (variables, panels + 1) and (variables, panels, DEGREE + 1).
    A table with panels to spare repeats its first knot and coefficients.
    """
    return jax.vmap(_interpolate_one)(z, knots, coefficients)


def _interpolate_one(z: Array, knots: Array, coefficients: Array) -> Array:
    panel = jnp.sum(z >= knots[1:-1], dtype=np.int32)
    panel = jnp.maximum(panel, jnp.sum(knots[1:] == knots[0], dtype=np.int32))
    left, right = jax.lax.dynamic_slice_in_dim(knots, panel, 2, allow_negative_indices=False)
    powers = jax.lax.dynamic_index_in_dim(coefficients, panel, keepdims=False, allow_negative_indices=False)
    s = 2 * (z - left) / (right - left) - 1
    inside = jnp.where(jnp.abs(s) > 1, jnp.sign(s), s)
    value: Array = 0.0
    for power in reversed(jnp.unstack(powers)):
        value = value * inside + power
    return value + (s - inside) * jnp.where(s > 0, powers @ _END_SLOPES[1], powers @ _END_SLOPES[0])

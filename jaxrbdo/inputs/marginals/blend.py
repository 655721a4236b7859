"""The quantile of a mixture of continuous families, from a table of its CDF that is made once for each design.

The knots are the quantiles of all components, so they are dense wherever one has probability, however small its weight.
Between them x(z) is Hermite's cubic, with its slopes limited so that it rises (Fritsch and Carlson 1980).
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...numerics.backend import Array
from .composite import count_below, entry_at, pooled_moments, stored_moments, zero_without_derivative
from .distribution import Family, Native
from .inversion import inverse, score_of

REACH = 20.0  # of each component, in z: further out the derivatives of the table would overflow
LEAST_TAIL = 1e-80
_END = 18.5  # of the table, in z: just inside that tail
_TAIL = np.arange(8.25, REACH - 0.2, 0.25)
_SCORES = np.concatenate([-_TAIL[::-1], np.arange(-8, 8.01, 1 / 16), _TAIL])
_OFFSET = 0.0381966  # between the components' scores, so that no two put a knot on the same median


class Blend(Family):
    """The family of such tables. `rates` are dz/dx at the knots."""

    _is_mixed = True

    @staticmethod
    def _from_normal(z: Array, zero: Array, moments: Array, scores: Array, knots: Array, rates: Array) -> Array:
        z = jnp.clip(z, -_END, _END)
        cell = count_below(z, scores[:, 1:-1])
        z0, x0, rate0 = (entry_at(cell, table) for table in (scores, knots, rates))
        z1, x1, rate1 = (entry_at(cell + 1, table) for table in (scores, knots, rates))
        width = jnp.where(z1 > z0, z1 - z0, 1.0)
        rise = x1 - x0
        left, right = (1 / jnp.maximum(rate * rise / width, 1 / 3) for rate in (rate0, rate1))  # over the chord's slope
        t = (z - z0) / width
        return x0 + rise * t * (left + t * (3 - 2 * left - right + t * (left + right - 2))) + zero

    @staticmethod
    def _moments(zero: Array, moments: Array, *_: Array) -> tuple[Array, Array]:
        return stored_moments(moments)


class BlendWithGaps(Blend):
    _has_jumps = True


def _knots_of(family: Any, native: Native, number: int) -> Array:
    """Quantiles of one component, with a knot just beyond each end: the density may jump there."""
    scores = np.concatenate([[-REACH, REACH, -1, 1], _SCORES + number * _OFFSET % (1 / 16)])
    x = jax.vmap(lambda z: family._from_normal(jnp.full(len(native[0]), z), *native))(scores)
    lowest, highest, low, high = x[:4]
    beyond = [end + side * (1e-9 * (high - low) + 1e-13 * abs(end)) for end, side in ((lowest, -1), (highest, 1))]
    return jnp.concatenate([jnp.stack([lowest, highest, *beyond]), x[4:]])


@functools.partial(jax.jit, static_argnums=0)
def native_of_blend(families: tuple[Any, ...], natives: tuple[Native, ...], weights: Array) -> Native:
    """The native parameters of `Blend`. The weights, of shape (variables, components), add up to one."""
    components = list(zip(families, natives, strict=True))
    means, stds = zip(*(family._moments(*native) for family, native in components), strict=True)
    moments = pooled_moments(weights, jnp.column_stack(means), jnp.column_stack(stds))
    zero = zero_without_derivative(weights)
    weights = jax.lax.stop_gradient(weights)

    def at_knot(x: Array) -> tuple[Array, Array]:
        each = [inverse(family, x, native, REACH) for family, native in components]
        found = jax.tree.map(lambda *parts: jnp.column_stack(parts), *each)
        z = score_of((weights * found.below).sum(axis=1), (weights * found.above).sum(axis=1), LEAST_TAIL)
        log_rates = (z[:, None] ** 2 - found.z**2) / 2 - jnp.log(found.slope)
        return z, (weights * found.has_density * jnp.exp(jnp.minimum(log_rates, 300.0))).sum(axis=1)

    knots = jnp.sort(jnp.concatenate([_knots_of(*component, k) for k, component in enumerate(components)]), axis=0)
    scores, rates = jax.vmap(at_knot)(knots)
    return zero, moments, scores.T, knots.T, rates.T

"""Weighted standard normal samples inside a polyhedron, n_i . u >= beta_i for every i, however far out it lies.

This is Genz's (1992) conditioning: the normals are orthogonalised one by one, and each new coordinate is drawn
from the interval that the earlier ones leave. As in Botev (2017) the draws are tilted, here by the multipliers of
the polyhedron's nearest point, which keeps the weights even in the tail. The mean weight is the probability.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ...numerics.backend import Array, backend, is_traced, stop_gradient, take
from ...numerics.special import dot, ndtr, ndtri, traced_ndtri

FAR = 36.0  # Phi(-z) leaves the range of float64 soon after
DEPENDENT = 1e-10  # a normal whose squared distance from a span is less lies in it
_MOST_TILT = 15.0
_ASCENT_STEPS = 300
_LEAST_MASS = 1e-290  # of an interval that is not empty


def fold(step: Callable[[Any, Any], Any], state: Any, items: Any, *, traced: bool) -> Any:
    """`state = step(state, item)` along the first axis of the items."""
    if traced:
        return jax.lax.scan(lambda state, item: (step(state, item), None), state, items)[0]
    for index in range(len(jax.tree.leaves(items)[0])):
        state = step(state, take(items, index))
    return state


def quantile(p: Array) -> Array:
    """The inverse of Phi, whose derivative compiles quickly."""
    return traced_ndtri(p) if is_traced(p) else ndtri(p)


class _Ascent(NamedTuple):
    multipliers: Array
    ahead: Array  # where the momentum carries them, and the next gradient is taken


def nearest_point_multipliers(beta: Array, normals: Array) -> Array:
    """The Lagrange multipliers of the nearest point of each polyhedron of a batch, by accelerated ascent of the dual.

    They only steer the sampling, so rough ones cost accuracy but bring no bias.
    """
    xp = backend(beta, normals)
    beta, normals = stop_gradient((beta, normals))
    if beta.shape[1] == 1:
        return xp.maximum(beta, 0.0)
    correlation = normals @ normals.mT
    step_size = 1 / xp.maximum(abs(correlation).sum(axis=-1), 1.0)

    def ascend(state: _Ascent, momentum: Array) -> _Ascent:
        gradient = beta - dot(correlation, state.ahead[:, None])
        multipliers = xp.maximum(state.ahead + step_size * gradient, 0.0)
        return _Ascent(multipliers, ahead=multipliers + momentum * (multipliers - state.multipliers))

    steps = np.arange(_ASCENT_STEPS)
    zeros = xp.zeros(beta.shape)
    return fold(ascend, _Ascent(zeros, zeros), steps / (steps + 5), traced=is_traced(beta, normals)).multipliers


def _between(low: Array, high: Array, uniform: Array) -> tuple[Array, Array]:
    """Standard normal quantiles within an interval, and the log of its probability."""
    xp = backend(low, high, uniform)
    low = xp.clip(low, -FAR - 1, FAR + 1)
    high = xp.clip(high, -FAR - 1, FAR + 1)
    mirrored = low + high > 0  # only the lower tail keeps its digits
    below = ndtr(xp.where(mirrored, -high, low))
    mass = ndtr(xp.where(mirrored, -low, high)) - below
    is_empty = mass < _LEAST_MASS
    level = xp.where(is_empty, 0.5, below + xp.where(mirrored, 1 - uniform, uniform) * mass)
    z = quantile(xp.minimum(level, 1 - 1e-16))
    return xp.where(mirrored, -z, z), xp.where(is_empty, -np.inf, xp.log(xp.where(is_empty, 1.0, mass)))


class _Conditioned(NamedTuple):
    """The samples, once some of their coordinates are drawn."""

    normals: Array  # what is left of each, outside the span of the axes so far
    beta: Array  # what each sample still lacks of each, of shape (planes, samples)
    u: Array
    log_weight: Array


def sample_inside(beta: Array, normals: Array, multipliers: Array, uniforms: Array, u: Array) -> tuple[Array, Array]:
    """Move the standard normal columns of `u` inside, and give their weights.

    `multipliers` are those of the nearest point, and `uniforms` has a row for each dimension that the normals
    can span. A zero normal sets no bound.
    """
    xp = backend(beta, normals, uniforms, u)

    def draw_a_coordinate(state: _Conditioned, uniform: Array) -> _Conditioned:
        # The next axis is along a normal that is left. Those of the planes through the nearest point come first.
        is_left = dot(state.normals, state.normals) > DEPENDENT
        priority = xp.where(is_left, xp.where(multipliers > 0, 2, 1), 0)
        pivot = state.normals[xp.argmax(priority)]
        length = xp.sqrt(xp.where(is_left.any(), dot(pivot, pivot), 1.0))
        axis = xp.where(is_left.any(), pivot / length, 0.0)
        slope = state.normals @ axis
        normals = state.normals - slope[:, None] * axis

        # A plane whose normal is now used up bounds this coordinate. The others tilt it.
        is_still_left = dot(normals, normals) > DEPENDENT
        is_bound = is_left & ~is_still_left
        limits = state.beta / xp.where(is_bound, slope, 1.0)[:, None]
        low = xp.where((is_bound & (slope > 0))[:, None], limits, -np.inf).max(axis=0)
        high = xp.where((is_bound & (slope < 0))[:, None], limits, np.inf).min(axis=0)
        tilt = xp.clip(dot(multipliers * is_still_left, slope), -_MOST_TILT, _MOST_TILT)

        offset, log_mass = _between(low - tilt, high - tilt, uniform)
        coordinate = tilt + offset
        return _Conditioned(
            normals=normals,
            beta=state.beta - slope[:, None] * coordinate,
            u=state.u + axis[:, None] * (coordinate - axis @ state.u),
            log_weight=state.log_weight + log_mass + tilt * (tilt / 2 - coordinate),
        )

    zeros = xp.zeros(u.shape[1])
    start = _Conditioned(normals=normals, beta=beta[:, None] + zeros, u=u, log_weight=zeros)
    end = fold(draw_a_coordinate, start, uniforms, traced=xp is not np)
    return end.u, xp.exp(end.log_weight)

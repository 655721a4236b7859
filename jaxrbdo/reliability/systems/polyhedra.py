"""Weighted standard normal samples inside a polyhedron, alpha_i . u >= beta_i for every i, however far out it lies.

This is Genz's (1992) conditioning: the normals are orthogonalised one by one, and each new coordinate is drawn
from the interval that the earlier ones leave. As in Botev (2017) the draws are tilted, here by the multipliers of
the polyhedron's nearest point, which keeps the weights even in the tail. The mean weight is the probability.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ...numerics.backend import Array, backend, is_traced, stop_gradient, take
from ...numerics.implicit import with_derivative
from ...numerics.special import dot, ndtr, ndtri, normal_density

FAR = 36.0  # Phi(-z) leaves the range of float64 soon after
DEPENDENT = 1e-10  # a normal whose squared distance from a span is less lies in it
_MOST_TILT = 15.0
_ASCENT_STEPS = 300


def fold(step: Callable[[Any, Any], Any], state: Any, items: Any, *, traced: bool) -> Any:
    """`state = step(state, item)` along the first axis of the items."""
    if traced:
        return jax.lax.scan(lambda state, item: (step(state, item), None), state, items)[0]
    for index in range(len(jax.tree.leaves(items)[0])):
        state = step(state, take(items, index))
    return state


def quantile(p: Array) -> Array:
    """`ndtri` with its derivative in closed form: that of its polynomials takes long to compile."""
    if not is_traced(p):
        return ndtri(p)
    return with_derivative(
        ndtri(stop_gradient(p)), p, lambda z, _, change_in: change_in(lambda p: p) / normal_density(z)
    )


def multipliers(beta: Array, alpha: Array) -> Array:
    """Of the nearest point of each polyhedron of a batch, by accelerated ascent of the dual.

    They only steer the sampling, so rough ones cost accuracy but bring no bias.
    """
    xp, (beta, alpha) = backend(beta, alpha), stop_gradient((beta, alpha))
    if beta.shape[1] == 1:
        return xp.maximum(beta, 0.0)
    correlation = alpha @ alpha.mT
    rate = 1 / xp.maximum(abs(correlation).sum(axis=-1), 1.0)

    def ascend(state: tuple[Array, Array], momentum: Array) -> tuple[Array, Array]:
        last, ahead = state
        new = xp.maximum(ahead + rate * (beta - dot(correlation, ahead[:, None])), 0.0)
        return new, new + momentum * (new - last)

    steps, zeros = np.arange(_ASCENT_STEPS), xp.zeros(beta.shape)
    return fold(ascend, (zeros, zeros), steps / (steps + 5), traced=is_traced(beta, alpha))[0]


def _between(low: Array, high: Array, uniform: Array) -> tuple[Array, Array]:
    """Standard normal quantiles within an interval, and the log of its probability."""
    xp = backend(low, high, uniform)
    low, high = xp.clip(low, -FAR - 1, FAR + 1), xp.clip(high, -FAR - 1, FAR + 1)
    mirrored = low + high > 0  # only the lower tail keeps its digits
    below = ndtr(xp.where(mirrored, -high, low))
    mass = ndtr(xp.where(mirrored, -low, high)) - below
    is_empty = mass < 1e-290
    level = xp.where(is_empty, 0.5, below + xp.where(mirrored, 1 - uniform, uniform) * mass)
    z = quantile(xp.minimum(level, 1 - 1e-16))
    return xp.where(mirrored, -z, z), xp.where(is_empty, -np.inf, xp.log(xp.where(is_empty, 1.0, mass)))


def sample_inside(beta: Array, alpha: Array, pull: Array, uniforms: Array, u: Array) -> tuple[Array, Array]:
    """Move the standard normal columns of `u` inside, and give their weights.

    `pull` is from `multipliers`, and `uniforms` has a row for each dimension that the normals can span.
    A zero normal sets no bound.
    """
    xp = backend(beta, alpha, uniforms, u)

    def condition(state: tuple[Array, ...], uniform: Array) -> tuple[Array, ...]:
        rest, needed, u, log_weight = state  # what is left of each normal, and of each beta
        is_open = dot(rest, rest) > DEPENDENT
        pivot = rest[xp.argmax(is_open * (1 + (pull > 0)))]  # those that hold at the nearest point come first
        axis = is_open.any() * pivot / xp.sqrt(xp.where(is_open.any(), dot(pivot, pivot), 1.0))
        slope = rest @ axis
        rest = rest - slope[:, None] * axis
        stays_open = dot(rest, rest) > DEPENDENT
        closes = is_open & ~stays_open
        tilt = xp.clip(dot(pull * stays_open, slope), -_MOST_TILT, _MOST_TILT)
        limits = needed / xp.where(closes, slope, 1.0)[:, None]
        low = xp.where((closes & (slope > 0))[:, None], limits, -np.inf).max(axis=0)
        high = xp.where((closes & (slope < 0))[:, None], limits, np.inf).min(axis=0)
        offset, log_mass = _between(low - tilt, high - tilt, uniform)
        y = tilt + offset
        log_weight = log_weight + log_mass + tilt * (tilt / 2 - y)
        return rest, needed - slope[:, None] * y, u + axis[:, None] * (y - axis @ u), log_weight

    zeros = xp.zeros(u.shape[1])
    *_, u, log_weight = fold(condition, (alpha, beta[:, None] + zeros, u, zeros), uniforms, traced=xp is not np)
    return u, xp.exp(log_weight)

"""Quantiles of the gamma and beta distributions at Phi(z), differentiable to any order in every argument.

The logarithm of a gamma variable and the logit of a beta variable have log-concave densities. So one
double-exponential rule integrates either tail, in logarithms, and Newton's method on the logarithm of a
tail converges from any start. Derivatives come from the equation that it solves.

Both are measured from their mode, and that distance is called the *offset*. Arguments have one shape.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from ...numerics.backend import Array
from . import panels

LEAST_SHAPE = 0.01  # below it the rule and the tables lose digits
LogDensity = Callable[..., tuple[Array, Array]]  # at an offset: log density (0 at the mode), and a length scale

_STEP = 0.07
_GRID = np.arange(-3.3, 7.6, _STEP)
TAIL_NODES = np.exp(_GRID - np.exp(-_GRID)) / 4  # a rule on (0, infinity), for decay over lengths from 0.1 to 10
TAIL_WEIGHTS = _STEP * TAIL_NODES * (1 + np.exp(-_GRID))

_HALF = np.concatenate([np.arange(0, 4, 0.4), [4, 5, 7, 10, 15, 24, 38.0]])
_KNOTS = np.concatenate([-_HALF[:0:-1], _HALF])
_MOST_STEPS = 60


class _Newton(NamedTuple):
    t: Array
    is_unconverged: Array
    steps: Array


def _log_gamma_density(t: Array, a: Array) -> tuple[Array, Array]:
    """The `LogDensity` of the logarithm of a gamma variable of shape a."""
    growth = jnp.expm1(jnp.minimum(t, 200.0))
    return a * (t - growth), 1 / (a * jnp.abs(growth) + jnp.sqrt(a * (1 + growth)))


def _logit_beta_density(t: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """The `LogDensity` of the logit of a Beta(a, b) variable."""
    is_mirrored = a > b  # with the smaller shape first, nothing cancels
    t = jnp.where(is_mirrored, -t, t)
    a, b = jnp.where(is_mirrored, b, a), jnp.where(is_mirrored, a, b)
    share = a / (a + b)
    capped = jnp.minimum(t, 200.0)
    growth = jnp.expm1(capped)
    total = 1 + share * growth
    slope = a * (1 - share) * growth / total
    curvature = a * (1 - share) * (1 + growth) / total**2
    return a * t - (a + b) * (jnp.log1p(share * growth) + (t - capped)), 1 / (jnp.abs(slope) + jnp.sqrt(curvature))


def _log_outer_mass(density: LogDensity, t: Array, side: Array, shapes: tuple[Array, ...]) -> Array:
    """The mass from t to infinity on that side, which must lead away from the mode."""
    height, length = density(t, *shapes)
    length = jax.lax.stop_gradient(length)

    def add(total: Array, rule: tuple[Array, Array]) -> tuple[Array, None]:
        node, weight = rule
        log_density, _ = density(t + side * length * node, *shapes)
        return total + weight * jnp.exp(log_density - height), None

    return height + jnp.log(length * jax.lax.scan(add, jnp.zeros_like(height), (TAIL_NODES, TAIL_WEIGHTS))[0])


def _log_tail(density: LogDensity, t: Array, side: Array, shapes: tuple[Array, ...]) -> tuple[Array, Array]:
    """The log of the probability on that side of t, and its slope in t. The last axis has shared shapes."""
    outward = jnp.where(t > 0, 1.0, -1.0)
    both = np.broadcast_to([-1.0, 1.0], (*t.shape[:-1], 2))  # the two halves, which add up to the whole
    starts = jnp.concatenate([0 * both, t], axis=-1)
    sides = jnp.concatenate([both, outward], axis=-1)
    masses = _log_outer_mass(density, starts, sides, shapes)
    whole = jnp.logaddexp(masses[..., :1], masses[..., 1:2])
    outer = masses[..., 2:] - whole
    tail = jnp.where(outward == side, outer, jnp.log1p(-jnp.exp(outer)))
    return tail, -side * jnp.exp(density(t, *shapes)[0] - whole - tail)


def _start(density: LogDensity, z: Array, shapes: tuple[Array, ...]) -> Array:
    """Where the density has fallen as far as the normal's at z, by bisection on the logarithm."""

    def halve(step: Array, log_distance: Array) -> Array:
        is_past = density(jnp.sign(z) * jnp.exp(log_distance), *shapes)[0] < -z * z / 2
        return log_distance + jnp.where(is_past, -16.0, 16.0) * 0.5**step

    return jnp.sign(z) * jnp.exp(jax.lax.fori_loop(0, 24, halve, jnp.zeros_like(z)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _offset(density: LogDensity, z: Array, shapes: tuple[Array, ...]) -> Array:
    """The quantile at Phi(z), as an offset. NaN where Newton's method did not end.

    z has the shape (..., points), and each of the shapes (..., 1).
    """
    side = jnp.where(z > 0, 1.0, -1.0)
    wanted = log_ndtr(-side * z, series_order=10)

    def step(state: _Newton) -> _Newton:
        tail, slope = _log_tail(density, state.t, side, shapes)
        return _Newton(state.t - (tail - wanted) / slope, jnp.abs(tail - wanted) > 1e-7, state.steps + 1)

    first = _Newton(_start(density, z, shapes), jnp.ones(z.shape, bool), 0)
    last = jax.lax.while_loop(lambda state: state.is_unconverged.any() & (state.steps < _MOST_STEPS), step, first)
    return jnp.where(last.is_unconverged, jnp.nan, last.t)


@functools.partial(jax.jit, static_argnums=0)
def _partials(density: LogDensity, t: Array, z: Array, shapes: tuple[Array, ...]) -> tuple[Array, Array]:
    """The offset's derivative in z, and those in the shapes along a new first axis."""
    side = jnp.where(z > 0, 1.0, -1.0)

    def along(direction: Array) -> tuple[Array, Array, Array]:
        tangents = tuple(jnp.full_like(shape, direction[k]) for k, shape in enumerate(shapes))
        tail, change, slope = jax.jvp(lambda *s: _log_tail(density, t, side, s), shapes, tangents, has_aux=True)
        return change, tail, slope

    changes, tail, slope = jax.vmap(along, out_axes=(0, None, None))(np.eye(len(shapes)))
    return -side * jnp.exp(-z * z / 2 - tail) / (np.sqrt(2 * np.pi) * slope), -changes / slope[None]


@_offset.defjvp
def _offset_jvp(density: LogDensity, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    t = _offset(density, *primals)
    in_z, in_shapes = _partials(density, t, *primals)
    return t, in_z * tangents[0] + sum(in_shapes[k] * tangent for k, tangent in enumerate(tangents[1]))


def beta_quantile(z: Array, a: Array, b: Array) -> Array:
    """The quantile of Beta(a, b) at Phi(z), without a table. One minus it is `beta_quantile(-z, b, a)`."""
    return jax.nn.sigmoid(jnp.log(jnp.asarray(a, float) / b) + beta_offset(z, a, b))


def beta_offset(z: Array, a: Array, b: Array) -> Array:
    """Its logit, less that of the mean."""
    z, a, b = (part[..., None] for part in jnp.broadcast_arrays(*(jnp.asarray(v, float) for v in (z, a, b))))
    return _offset(_logit_beta_density, z, (a, b))[..., 0]


def gamma_offset(z: Array, a: Array) -> Array:
    """log(X / mean) at Phi(z), for a gamma variable of shape a, without a table."""
    z, a = (part[..., None] for part in jnp.broadcast_arrays(z, jnp.asarray(a, float)))
    return _offset(_log_gamma_density, z.astype(float), (a,))[..., 0]


def _table(density: LogDensity, *shapes: Array) -> Array:
    z = panels.points_in(_KNOTS[:-1], _KNOTS[1:])
    offsets = _offset(density, jnp.broadcast_to(z.ravel(), (len(shapes[0]), z.size)), tuple(s[:, None] for s in shapes))
    return panels.fit(offsets.reshape(-1, *z.shape))


def gamma_table(a: Array) -> Array:
    """For a vector of shapes, the tables of log(X / mean)."""
    return _table(_log_gamma_density, a)


def beta_table(a: Array, b: Array) -> Array:
    """For vectors of shapes, the tables of logit(X) - logit(mean)."""
    return _table(_logit_beta_density, a, b)


def look_up(z: Array, table: Array) -> Array:
    """Each variable's offset at its own z, from its table."""
    return panels.interpolate(z, jnp.broadcast_to(_KNOTS, (len(table), len(_KNOTS))), table)

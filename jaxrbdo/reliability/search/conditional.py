"""MPPs conditional on the variables that have atoms, gaps or several modes.

No slope leads to a rare atom. So those variables are held at many normal scores, alone and a few together, and the
others follow the gradient for some steps of HL-RF or AMV. The points are rough: they only tell a sampler where to draw.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from ...inputs.marginals.vector import Marginals
from ...model.limit_states import LimitStates
from ...numerics.backend import Array
from ...numerics.batching import map_in_batches
from ...numerics.special import dot, norm, unit

_LEVELS = np.arange(0.5, 9.1, 0.5)  # of |z|, at which each variable is held by itself
_PAIR_LEVELS = (2.5, 4.0, 5.5)
_MOST_FOR_PAIRS = 20  # variables, of which every pair is held
_TOGETHER = 1024  # further starts, at which several are held at random
_INSIDE = 0.1  # in z: how far a start lies inside its atom
_STEPS = 10
_LONGEST_STEP = 3.0
_ON_BOUNDARY = 0.1  # in u
_BEYOND_SPHERE = 0.75  # an atom this far outside the sphere of an inverse search still bears on the quantile
_MOST_VARIABLES = 200
_MOST_POINTS = 256


def looks_across_jumps(g: LimitStates) -> bool:
    """Whether there are such variables, and the search below can be made."""
    count = g.joint.marginals.are_mixed.sum()
    return bool(0 < count <= _MOST_VARIABLES) and g.has_gradient and not g.cost.is_external


@functools.cache
def _scores(count: int) -> np.ndarray:
    """The scores at which `count` variables are held, with a row for each start."""
    alone = np.concatenate([_LEVELS, -_LEVELS])[:, None, None] * np.eye(count)
    scores = [np.zeros((1, count)), alone.reshape(-1, count)]
    if 1 < count <= _MOST_FOR_PAIRS:
        pairs = itertools.product(itertools.combinations(np.eye(count), 2), (1, -1), (1, -1), _PAIR_LEVELS)
        scores.append(np.array([level * (sign * a + other_sign * b) for (a, b), sign, other_sign, level in pairs]))
    if count > 1:
        rng = np.random.RandomState(0)
        how_many = rng.choice([2, 2, 3, count], (_TOGETHER, 1))
        is_held = rng.rand(_TOGETHER, count).argsort(axis=1) < how_many
        signs = np.where(rng.rand(_TOGETHER, count) < rng.choice([0, 0.5, 1], (_TOGETHER, 1)), -1, 1)
        directions = unit(is_held * signs * rng.uniform(0.3, 1, (_TOGETHER, count)))
        scores.append(directions * rng.uniform(1, _LEVELS[-1], (_TOGETHER, 1)))
    return np.concatenate(scores)


def search_cost(g: LimitStates) -> int:
    """The evaluations of one search, each with a gradient."""
    return len(_scores(int(g.joint.marginals.are_mixed.sum()))) * _STEPS if looks_across_jumps(g) else 0


def _starts_and_axes(g: LimitStates) -> tuple[Array, Array]:
    """The starts in u, and orthonormal columns that span the directions in which the held scores change."""
    (held,) = np.nonzero(g.joint.marginals.are_mixed)
    normals = jax.jacrev(lambda u: g.joint.dependence.normal_scores(u)[held])(jnp.zeros(g.dimension))
    axes = jnp.linalg.qr(normals.T)[0] if g.joint.dependence.dependent else normals.T
    marginals = g.joint.marginals.of_only(g.joint.marginals.are_mixed)
    return map_in_batches(functools.partial(_drawn_in, marginals), _scores(len(held)), g.batch) @ unit(normals), axes


def _drawn_in(marginals: Marginals, z: Array) -> Array:
    """The scores, with each that falls on an atom moved to that atom's most probable end."""
    x = marginals.from_scores(z)

    def halve(k: Array, share: Array) -> Array:
        trial = share - 0.5 ** (k + 1)
        return jnp.where(marginals.from_scores(trial * z) == x, trial, share)

    inner = abs(z) * jax.lax.fori_loop(0, 10, halve, jnp.ones_like(z))
    return jnp.sign(z) * jnp.where(inner < _INSIDE, 0.0, jnp.minimum(inner + _INSIDE, abs(z)))


def _free_gradient(g: LimitStates, row: Array, u: Array, axes: Array) -> tuple[Array, Array]:
    """g, and its gradient in the directions that leave the held scores as they are."""
    value, gradient = g.value_and_gradient(row, u)
    gradient = jnp.where(jnp.isfinite(gradient), gradient, 0.0)
    free = gradient - axes @ (gradient @ axes)
    return jnp.where(jnp.isnan(value), -np.inf, value), jnp.where(norm(free) > 1e-9 * norm(gradient), free, 0.0)


@jax.jit
def conditional_mpps(g: LimitStates, row: Array) -> tuple[Array, Array]:
    """The nearest distinct points of failure, and which places are filled."""
    starts, axes = _starts_and_axes(g)

    def search(start: Array) -> tuple[Array, Array]:
        def step(u: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = _free_gradient(g, row, u, axes)
            slope = norm(gradient)
            distance = jnp.where(slope > 0, value / jnp.where(slope > 0, slope, 1.0), 0.0)
            move = start + jnp.clip(dot(u - start, unit(gradient)) - distance, -12, 0) * unit(gradient) - u
            fails = value <= _ON_BOUNDARY * slope
            return u + unit(move) * jnp.minimum(norm(move), _LONGEST_STEP), (u, jnp.where(fails, norm(u), np.inf))

        path, distances = jax.lax.scan(step, start, length=_STEPS)[1]
        return path[distances.argmin()], distances.min()

    return _least_distinct(g, *map_in_batches(search, starts, max(1, g.batch // _STEPS)))


@jax.jit
def conditional_inverse_mpps(g: LimitStates, row: Array, beta: Array) -> tuple[Array, Array]:
    """The distinct points with the lowest g on or near the sphere |u| = beta, and which places are filled."""
    starts, axes = _starts_and_axes(g)

    def search(start: Array) -> tuple[Array, Array]:
        radius = jnp.sqrt(jnp.maximum(beta**2 - dot(start, start), 0.0))

        def step(u: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = _free_gradient(g, row, u, axes)
            return start - radius * unit(gradient), (u, value)

        path, values = jax.lax.scan(step, start, length=_STEPS)[1]
        return path[values.argmin()], jnp.where(norm(start) < abs(beta) + _BEYOND_SPHERE, values.min(), np.inf)

    return _least_distinct(g, *map_in_batches(search, starts, max(1, g.batch // _STEPS)))


def _least_distinct(g: LimitStates, u: Array, ranks: Array) -> tuple[Array, Array]:
    """The points of least rank, without those that lie beside or just behind a better one."""
    count = int(g.joint.marginals.are_mixed.sum())
    places = min(12 + count + count**2, _MOST_POINTS)  # for each variable, and for each pair
    distances = norm(u)
    ranks = jnp.maximum(ranks, -1e300)

    def take_best(ranks: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = jnp.where(ranks == ranks.min(), distances, np.inf).argmin()
        is_behind = (unit(u) @ unit(u[best]) > 0.95) & (distances >= distances[best])
        is_covered = is_behind | (norm(u - u[best][None]) < 0.9)
        return jnp.where(is_covered, np.inf, ranks), (u[best], ranks[best] < np.inf)

    return jax.lax.scan(take_best, ranks, length=places)[1]

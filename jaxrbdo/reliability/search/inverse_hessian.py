"""BFGS estimates of inverse Hessians, one for each search of a batch.

They start as the identity, which makes the first step that of HL-RF.
"""

from typing import Any

from ...numerics.backend import Array, backend, pytree, select
from ...numerics.special import dot

MEMORY = 24


@pytree
class Dense:
    matrix: Array

    def times(self, vector: Array) -> Array:
        return dot(self.matrix, vector[:, None])

    def plus(self, s: Array, w: Array) -> "Dense":
        """Add s w' + w s'."""
        return Dense(self.matrix + s[:, :, None] * w[:, None] + w[:, :, None] * s[:, None])


@pytree
class LowRank:
    """The same in memory linear in the dimension. When it is full it starts again."""

    s: Array
    w: Array
    used: Array

    def times(self, vector: Array) -> Array:
        row, column = vector[:, None], vector[:, :, None]
        return (row + (self.w @ column).mT @ self.s + (self.s @ column).mT @ self.w)[:, 0]

    def plus(self, s: Array, w: Array) -> "LowRank":
        xp, room = backend(s), self.used < MEMORY
        is_free = xp.arange(MEMORY) == self.used[:, None]
        keep = (~is_free & room[:, None])[..., None]
        s, w = (xp.where(keep, old, is_free[..., None] * new[:, None]) for old, new in ((self.s, s), (self.w, w)))
        return LowRank(s, w, (self.used + 1) * room)


Metric = Dense | LowRank


def identity(xp: Any, count: int, dimension: int) -> Metric:
    if dimension <= 2 * MEMORY:
        return Dense(xp.broadcast_to(xp.eye(dimension), (count, dimension, dimension)))
    empty = xp.broadcast_to(0.0, (count, MEMORY, dimension)).astype(float)
    return LowRank(empty, empty, xp.zeros(count, int))


def learn(metric: Metric, step: Array, change: Array, expected: Array, trusted: Array) -> Metric:
    """The update for a `step` that gave `change` in the gradient where the metric predicted `expected`."""
    curvature, expected_curvature = dot(step, change), dot(step, expected)
    # Powell's damping keeps the metric positive where the function curves the wrong way.
    share = (0.8 * expected_curvature / (expected_curvature - curvature))[:, None]
    change = select(curvature < 0.2 * expected_curvature, share * change + (1 - share) * expected, change)
    rho, guess = 1 / dot(step, change), metric.times(change)
    w = rho[:, None] * ((1 + rho * dot(change, guess))[:, None] / 2 * step - guess)
    trusted = trusted & (rho > 0) & backend(w).isfinite(w).all(axis=-1)
    return metric.plus(*select(trusted, (step, w), (0.0, 0.0)))

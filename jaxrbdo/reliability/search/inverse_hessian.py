"""BFGS estimates of the inverse Hessian of the Lagrangian, one for each search of a batch.

They start as the identity, which makes the first step that of HL-RF.
"""

from typing import Any

from ...numerics.backend import Array, backend, pytree, select
from ...numerics.special import dot

MEMORY = 24  # updates that the low-rank form holds


@pytree
class Dense:
    """The whole matrix."""

    matrix: Array

    def times(self, vector: Array) -> Array:
        return dot(self.matrix, vector[:, None])

    def plus(self, s: Array, w: Array) -> "Dense":
        """Add s w' + w s'."""
        return Dense(self.matrix + s[:, :, None] * w[:, None] + w[:, :, None] * s[:, None])


@pytree
class LowRank:
    """The identity plus its updates, in memory linear in the dimension. When it is full it starts again."""

    s: Array  # shape (searches, MEMORY, dimension)
    w: Array
    used: Array

    def times(self, vector: Array) -> Array:
        row = vector[:, None]
        column = vector[:, :, None]
        return (row + (self.w @ column).mT @ self.s + (self.s @ column).mT @ self.w)[:, 0]

    def plus(self, s: Array, w: Array) -> "LowRank":
        """Add s w' + w s'."""
        xp = backend(s)
        has_room = self.used < MEMORY
        is_next = xp.arange(MEMORY) == self.used[:, None]
        is_kept = ~is_next & has_room[:, None]

        def appended(old: Array, new: Array) -> Array:
            return xp.where(is_kept[..., None], old, is_next[..., None] * new[:, None])

        return LowRank(appended(self.s, s), appended(self.w, w), xp.where(has_room, self.used + 1, 0))


InverseHessian = Dense | LowRank


def identity(xp: Any, count: int, dimension: int) -> InverseHessian:
    """The first estimate, in whichever form is the smaller."""
    if dimension <= 2 * MEMORY:
        return Dense(xp.broadcast_to(xp.eye(dimension), (count, dimension, dimension)))
    empty = xp.broadcast_to(0.0, (count, MEMORY, dimension)).astype(float)
    return LowRank(empty, empty, xp.zeros(count, int))


def bfgs_update(inverse: InverseHessian, step: Array, change: Array, expected: Array, trusted: Array) -> InverseHessian:
    """The estimate after a `step` that changed the gradient by `change`, where it had predicted `expected`.

    Only the searches that the mask `trusted` picks are updated.
    """
    curvature = dot(step, change)
    expected_curvature = dot(step, expected)
    # Powell's damping keeps the estimate positive definite where the function curves the wrong way.
    theta = (0.8 * expected_curvature / (expected_curvature - curvature))[:, None]
    change = select(curvature < 0.2 * expected_curvature, theta * change + (1 - theta) * expected, change)

    rho = 1 / dot(step, change)
    predicted_step = inverse.times(change)
    w = rho[:, None] * ((1 + rho * dot(change, predicted_step))[:, None] / 2 * step - predicted_step)
    trusted = trusted & (rho > 0) & backend(w).isfinite(w).all(axis=-1)
    return inverse.plus(*select(trusted, (step, w), (0.0, 0.0)))

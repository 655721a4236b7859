"""A dense quadratic program with elastic constraints, by a primal-dual interior-point method.

    minimize  p' H p / 2 + c' p + sum(penalty * shortfall)    subject to  A p + b + shortfall >= 0,  shortfall >= 0

It always has a solution. Where the constraints can be met and the penalties exceed their Lagrange multipliers, the
shortfalls are zero. See Nocedal and Wright (2006), sections 16.6 and 18.5.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...numerics.backend import Array, select

_LEAST_GAP = 1e-12  # the mean product of a multiplier and its slack
_MOST_STEPS = 60
_TO_BOUNDARY = 0.995


class _Iterate(NamedTuple):
    p: Array
    multipliers: Array  # between zero and the penalties
    surplus: Array  # A p + b + shortfall
    shortfall: Array
    last_step_size: Array
    steps: Array


def solve_quadratic(hessian: Array, c: Array, a: Array, b: Array, penalties: Array) -> tuple[Array, Array]:
    """The minimizer p, and the Lagrange multipliers."""

    def gap(at: _Iterate) -> Array:
        return (at.multipliers @ at.surplus + (penalties - at.multipliers) @ at.shortfall) / (2 * len(b))

    def step(at: _Iterate) -> _Iterate:
        # After a short step the iterate is off the central path, so the next one aims less low.
        aim = gap(at) * jnp.clip((1 - at.last_step_size) ** 2, 0.03, 0.5)
        unused = penalties - at.multipliers
        softness = at.surplus / at.multipliers + at.shortfall / unused
        wanted = aim / at.multipliers - aim / unused - (a @ at.p + b)

        matrix = hessian + (a.T / softness) @ a
        right_side = a.T @ (at.multipliers + wanted / softness) - hessian @ at.p - c
        d_p = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), right_side)
        d_multipliers = (wanted - a @ d_p) / softness
        d_surplus = (aim - at.surplus * d_multipliers) / at.multipliers - at.surplus
        d_shortfall = (aim + at.shortfall * d_multipliers) / unused - at.shortfall

        rates = [d_multipliers / at.multipliers, -d_multipliers / unused, d_surplus / at.surplus]
        fastest_fall = -jnp.concatenate([*rates, d_shortfall / at.shortfall]).min()
        size = _TO_BOUNDARY / jnp.maximum(fastest_fall, _TO_BOUNDARY)
        moved = _Iterate(
            p=at.p + size * d_p,
            multipliers=at.multipliers + size * d_multipliers,
            surplus=at.surplus + size * d_surplus,
            shortfall=at.shortfall + size * d_shortfall,
            last_step_size=size,
            steps=at.steps + 1,
        )
        # Close to the end the matrix can be singular to rounding.
        return select(jnp.isfinite(size + d_p.sum()), moved, at._replace(steps=np.int64(_MOST_STEPS)))

    first = _Iterate(
        p=jnp.zeros_like(c),
        multipliers=1 / jnp.maximum(b, 1.0),
        surplus=jnp.maximum(b, 1.0),
        shortfall=1 / penalties,
        last_step_size=np.float64(0.5),
        steps=np.int64(0),
    )
    last = jax.lax.while_loop(lambda at: (gap(at) > _LEAST_GAP) & (at.steps < _MOST_STEPS), step, first)
    return last.p, last.multipliers

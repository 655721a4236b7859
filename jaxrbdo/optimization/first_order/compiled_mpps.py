"""The inverse MPPs of a compiled solve, in arrays of fixed shape.

Each limit state has a few *slots*. A slot holds the unit direction of an MPP, which lies at u = beta * direction, or
zero if it is vacant. The slots do the work of the current MPPs and the cuts of `MPPSet`.
"""

import jax.numpy as jnp
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, pytree
from ...numerics.special import dot, norm, unit
from ...reliability.search.global_search import follow_inverse_mpps, search_inverse_mpps

SLOTS = 3  # for each limit state
_SAME_MPP = 0.9  # the least cosine between two positions of one MPP


@pytree
class Searched:
    """The best inverse MPP that a search found for each limit state with a target."""

    u: Array
    gradient: Array
    value: Array  # of g
    code: Array  # the worst status among them
    evaluations: Array
    gradient_evaluations: Array


def search_globally(g: LimitStates, beta: Array, targeted: np.ndarray) -> Searched:
    """Search the whole sphere of each of the rows `targeted`."""
    found = search_inverse_mpps(g, beta, np.isin(np.arange(g.rows.size), targeted))
    return Searched(
        u=found.at_best(found.u)[targeted],
        gradient=found.at_best(found.gradient)[targeted],
        value=found.at_best(found.value)[targeted],
        code=found.code[targeted].max(),
        evaluations=found.evaluations,
        gradient_evaluations=found.gradient_evaluations,
    )


def search_from_slots(
    g: LimitStates, beta: Array, targeted: np.ndarray, directions: Array, multipliers: Array
) -> Searched:
    """Search from the slot of each row that has the largest Lagrange multiplier."""
    beta = beta[targeted]
    start = beta[:, None] * directions[np.arange(len(targeted)), multipliers.argmax(axis=1)]
    descent = follow_inverse_mpps(g, targeted, beta, start)
    sign = jnp.where(beta < 0, -1.0, 1.0)  # below beta 0 the search minimizes -g
    return Searched(
        u=descent.point.u,
        gradient=sign[:, None] * descent.point.normal,
        value=sign * descent.point.value,
        code=np.int64(0),
        evaluations=descent.steps.sum(),
        gradient_evaluations=descent.steps.sum(),
    )


def with_new_mpps(directions: Array, multipliers: Array, found: Searched, beta: Array) -> Array:
    """The slots, with the MPPs that were `found` entered. `directions` has the shape (rows, slots, dimension).

    A new MPP moves the one that it lies near. Any other takes a vacant slot, or that of the least multiplier.
    """
    has_direction = norm(found.u) > 0  # not at a target of zero
    new = jnp.where(has_direction[:, None], jnp.sign(beta)[:, None] * unit(found.u), -unit(found.gradient + 1e-300))
    cosines = dot(directions, new[:, None])
    is_same = cosines > _SAME_MPP

    least_needed = jnp.where(is_vacant(directions), np.inf, -multipliers).argmax(axis=1)
    slot = jnp.where(cosines.max(axis=1) > _SAME_MPP, cosines.argmax(axis=1), least_needed)
    slot = jnp.where(beta > 0, slot, 0)  # below beta 0 it is enough that one point be safe

    # Half a step damps an active MPP that swings with the design. An inactive one can go all the way.
    is_damped = is_same & (multipliers > 0)
    moved = unit(new[:, None] + jnp.where(is_damped[..., None], directions, 0.0))
    is_chosen = np.arange(SLOTS) == slot[:, None]
    return jnp.where(is_chosen[..., None], moved, directions)


def is_vacant(directions: Array) -> Array:
    return norm(directions) == 0


def filled(directions: Array) -> Array:
    """One direction for each slot, shape (rows * slots, dimension). A vacant one repeats its row's first."""
    directions = jnp.where(is_vacant(directions)[..., None], directions[:, :1], directions)
    return directions.reshape(len(directions) * SLOTS, -1)

"""SORM's corrections at one MPP.

Let K be the Hessian of g in the tangent plane, over the length of the gradient. Its eigenvalues are the principal
curvatures kappa. With D(c) = det(I + c K)^(-1/2) and psi = phi(beta) / Phi(-beta), pf is Phi(-beta) times

    Breitung (1984):                    D(beta)
    Hohenbichler and Rackwitz (1988):   D(psi)
    Tvedt's three terms (1983):         D(beta) + (beta - psi) (D(beta) - D(beta + 1))
                                                + (beta - psi) (beta + 1) (D(beta) - Re D(beta + i))
"""

import jax
import jax.numpy as jnp
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, is_traced, pytree, stop_gradient, to_host
from ...numerics.batching import map_in_batches
from ...numerics.implicit import Tangent, with_derivative
from ...numerics.special import hazard, norm, unit

FORMULAS = ("breitung", "hohenbichler", "tvedt")
BREITUNG, HOHENBICHLER, TVEDT = range(len(FORMULAS))  # their places along an axis of formulas
_AT_POLE = 1e-6  # the design point is not known well enough to tell a smaller 1 + c kappa from zero


@pytree
class Correction:
    curvatures: Array
    factors: Array  # one for each formula; 1 where it is undefined
    margins: Array  # each formula's least 1 + c kappa, which is zero at its pole
    defined: Array


@jax.jit
def _hessian(g: LimitStates, row: Array, u: Array) -> Array:
    def column(direction: Array) -> Array:
        return jax.jvp(lambda u: g.value_and_gradient(row, u)[1], (u,), (direction,))[1]

    return map_in_batches(column, jnp.eye(g.dimension), g.batch)


def _tangent_basis(normal: Array) -> Array:
    """Orthonormal columns that span the tangent plane, from the reflection of the first axis onto the normal."""
    axes = np.eye(len(normal))
    mirror = unit(normal + backend(normal).where(normal[0] < 0, -1.0, 1.0) * axes[0])
    return (axes - 2 * mirror[:, None] * mirror[None])[:, 1:]


def _log_determinant_rule(value: Array, matrix: Array, change_in: Tangent) -> Array:
    """d log det M = trace(M^-1 dM)."""
    return jnp.sum(jnp.linalg.inv(matrix).mT * change_in(lambda matrix: matrix), axis=(-2, -1))


def _inverse_roots(c: Array, matrix: Array, eigenvalues: Array) -> Array:
    """Re D(c) for each c.

    The value comes from the eigenvalues, which pick the branch of a complex root. The derivative comes from the
    determinant, which is smooth where they are equal.
    """
    xp = backend(c, matrix)
    log_determinant = xp.log(1 + c[:, None] * eigenvalues[None]).sum(axis=1)
    if is_traced(c, matrix) and len(matrix):
        matrices = np.eye(len(matrix))[None] + c[:, None, None] * matrix[None]
        log_determinant = with_derivative(log_determinant, matrices, _log_determinant_rule)
    return xp.exp(-log_determinant / 2).real


def correction_at(g: LimitStates, row: Array, u: Array, gradient: Array, beta: Array) -> Correction:
    """The three factors at the MPP u. If the origin fails, they are those of the safe side, which is the far one."""
    xp = backend(g, u)
    basis = _tangent_basis(unit(gradient))
    matrix = basis.T @ to_host(_hessian(g, row, u)) @ basis / norm(gradient)
    is_finite = xp.isfinite(matrix).all()
    matrix = xp.where(is_finite, matrix, 0.0)
    curvatures = xp.linalg.eigvalsh(matrix) if len(matrix) else xp.zeros(0)

    sign = xp.where(beta < 0, -1.0, 1.0)
    distance = sign * beta
    kappa = stop_gradient(sign * curvatures)
    psi = xp.maximum(hazard(distance), distance)
    margins = 1 + xp.stack([distance, psi, distance + 1]) * kappa.min(initial=0.0)
    defined = is_finite & (margins > _AT_POLE)

    c = xp.stack([distance, psi, distance + 1, distance + 1j])
    c = xp.where(defined[np.array([BREITUNG, HOHENBICHLER, TVEDT, TVEDT])], c, 0.0)
    breitung, hohenbichler, at_one_more, at_i_more = _inverse_roots(c, sign * matrix, kappa)
    tvedt = breitung + (distance - psi) * (breitung - at_one_more + (distance + 1) * (breitung - at_i_more))
    factors = xp.stack([breitung, hohenbichler, tvedt])
    defined = defined & (factors > 0)
    return Correction(
        curvatures=xp.where(is_finite, curvatures, np.nan),
        factors=xp.where(defined, factors, 1.0),
        margins=margins,
        defined=defined,
    )

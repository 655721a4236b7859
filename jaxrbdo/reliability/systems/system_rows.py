"""The rows of the systems under FORM and SORM, from the planes that stand in for their members."""

import numpy as np

from ...model.limit_states import LimitStates
from ...model.systems import Gate
from ...numerics.backend import Array, backend, select
from ...numerics.special import unit
from ...status import Code, Severity


def worst_of_members(gates: tuple[Gate, ...], code: Array) -> Array:
    """For each system, the highest status code among its members."""
    if not gates:
        return code[:0]
    return backend(code).stack([code[np.array(gate.leaves)].max() for gate in gates])


def with_systems(g: LimitStates, beta: Array, gradient: Array, code: Array) -> tuple[Array, Array]:
    """The beta and the status code of every row, from those of the components and their gradients at the MPPs.

    A system takes the worst warning or error among its members.
    """
    if not g.systems:
        return beta, code
    from .multinormal import system_betas

    xp = backend(beta, gradient, code)
    has_error = code >= Severity.ERROR
    has_plane = xp.isfinite(beta) & ~has_error
    alpha = unit(select(has_plane, gradient, np.eye(1, g.dimension)))  # any direction serves for the others
    system_beta = system_betas(g.systems, xp.where(has_error, 0.0, beta), alpha)

    if_infinite = xp.where(system_beta > 0, Code.NO_FAILURE_POINT, Code.NO_SAFE_POINT)
    own_code = xp.where(xp.isinf(system_beta), if_infinite, Code.CONVERGED)
    worst = worst_of_members(g.systems, code)
    system_code = xp.where(worst >= Severity.WARNING, worst, own_code)
    system_beta = xp.where(system_code >= Severity.ERROR, np.nan, system_beta)
    return xp.concatenate([beta, system_beta]), xp.concatenate([code, system_code])

"""The rows of the systems under FORM and SORM, from the planes that stand in for their members."""

import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, select
from ...numerics.special import unit
from ...status import Code, Severity


def with_systems(g: LimitStates, beta: Array, gradient: Array, code: Array) -> tuple[Array, Array]:
    """The beta and the code of every row. A system takes the worst doubt or failure among its members."""
    if not g.systems:
        return beta, code
    from .multinormal import system_betas

    xp, failed = backend(beta, gradient, code), code >= Severity.ERROR
    alpha = -unit(select(xp.isfinite(beta) & ~failed, gradient, np.eye(1, g.dimension)))
    betas = system_betas(g.systems, xp.where(failed, 0.0, beta), alpha)
    worst = xp.stack([code[np.array(gate.leaves)].max() for gate in g.systems])
    own = xp.where(xp.isinf(betas), xp.where(betas > 0, Code.NO_FAILURE_POINT, Code.NO_SAFE_POINT), Code.CONVERGED)
    codes = xp.where(worst >= Severity.WARNING, worst, own)
    betas = xp.where(codes >= Severity.ERROR, np.nan, betas)
    return xp.concatenate([beta, betas]), xp.concatenate([code, codes])

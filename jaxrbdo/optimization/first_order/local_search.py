"""A search for MPPs from given starts, forward or inverse, by the algorithm that the user chose."""

import numpy as np

from ...reliability.search.global_search import follow_inverse_mpps, follow_mpps
from ...reliability.search.hlrf_amv_cmv_hmv import MOST_STEPS, follow_published
from ..core.run import Run


def tolerance_of(search: str) -> float:
    """How far a point may be from its optimality conditions. The error in beta is about its square."""
    return 1e-4 if search == "global" else 1e-3


def is_converged(run: Run, search: str, residual: np.ndarray) -> np.ndarray:
    """Whether points that are `residual` from their optimality conditions need no search, given the model's noise."""
    return residual < tolerance_of(search) + 2 * run.cost.noise**0.5


def search_locally(
    run: Run,
    d: np.ndarray,
    search: str,
    rows: np.ndarray,
    beta: np.ndarray,
    start: np.ndarray,
    *,
    is_inverse: bool,
    max_steps: int = MOST_STEPS,
) -> tuple[np.ndarray, np.ndarray]:
    """The MPP of `rows[k]` that is reached from `start[k]`, and its status code.

    An inverse search stays on the sphere of `beta[k]`. A forward search takes only its sign.
    """
    g = run.at(d)
    if search == "global":
        if is_inverse:
            descent = follow_inverse_mpps(g, rows, beta, start)
        else:
            descent = follow_mpps(g, rows, np.where(beta < 0, -1.0, 1.0), start, steps=max_steps)
        run.count(descent.steps.sum(), descent.steps.sum())
        return descent.point.u, descent.code

    sphere = beta if is_inverse else None
    last = follow_published(g, rows, sphere, start, search=search, steps=max_steps, tolerance=tolerance_of(search))
    run.count(last.steps.sum(), last.steps.sum())
    return last.u, last.code

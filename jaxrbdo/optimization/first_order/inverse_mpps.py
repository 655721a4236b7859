"""Inverse FORM during a solve: the lowest g on the sphere |u| = target beta, near the last MPP or anywhere."""

import numpy as np

from ...numerics.special import norm
from ...reliability.search import probes
from ...reliability.search.global_search import STARTS, search_inverse_mpps, usual_starts
from ...reliability.search.starts import is_crowded
from ...status import Code
from ..core.run import Run
from .local_search import is_converged, search_locally
from .mpps import MPPs

_MOST_STARTS = 128


def update_inverse_mpps(run: Run, d: np.ndarray, points: MPPs, search: str, chosen: np.ndarray) -> None:
    """Move each chosen point to the lowest g of its neighbourhood on the sphere, unless it is there already."""
    start = points.amv_point
    is_mpp = is_converged(run, search, norm(start - points.u))
    points.code[chosen & is_mpp] = Code.CONVERGED
    chosen = chosen & ~is_mpp
    if not chosen.any():
        return

    if search == "global":
        start = np.where(points.is_on_sphere[:, None], points.u, start + probes.nudge(run.dimension))
    u, code = search_locally(run, d, search, points.rows[chosen], points.beta[chosen], start[chosen], is_inverse=True)
    points.move(chosen, u)
    points.code[chosen] = code
    points.evaluate(run, d, chosen)


def all_inverse_mpps(run: Run, d: np.ndarray, wanted: np.ndarray) -> MPPs:
    """Every distinct inverse MPP of the wanted rows, by a global search. A row with none keeps its best attempt."""
    points = MPPs.none(run, d)
    g = run.at(d)
    starts = usual_starts(g)
    while wanted.any():
        found = search_inverse_mpps(g, run.beta, wanted, starts=starts)
        run.count(found.evaluations, found.gradient_evaluations)
        is_best = np.arange(starts) == found.best[:, None]
        keep = is_best | (found.found & (run.beta > 0)[:, None])  # below beta 0 it is enough that one point be safe

        # Where g is level on the sphere every start is an MPP of its own, and more starts would show nothing.
        has_slope = (keep & (norm(found.gradient) > 0)).any(axis=1)
        can_afford_more = STARTS <= starts < _MOST_STARTS
        needs_more = wanted & is_crowded(keep.sum(axis=1), starts) & has_slope & can_afford_more

        points += MPPs.from_search(run, d, found, keep & (wanted & ~needs_more)[:, None])
        wanted = needs_more
        starts *= 4
    return points

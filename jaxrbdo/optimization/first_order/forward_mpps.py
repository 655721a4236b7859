"""FORM during a solve: the point of g = 0 that is nearest the origin, near the last MPP or anywhere."""

import numpy as np

from ...numerics.special import dot, norm, unit
from ...reliability.methods.form import FORM
from ...reliability.search import probes
from ...reliability.search.global_search import STARTS
from ...status import Code, Severity
from ..core.run import Run
from ..optimizers.nlp import Linearized
from .inverse_mpps import update_inverse_mpps
from .local_search import is_converged, search_locally
from .mpps import NEARLY_ACTIVE, MPPs

_SAME_REGION = 0.5  # the least cosine between two points of one failure region


def index_margins(points: MPPs, d: np.ndarray) -> Linearized:
    """beta - target for each tangent plane, where beta = g / |grad_u g| - alpha . u.

    A limit state with no scatter has no beta, and keeps its scaled g.
    """
    slope = norm(points.gradient)
    has_scatter = slope > 1e-6 * points.scale
    distance = points.extrapolated_margins(d).scaled(np.where(has_scatter, slope / points.scale, 1.0))
    offset = np.where(has_scatter, dot(points.alpha, points.u) + points.beta, 0.0)
    return Linearized(distance.value - offset, distance.jacobian)


def update_forward_mpps(run: Run, d: np.ndarray, points: MPPs, form: FORM) -> None:
    """Move each nearly active point to its MPP. One whose MPP is out of reach goes to its inverse MPP instead."""
    beta = index_margins(points, d).value + points.beta
    alpha = points.alpha
    on_plane = -beta[:, None] * alpha  # the MPP of the tangent plane
    is_mpp = is_converged(run, form.search, norm(points.u - on_plane))
    is_near = points.may_be_active(d)
    points.code[is_near & is_mpp] = Code.CONVERGED

    must_move = is_near & ~is_mpp
    in_reach = must_move & (abs(beta) < probes.RADII[-1]) & (norm(alpha) > 0)
    has_moved = np.zeros(len(points), bool)
    if in_reach.any():
        start = on_plane[in_reach]
        if form.search == "global":
            last = points.u[in_reach]
            is_same_region = dot(unit(start), unit(last)) > _SAME_REGION
            start = np.where(is_same_region[:, None], last, start + probes.nudge(run.dimension))
        u, code = search_locally(
            run,
            d,
            form.search,
            points.rows[in_reach],
            beta[in_reach],
            start,
            is_inverse=False,
            max_steps=form.max_steps,
        )
        converged = code < Severity.ERROR
        points.code[in_reach] = code
        has_moved[in_reach] = converged
        points.move(has_moved, u[converged])
        points.evaluate(run, d, has_moved)
    update_inverse_mpps(run, d, points, "global", must_move & ~has_moved)


def all_forward_mpps(run: Run, d: np.ndarray, form: FORM) -> MPPs:
    """Every nearly active MPP, by FORM's global search. The published searches have none, and give no points."""
    if form.search != "global":
        return MPPs.none(run, d)
    found = form._points(run.at(d))[0]
    run.count(found.evaluations, found.gradient_evaluations)
    nearly_active_beta = run.beta + NEARLY_ACTIVE
    keep = found.found & (found.value < nearly_active_beta[:, None]) & (run.beta > 0)[:, None]

    # A search that is known to be wrong keeps its best point, so that its status reaches the outcome.
    is_refuted = np.isin(found.code, (Code.NEARER_POINT, Code.NAN_FOUND))
    is_far = run.has_target & (found.at_best(found.value) > nearly_active_beta)
    for row in np.flatnonzero(is_far & (found.code == Code.NEARER_POINT)):
        is_refuted[row] = _fails_near_target(run, d, int(row))
    is_best = np.arange(keep.shape[1]) == found.best[:, None]
    keep |= is_refuted[:, None] & is_best
    return MPPs.from_search(run, d, found, keep & run.has_target[:, None])


def _fails_near_target(run: Run, d: np.ndarray, row: int) -> bool:
    """Whether a probe finds a failure within about the sphere of the target.

    A failure that the search could not reach, such as a pole, matters only there.
    """
    radius = max(run.beta[row], 0.0) + NEARLY_ACTIVE
    radii = np.array([0.0, *probes.RADII[radius > probes.RADII], radius])
    u = radii[:, None, None, None] * probes.directions(run.dimension, STARTS)
    return bool(run.failures(d[None], row, u.reshape(-1, run.dimension)).any())

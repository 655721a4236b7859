"""MPPs that lie on a jump in g, where the gradient of g says nothing of the failure boundary.

The boundary is found from the sign of g alone: r(e) is the distance to it along the ray e. The function
r(u / |u|) - |u| has the same zeros as the failure boundary and is continuous, so the usual descent can search it,
with a gradient by differences. It runs out of a trace only; under `jit` such a row gets an error code.
"""

import dataclasses
import functools

import numpy as np

from ...model.limit_states import LimitStates, values_at
from ...numerics.backend import Array, is_traced
from ...numerics.special import norm, unit
from ...status import Code, Severity
from . import probes
from .descent import Task, descend
from .formulations import MPPProblem
from .global_search import STARTS
from .points import FoundMPPs

MOST_VARIABLES = 50
_STARTS = 3
_STEPS = 120
_SECTIONS = 8  # of the bracket on a ray, in each of the rounds
_ROUNDS = 14
_TURN = 1e-6  # of a ray, in radians, for a difference
_NEARER = 1 - 2e-4  # a distance below this multiple of another is really the smaller


def with_points_on_jumps(g: LimitStates, points: FoundMPPs, wanted: Array) -> FoundMPPs:
    """The same points, but for the rows in which a jump puts a failure nearer than gradients led to."""
    if is_traced(g, points) or not g.has_steps or g.cost.is_external or g.dimension > MOST_VARIABLES:
        return points
    gradients_misled = np.isin(points.code, (Code.NEARER_POINT, Code.STALLED, Code.STEP_LIMIT))
    is_answered = (points.code < Severity.ERROR) & points.found.any(axis=1)
    for row in np.flatnonzero(wanted & (gradients_misled | is_answered) & np.isfinite(points.nearest_failure)):
        sign = -1.0 if points.at_best(points.value)[row] < 0 else 1.0
        boundary = _Boundary(g, int(row), sign)
        points = _with_point_on_jump(boundary, points, gradients_misled[row])
        points = dataclasses.replace(points, evaluations=points.evaluations + boundary.evaluations)
    return points


@dataclasses.dataclass
class _Boundary:
    """The failure boundary of one row."""

    g: LimitStates
    row: int
    sign: float  # of g at the origin
    evaluations: int = 0

    def is_past(self, u: np.ndarray) -> np.ndarray:
        """Whether each point is on the other side of the boundary from the origin."""
        self.evaluations += u[..., 0].size
        return self.sign * values_at(self.g, u)[..., self.row] <= 0

    def distances(self, rays: np.ndarray, most: float) -> np.ndarray:
        """The distance to the first crossing on each ray; NaN if there is none within `most`."""
        inside = np.zeros(len(rays))
        width = most
        sections = 4 * _SECTIONS  # finer at first, so as not to step over a thin region
        for round_ in range(_ROUNDS):
            width /= sections
            radii = inside[:, None] + width * np.arange(1, sections + 1)
            is_past = self.is_past(radii[..., None] * rays[:, None])
            if round_ == 0:
                crosses = is_past.any(axis=1)
            is_past[:, -1] = True
            inside = inside + width * is_past.argmax(axis=1)
            sections = _SECTIONS
        return np.where(crosses, inside + width, np.nan)

    def margins(self, most: float, _: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """r - |u| at each point, and its gradient."""
        count, dimension = u.shape
        ray = unit(u)
        turned = unit(ray[:, None] + _TURN * np.eye(dimension + 1, dimension, -1))
        r = self.distances(turned.reshape(-1, dimension), most).reshape(count, -1)
        return r[:, 0] - norm(u), (r[:, 1:] - r[:, :1]) / (_TURN * norm(u)[:, None]) - ray


def _rays_to_try(g: LimitStates, points: FoundMPPs, row: int, gradients_misled: bool) -> tuple[np.ndarray, float]:
    """Directions in which to look for a jump, and the radius within which one would matter."""
    fixed = probes.directions(g.dimension, STARTS).reshape(-1, g.dimension)
    rays = unit(np.concatenate([fixed, points.u[row]]))
    if gradients_misled:
        around_best = unit(unit(points.at_best(points.u)[row]) + probes.tilts(g.dimension))
        return np.concatenate([rays, around_best]), 1.3 * points.nearest_failure[row]
    beta = abs(points.at_best(points.value)[row]) if points.found[row].any() else np.inf
    return rays, _NEARER * beta


def _with_point_on_jump(boundary: _Boundary, points: FoundMPPs, gradients_misled: bool) -> FoundMPPs:
    """The points, with the nearest point of the boundary as the row's best if the usual search missed it."""
    g = boundary.g
    row = boundary.row
    rays, radius = _rays_to_try(g, points, row, gradients_misled)
    rays = rays[boundary.is_past(radius * rays)]
    if not len(rays):
        return points

    distances = boundary.distances(rays, radius)
    nearest = np.argsort(distances)[:_STARTS]
    starts = distances[nearest, None] * rays[nearest]
    task = Task(MPPProblem(), np.full(len(starts), row), np.ones(len(starts)))
    margins = functools.partial(boundary.margins, 1.2 * radius)
    descents = descend(g, task, starts, np.ones(len(starts), bool), _STEPS, margins)
    reached = np.where(descents.converged, norm(descents.point.u), np.inf)
    k = reached.argmin()
    if not reached[k] * _NEARER <= min(np.nanmin(distances), points.nearest_failure[row]):
        return points if gradients_misled else _replaced(points, row, code=Code.NEARER_POINT)

    # The distinct points that gradients led to stay in the list, behind the new one.
    u = descents.point.u[k]
    normal = descents.point.normal[k]
    is_other = points.found[row] & (norm(points.u[row] - u) > 0.02 * (1 + reached[k]))
    slot = int(np.where(is_other, abs(points.value[row]), np.inf).argmax())
    points = _replaced(points, row, found=is_other, best=slot, code=max(descents.code[k], Code.ON_JUMP))
    sign = boundary.sign
    return _replaced(points, (row, slot), u=u, gradient=sign * normal, value=sign * reached[k], found=True)


def _replaced(points: FoundMPPs, index: int | tuple[int, int], **entries: Array) -> FoundMPPs:
    """A copy with `entries` at this index of the fields that they name."""
    fields = {name: np.array(getattr(points, name)) for name in entries}
    for name, entry in entries.items():
        fields[name][index] = entry
    return dataclasses.replace(points, **fields)

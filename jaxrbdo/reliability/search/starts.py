"""The starts of the global search: where they lie, chosen from values of g alone, and whether there were enough.

One start is beside the mean. Each of the others stands for a sector of directions.
"""

import numpy as np

from ...model.limit_states import LimitStates, values_at
from ...numerics.backend import Array, backend, is_traced, pytree
from . import probes

_MIDDLE_RADIUS = 3.5


@pytree
class Starts:
    """The starts of each row, and what was learnt in choosing them."""

    u: Array  # shape (rows, starts, dimension)
    sign: Array  # h = sign * g
    most_promising: Array  # the index of a start in each row
    upper_bound: Array  # on the least objective of the search
    nearest_nan: Array  # the least |u| at which g was NaN
    evaluations: Array  # for all rows together


def starts_on_rays(g: LimitStates, starts: int, radius: Array = None) -> Starts:
    """For the MPP: in each sector, where a ray from the origin first meets g = 0. The rows share evaluations."""
    xp = backend(g)
    rays = probes.directions(g.dimension, starts)
    radii = _radii_within(g, radius)
    on_rays = (xp.asarray(rays)[:, :, None] * radii[:, None]).reshape(-1, g.dimension)
    u = xp.concatenate([xp.zeros((1, g.dimension)), on_rays])
    values = values_at(g, u).T
    sign = xp.where(values[:, 0] < 0, -1.0, 1.0)
    h = sign[:, None] * values

    along_rays = h[:, 1:].reshape(len(h), *rays.shape[:2], len(radii))
    crossing = _first_crossings(h[:, 0], along_rays, radii)

    # A sector without a crossing starts where h is lowest at a middling distance.
    middle = int(np.searchsorted(_radii_within(g, None), _MIDDLE_RADIUS))
    has_crossing = xp.isfinite(crossing).any(axis=-1, keepdims=True)
    ray = xp.where(has_crossing, crossing, xp.nan_to_num(along_rays[..., middle], nan=np.inf)).argmin(axis=-1)
    distance = xp.where(has_crossing, crossing.min(axis=-1, keepdims=True), radii[middle])
    return Starts(
        u=_with_start_at_mean(distance * xp.asarray(rays)[np.arange(len(rays)), ray]),
        sign=sign,
        most_promising=xp.where(has_crossing.any(axis=(1, 2)), 1 + crossing.min(axis=-1).argmin(axis=1), 0),
        upper_bound=_least_radius(h <= 0, radii),
        nearest_nan=_least_radius(xp.isnan(h), radii),
        evaluations=len(u),
    )


def starts_on_sphere(g: LimitStates, beta: Array, wanted: Array, starts: int) -> Starts:
    """For the inverse MPP: in each sector, the lowest h on the sphere. Rows of equal beta share evaluations."""
    xp = backend(g, beta)
    rays = probes.directions(g.dimension, starts)
    radius = abs(beta)
    sign = xp.where(beta < 0, -1.0, 1.0)
    rows = np.arange(len(radius))
    if is_traced(g, beta):
        spheres = radius
        sphere_of_row = rows
    else:
        spheres = np.unique(radius[wanted])
        sphere_of_row = np.minimum(np.searchsorted(spheres, radius), len(spheres) - 1)
    values = values_at(g, spheres[:, None, None, None] * rays)[sphere_of_row, :, :, rows]
    h = xp.nan_to_num(sign[:, None, None] * values, nan=np.inf)
    ray = h.argmin(axis=-1)
    return Starts(
        u=_with_start_at_mean(radius[:, None, None] * xp.asarray(rays)[np.arange(len(rays)), ray]),
        sign=sign,
        most_promising=1 + h.min(axis=-1).argmin(axis=1),
        upper_bound=radius + np.inf,
        nearest_nan=xp.where(xp.isnan(values).any(axis=(1, 2)), radius, np.inf),
        evaluations=len(spheres) * rays[..., 0].size,
    )


def is_crowded(distinct_mpps: Array, starts: int, allowance: int = 0) -> Array:
    """Whether a limit state probably has more MPPs than the search had starts, given how many it found.

    That is so when most starts ended at an MPP of their own. Two MPPs are never a crowd, since symmetry alone makes
    a pair. A caller that can make up for a missed MPP tolerates `allowance` more.
    """
    return distinct_mpps > max(2, starts // 2) + allowance


def _first_crossings(at_origin: Array, along_rays: Array, radii: Array) -> Array:
    """The distance to h = 0 on each ray, by linear interpolation between the radii. Infinite if there is none."""
    xp = backend(along_rays)
    first = (along_rays <= 0).argmax(axis=-1)
    past = xp.take_along_axis(along_rays, first[..., None], axis=-1)[..., 0]
    before = xp.take_along_axis(along_rays, xp.maximum(first - 1, 0)[..., None], axis=-1)[..., 0]
    before = xp.where(first == 0, at_origin[:, None, None], before)
    fraction_past_zero = xp.clip(xp.nan_to_num(past / (past - before)), 0.0, 0.9)
    overshoot = fraction_past_zero * xp.diff(radii, prepend=0.0)[first]
    return xp.where(past <= 0, xp.asarray(radii)[first] - overshoot, np.inf)


def _least_radius(holds: Array, radii: Array) -> Array:
    """For each row, the least |u| at which a mask holds. It is over the origin and then the points of each ray."""
    xp = backend(holds)
    on_some_ray = holds[:, 1:].reshape(len(holds), -1, len(radii)).any(axis=1)
    return xp.where(holds[:, 0], 0.0, xp.where(on_some_ray, radii, np.inf).min(axis=1))


def _with_start_at_mean(starts: Array) -> Array:
    xp = backend(starts)
    rows, _, dimension = starts.shape
    return xp.concatenate([xp.broadcast_to(probes.nudge(dimension), (rows, 1, dimension)), starts], axis=1)


def _radii_within(g: LimitStates, radius: Array) -> Array:
    """The radii at which the rays are evaluated, none beyond `radius` unless that is None."""
    radii = np.array(g.cost.sizes.ray_radii)
    if radius is None:
        return radii
    nearer = backend(radius).minimum(radii, radius)
    return nearer if is_traced(radius) else np.unique(nearer)

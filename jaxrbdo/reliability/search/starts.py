"""Choosing starts for the global search, from values of g alone."""

import numpy as np

from ...model.limit_states import LimitStates, values_at
from ...numerics.backend import Array, backend, is_traced, pytree
from . import probes
from .formulations import length


@pytree
class Scouted:
    """What was learnt of each row."""

    starts: Array  # shape (rows, starts, dimension)
    sign: Array  # h = sign * g
    witness: Array  # see the goals
    nearest_nan: Array


def _with_nudge(starts: Array) -> Array:
    xp, (rows, _, dimension) = backend(starts), starts.shape
    return xp.concatenate([xp.broadcast_to(probes.nudge(dimension), (rows, 1, dimension)), starts], axis=1)


def _radii_within(g: LimitStates, radius: Array) -> Array:
    radii = np.array(g.cost.sizes.ray_radii)
    if radius is None:
        return radii
    nearer = backend(radius).minimum(radii, radius)
    return nearer if is_traced(radius) else np.unique(nearer)


def scout_rays(g: LimitStates, starts: int, radius: Array = None) -> tuple[Scouted, int]:
    """For FORM: in each sector, where a ray from the origin first meets g = 0. The rows share evaluations."""
    xp = backend(g)
    rays = probes.directions(g.dimension, starts)
    radii = _radii_within(g, radius)
    u = (xp.asarray(rays)[:, :, None] * radii[:, None]).reshape(-1, g.dimension)
    u = xp.concatenate([xp.zeros((1, g.dimension)), u])
    values = values_at(g, u).T
    sign = xp.where(values[:, 0] < 0, -1.0, 1.0)
    h = sign[:, None] * values

    outer = h[:, 1:].reshape(len(h), *rays.shape[:2], len(radii))
    origin = xp.broadcast_to(h[:, 0, None, None, None], (*outer.shape[:3], 1))
    inner = xp.concatenate([origin, outer[..., :-1]], axis=-1)
    overshoot = xp.clip(xp.nan_to_num(outer / (outer - inner)), 0.0, 0.9) * xp.diff(radii, prepend=0.0)
    crossing = xp.where(outer <= 0, radii - overshoot, np.inf).min(axis=-1)

    # A sector without a crossing starts where h is lowest at a middling distance.
    middle = int(np.searchsorted(_radii_within(g, None), 3.5))
    has_crossing = xp.isfinite(crossing).any(axis=-1, keepdims=True)
    ray = xp.where(has_crossing, crossing, xp.nan_to_num(outer[..., middle], nan=np.inf)).argmin(axis=-1)
    distance = xp.where(has_crossing, crossing.min(axis=-1, keepdims=True), radii[middle])
    chosen = distance * xp.asarray(rays)[np.arange(len(rays)), ray]
    witness, nearest_nan = (xp.where(seen, length(u), np.inf).min(axis=1) for seen in (h <= 0, xp.isnan(h)))
    return Scouted(_with_nudge(chosen), sign, witness, nearest_nan), len(u)


def scout_sphere(g: LimitStates, beta: Array, wanted: Array, starts: int) -> tuple[Scouted, Array]:
    """For inverse FORM: in each sector, the lowest h on the sphere. Rows of equal beta share evaluations."""
    xp, rays = backend(g, beta), probes.directions(g.dimension, starts)
    radius, sign = abs(beta), xp.where(beta < 0, -1.0, 1.0)
    if xp is np:
        spheres = np.unique(radius[wanted])
        sphere = np.minimum(np.searchsorted(spheres, radius), len(spheres) - 1)
    else:
        spheres, sphere = radius, np.arange(len(radius))
    values = values_at(g, spheres[:, None, None, None] * rays)[sphere, :, :, np.arange(len(radius))]
    ray = xp.nan_to_num(sign[:, None, None] * values, nan=np.inf).argmin(axis=-1)
    chosen = radius[:, None, None] * xp.asarray(rays)[np.arange(len(rays)), ray]
    nearest_nan = xp.where(xp.isnan(values).any(axis=(1, 2)), radius, np.inf)
    return Scouted(_with_nudge(chosen), sign, radius + np.inf, nearest_nan), len(spheres) * rays[..., 0].size


def is_crowded(distinct_mpps: Array, starts: int, allowance: int = 0) -> Array:
    """Whether a limit state probably has more MPPs than the search had starts, given how many it found.

    That is so when most starts ended at an MPP of their own. Two MPPs are never a crowd, since symmetry alone makes
    a pair. A caller that can make up for a missed MPP tolerates `allowance` more.
    """
    return distinct_mpps > max(2, starts // 2) + allowance

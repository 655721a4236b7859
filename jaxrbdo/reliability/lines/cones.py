"""The directions of the lines: one towards each MPP, each with a cone of standard normal space to itself."""

import numpy as np

from ...model.limit_states import LimitStates, values_at
from ...numerics.backend import Array, backend, pytree, select
from ...numerics.special import dot, ndtri, norm, unit
from ..search.points import FoundMPPs
from .curvature import AXES, principal_axes

MOST_DIRECTIONS = 64
_SAME_DIRECTION = 0.995  # a cosine
_NEGLIGIBLE = 18.0  # added to beta squared, it leaves 1e-4 of the probability
_JUST_BEYOND = 1.001  # times an MPP


@pytree
class Cones:
    """One row's directions, nearest MPP first. A point belongs to the MPP whose tangent plane it is furthest past."""

    directions: Array  # unit vectors, shape (places, dimension)
    distances: Array  # of the MPPs from the origin; infinite at a vacant place
    reach: Array  # the |t| beyond which the probability is negligible
    axes: Array  # across each direction, shape (places, axes, dimension)
    variances: Array  # of the failures along those

    @classmethod
    def blank(cls, places: int, dimension: int) -> "Cones":
        axes = np.zeros((places, AXES, dimension))
        return cls(axes[:, 0], np.zeros(places), np.float64(0), axes, np.zeros((places, AXES)))

    @property
    def is_used(self) -> Array:
        return self.distances < np.inf

    def cone_of(self, u: Array) -> Array:
        """The index of the cone that holds each point."""
        return (u @ self.directions.T - self.distances).argmax(axis=-1)

    def entry(self, cone: Array, z: Array) -> Array:
        """The t from which each line z + t e lies in its own cone. Minus infinity if it is in no other."""
        xp = backend(self, cone, z)
        cosines = self.directions[cone] @ self.directions.T
        is_rival = self.is_used & (cone[:, None] != np.arange(len(self.distances)))
        lead_of_rival = z @ self.directions.T - self.distances + self.distances[cone, None]
        return xp.where(is_rival, lead_of_rival / (1 - cosines), -np.inf).max(axis=1)


def places_for(g: LimitStates, points: FoundMPPs) -> int:
    """How many directions a row can have."""
    members = max((len(gate.leaves) for gate in g.systems), default=0)
    return min(points.found.shape[1] + members, MOST_DIRECTIONS)


def cones_of(g: LimitStates, row: Array, points: FoundMPPs, rough_pf: Array, failure_samples: Array) -> Cones:
    """The cones of a row's MPPs. A row without one has a single direction, to the mean of the `failure_samples`."""
    xp = backend(g, row, points, rough_pf)
    directions, distances = _towards_mpps(g, row, points)
    nearest = xp.argsort(distances)[: places_for(g, points)]
    directions = directions[nearest]
    distances = distances[nearest]

    # Curvature can leave far less probability than the nearest MPP suggests, and the lines must reach where it lies.
    has_mpp = distances[0] < np.inf
    rough_beta = xp.where(rough_pf > 0, xp.maximum(-ndtri(rough_pf), 0.0), 0.0)
    reach = xp.sqrt(xp.maximum(xp.where(has_mpp, distances[0], 0.0), rough_beta) ** 2 + _NEGLIGIBLE)

    is_copy = xp.tril(directions @ directions.T > _SAME_DIRECTION, -1).any(axis=1)
    distances = xp.where(is_copy | (distances > reach), np.inf, distances)

    stands_in = ~has_mpp & (np.arange(len(distances)) == 0)
    towards_failures = unit(failure_samples.mean(axis=0) + 1e-9)
    directions = select(stands_in, towards_failures, directions)
    distances = xp.where(stands_in, rough_beta, distances)
    return Cones(directions, distances, reach, *principal_axes(g, row, directions, distances))


def _towards_mpps(g: LimitStates, row: Array, points: FoundMPPs) -> tuple[Array, Array]:
    """The direction and the distance of each MPP of the row and, for a system, of its members."""
    xp = backend(g, row, points)
    u = xp.asarray(points.u)[row]
    gradient = xp.asarray(points.gradient)[row]
    found = xp.asarray(points.found)[row]
    if g.systems:
        # The MPP of a member in parallel with others is no failure of the system.
        of_members = xp.nan_to_num(points.at_best(points.u))
        is_failure = ~(values_at(g, _JUST_BEYOND * of_members)[:, row] > 0)
        u = xp.concatenate([u, of_members])
        gradient = xp.concatenate([gradient, points.at_best(points.gradient)])
        found = xp.concatenate([found, xp.asarray(g.members)[row] & points.at_best(points.found) & is_failure])
    distances = norm(u)
    directions = xp.nan_to_num(unit(select(distances > 1e-3, u, -gradient)))
    found = found & (dot(directions, directions) > 0)
    return select(found, directions, 0.0), xp.where(found, distances, np.inf)

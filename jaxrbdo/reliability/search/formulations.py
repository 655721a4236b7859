"""The two design-point problems, as the pieces that `descent` needs of each.

Both are stated for h = +-g, signed so that lower is worse, and both have a Lagrangian whose gradient is
`on_u * u + on_gradient * grad h`. Everything is measured in standard deviations, so the scale of g is irrelevant.
Arrays have one entry for each search of a batch.
"""

import numpy as np

from ...numerics.backend import Array, backend, pytree, select, static
from ...numerics.special import dot, unit
from .inverse_hessian import Metric


def length(vector: Array) -> Array:
    return dot(vector, vector) ** 0.5


@pytree
class Point:
    u: Array
    value: Array
    normal: Array  # the gradient is slope * normal
    slope: Array
    steepest: Array  # the largest slope on the path so far

    @property
    def gap(self) -> Array:
        """The distance to h = 0 along the normal, to first order."""
        return self.value / self.slope

    @property
    def tangent_beta(self) -> Array:
        """The distance from the origin to the zeros of the tangent plane."""
        return self.gap - dot(self.u, self.normal)


@pytree
class Nearest:
    """FORM: minimise |u| where h(u) = 0. With a `radius`, no point outside that sphere is tried."""

    noise: float = static(default=0.0)
    radius: Array = None

    def is_usable(self, point: Point) -> Array:
        return (abs(point.gap) < np.inf) & (point.slope < np.inf)

    def is_lost(self, point: Point) -> Array:
        """g has levelled off short of zero, as it does at the end of a bounded variable's range; or the search
        has come to the edge of its sphere, and points beyond it."""
        levels_off = abs(point.gap) + length(point.u) > 1e9
        if self.radius is None:
            return levels_off
        return levels_off | (length(point.u) > 0.999 * self.radius) & (point.tangent_beta > self.radius)

    def is_entering(self, point: Point) -> Array:
        return backend(point.u).zeros(point.value.shape, bool)

    def multipliers(self, point: Point, metric: Metric, reach: Array) -> tuple[Array, Array]:
        along = metric.times(point.normal)
        gap = backend(point.u).clip(point.gap, -reach, reach)
        return backend(gap).ones_like(gap), (gap - dot(along, point.u)) / dot(along, point.normal) / point.slope

    def move(self, point: Point, step: Array) -> Array:
        u = point.u + step
        if self.radius is None:
            return u
        return u * backend(u).minimum(1.0, self.radius / length(u))[..., None]

    def improves(self, trial: Point, point: Point, on_gradient: Array) -> Array:
        penalty = 2 * backend(point.u).maximum(abs(on_gradient), length(point.u) / point.slope)
        growth = dot(trial.u - point.u, trial.u + point.u) / 2
        merit_falls = growth + penalty * (abs(trial.value) - abs(point.value)) < 0
        # A good step along a curved surface leaves it slightly, which the merit alone would punish.
        hugs_surface = backend(point.u).maximum(abs(trial.gap), abs(point.gap)) < 0.1 * length(trial.u - point.u)
        is_smooth = dot(trial.normal, point.normal) > 0.95
        return merit_falls | (hugs_surface & is_smooth & (self.score(trial) < self.score(point)))

    def residual(self, point: Point) -> Array:
        return length(point.u + length(point.u)[..., None] * point.normal) + abs(point.gap)

    def is_feasible(self, point: Point) -> Array:
        return abs(point.gap) < 1e-5

    def score(self, point: Point) -> Array:
        return length(point.u - point.gap[..., None] * point.normal)

    def witness(self, u: Array, value: Array) -> Array:
        """A score that the best point cannot exceed, given h at any u."""
        return backend(value).where(value <= 0, length(u), np.inf)

    def slack(self, point: Point) -> Array:
        """How far a witness must undercut a score to refute it."""
        return 1e-4 * (1 + length(point.u)) + 6 * self.noise

    def survey_radius(self, point: Point) -> Array:
        return backend(point.u).maximum(length(point.u) - 2 * self.slack(point), 0.0)


@pytree
class Lowest:
    """Inverse FORM: minimise h(u) where |u| = radius."""

    radius: Array
    noise: float = static(default=0.0)

    def is_usable(self, point: Point) -> Array:
        return (abs(point.value) < np.inf) & (point.slope < np.inf)

    def is_lost(self, point: Point) -> Array:
        return self.radius < 0  # never: the sphere holds every search

    def _is_on_sphere(self, u: Array) -> Array:
        return abs(length(u) - self.radius) <= 1e-9 * self.radius

    def is_entering(self, point: Point) -> Array:
        return ~self._is_on_sphere(point.u)

    def _scale(self, point: Point) -> Array:
        """The slope, with a floor for a minimum at which the whole gradient vanishes."""
        scale = backend(point.u).maximum(point.slope, 1e-3 * point.steepest)
        return backend(point.u).where(scale > 0, scale, 1.0)

    def multipliers(self, point: Point, metric: Metric, reach: Array) -> tuple[Array, Array]:
        along, on_gradient = metric.times(point.u), self.radius / self._scale(point)
        on_u = -on_gradient * point.slope * dot(along, point.normal) / dot(along, point.u)
        return backend(point.u).where(self.radius > 0, on_u, 0.0), on_gradient

    def move(self, point: Point, step: Array) -> Array:
        downhill = select(point.slope > 0, -point.normal, point.u)  # the mean-value step
        return self.radius[..., None] * unit(select(self.is_entering(point), downhill, point.u + step))

    def improves(self, trial: Point, point: Point, on_gradient: Array) -> Array:
        return trial.value < point.value

    def residual(self, point: Point) -> Array:
        outward = unit(point.u)
        tangential = length(point.normal - dot(point.normal, outward)[..., None] * outward)
        residual = self.radius * tangential * point.slope / self._scale(point)
        return backend(point.u).where(self.is_entering(point), np.inf, residual)

    def is_feasible(self, point: Point) -> Array:
        return self._is_on_sphere(point.u)

    def score(self, point: Point) -> Array:
        return point.value

    def witness(self, u: Array, value: Array) -> Array:
        return backend(value).where(self._is_on_sphere(u) & (value < np.inf), value, np.inf)

    def slack(self, point: Point) -> Array:
        return (1e-5 + 6 * self.noise) * point.steepest + 1e-12 * abs(point.value)

    def survey_radius(self, point: Point) -> Array:
        return self.radius


Goal = Nearest | Lowest

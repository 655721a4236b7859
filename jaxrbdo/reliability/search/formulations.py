"""The MPP and the inverse MPP as optimization problems, in the pieces that `descent` needs of each.

Both are stated for h = +-g, signed so that lower is worse. Both have a Lagrangian whose gradient is
`u_multiplier * u + h_multiplier * grad h`. Everything is measured in standard deviations, so the scale of g is
irrelevant. Arrays have one entry for each search of a batch.
"""

import numpy as np

from ...numerics.backend import Array, backend, pytree, select, static
from ...numerics.special import dot, unit
from .inverse_hessian import InverseHessian


def length(vector: Array) -> Array:
    """The Euclidean norm along the last axis, with no care for overflow or for its derivative at zero."""
    return backend(vector).sqrt(dot(vector, vector))


@pytree
class Point:
    """A point of standard normal space, with h and its gradient there."""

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
class MPPProblem:
    """FORM and RIA: minimise |u| where h(u) = 0. With a `radius`, no point outside that sphere is tried."""

    noise: float = static(default=0.0)
    radius: Array = None

    def objective(self, point: Point) -> Array:
        """|u|, after a first-order move onto h = 0."""
        return length(point.u - point.gap[..., None] * point.normal)

    def is_feasible(self, point: Point) -> Array:
        return abs(point.gap) < 1e-5

    def residual(self, point: Point) -> Array:
        """The error in the optimality conditions: u points against the gradient, and h = 0."""
        return length(point.u + length(point.u)[..., None] * point.normal) + abs(point.gap)

    def is_usable(self, point: Point) -> Array:
        """Whether a step can be computed from the point."""
        return (abs(point.gap) < np.inf) & (point.slope < np.inf)

    def is_hopeless(self, point: Point) -> Array:
        """Whether h = 0 is out of range from the point.

        Either g has levelled off short of zero, as it does at the end of a bounded variable's range, or the search
        has come to the edge of its sphere and points beyond it.
        """
        levels_off = abs(point.gap) + length(point.u) > 1e9
        if self.radius is None:
            return levels_off
        is_at_edge = length(point.u) > 0.999 * self.radius
        return levels_off | (is_at_edge & (point.tangent_beta > self.radius))

    def needs_projection(self, point: Point) -> Array:
        """Whether the next move only serves to meet the constraint: never."""
        return backend(point.u).zeros(point.value.shape, bool)

    def multipliers(self, point: Point, inverse_hessian: InverseHessian, trust_radius: Array) -> tuple[Array, Array]:
        """Those of u and of grad h for which the quasi-Newton step closes the gap, as far as it is trusted."""
        xp = backend(point.u)
        direction = inverse_hessian.times(point.normal)
        gap = xp.clip(point.gap, -trust_radius, trust_radius)
        h_multiplier = (gap - dot(direction, point.u)) / dot(direction, point.normal) / point.slope
        return xp.ones_like(gap), h_multiplier

    def move(self, point: Point, step: Array) -> Array:
        """The next point to try."""
        u = point.u + step
        if self.radius is None:
            return u
        return u * backend(u).minimum(1.0, self.radius / length(u))[..., None]

    def improves(self, trial: Point, point: Point, h_multiplier: Array) -> Array:
        """Whether to accept the trial, by the merit function |u|^2 / 2 + penalty |h|."""
        xp = backend(point.u)
        penalty = 2 * xp.maximum(abs(h_multiplier), length(point.u) / point.slope)
        growth = dot(trial.u - point.u, trial.u + point.u) / 2
        merit_falls = growth + penalty * (abs(trial.value) - abs(point.value)) < 0
        # A good step along a curved surface leaves it slightly, which the merit alone would punish (Maratos effect).
        hugs_surface = xp.maximum(abs(trial.gap), abs(point.gap)) < 0.1 * length(trial.u - point.u)
        is_smooth = dot(trial.normal, point.normal) > 0.95
        return merit_falls | (hugs_surface & is_smooth & (self.objective(trial) < self.objective(point)))

    def upper_bound(self, u: Array, value: Array) -> Array:
        """The bound on the least objective that follows from h at any u: the MPP is no further than a failure."""
        return backend(value).where(value <= 0, length(u), np.inf)

    def objective_tolerance(self, point: Point) -> Array:
        """How far an upper bound must undercut the point's objective to show that it is not the minimum."""
        return 1e-4 * (1 + length(point.u)) + 6 * self.noise

    def saddle_check_radius(self, point: Point) -> Array:
        """That of a sphere just inside the point, on which any failure is nearer than the point."""
        return backend(point.u).maximum(length(point.u) - 2 * self.objective_tolerance(point), 0.0)


@pytree
class InverseMPPProblem:
    """Inverse FORM and PMA: minimise h(u) where |u| = radius. The methods are those of `MPPProblem`."""

    radius: Array
    noise: float = static(default=0.0)

    def objective(self, point: Point) -> Array:
        return point.value

    def is_feasible(self, point: Point) -> Array:
        return self._is_on_sphere(point.u)

    def residual(self, point: Point) -> Array:
        """The error in the optimality condition: the gradient has no component along the sphere."""
        outward = unit(point.u)
        tangential = length(point.normal - dot(point.normal, outward)[..., None] * outward)
        residual = self.radius * tangential * point.slope / self._scale(point)
        return backend(point.u).where(self.needs_projection(point), np.inf, residual)

    def is_usable(self, point: Point) -> Array:
        return (abs(point.value) < np.inf) & (point.slope < np.inf)

    def is_hopeless(self, point: Point) -> Array:
        """Never: h has a minimum on every sphere."""
        return backend(point.u).zeros(point.value.shape, bool)

    def needs_projection(self, point: Point) -> Array:
        """Only a start can lie off the sphere."""
        return ~self._is_on_sphere(point.u)

    def multipliers(self, point: Point, inverse_hessian: InverseHessian, trust_radius: Array) -> tuple[Array, Array]:
        """Those of u and of grad h for which the quasi-Newton step is tangent to the sphere."""
        direction = inverse_hessian.times(point.u)
        h_multiplier = self.radius / self._scale(point)
        u_multiplier = -h_multiplier * point.slope * dot(direction, point.normal) / dot(direction, point.u)
        return backend(point.u).where(self.radius > 0, u_multiplier, 0.0), h_multiplier

    def move(self, point: Point, step: Array) -> Array:
        """The step, projected onto the sphere. From a start off the sphere, an AMV step instead."""
        amv_direction = select(point.slope > 0, -point.normal, point.u)
        return self.radius[..., None] * unit(select(self.needs_projection(point), amv_direction, point.u + step))

    def improves(self, trial: Point, point: Point, h_multiplier: Array) -> Array:
        return trial.value < point.value

    def upper_bound(self, u: Array, value: Array) -> Array:
        """The least h is no greater than h at any point of the sphere."""
        return backend(value).where(self._is_on_sphere(u) & (value < np.inf), value, np.inf)

    def objective_tolerance(self, point: Point) -> Array:
        return (1e-5 + 6 * self.noise) * point.steepest + 1e-12 * abs(point.value)

    def saddle_check_radius(self, point: Point) -> Array:
        return self.radius

    def _is_on_sphere(self, u: Array) -> Array:
        return abs(length(u) - self.radius) <= 1e-9 * self.radius

    def _scale(self, point: Point) -> Array:
        """The slope, with a floor for a minimum at which the whole gradient vanishes."""
        xp = backend(point.u)
        scale = xp.maximum(point.slope, 1e-3 * point.steepest)
        return xp.where(scale > 0, scale, 1.0)


Formulation = MPPProblem | InverseMPPProblem

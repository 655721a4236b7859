"""The importance sampling density: a mixture of round normal distributions in standard normal space."""

import numpy as np

from ...numerics.backend import Array, backend, pytree
from ...numerics.special import dot

_DEFENSIVE_WEIGHTS = np.array([0.05, 0.125, 0.125])
_DEFENSIVE_WIDENINGS = np.array([0.0, 0.5, 1.2])  # of the variance, in units of distance^2 / dimension
_NEGLIGIBLE = 36.0  # added to a squared distance, it makes the density 1e-8 times as great


@pytree
class ImportanceDensity:
    """q(u), the sum over the components of weight * Normal(centre, scale^2 I)."""

    centres: Array  # shape (components, dimension)
    scales: Array
    component_weights: Array
    limit: Array = np.inf  # a coordinate beyond it is too improbable to matter, whatever g does there

    def place(self, normals: Array, uniforms: Array) -> Array:
        """Samples of q, from a standard normal row and a uniform number for each. The latter picks the component."""
        xp = backend(self, normals)
        ends = xp.cumsum(self.component_weights)[:-1]
        component = (uniforms > ends[:, None]).sum(axis=0)
        return xp.asarray(self.centres)[component] + xp.asarray(self.scales)[component, None] * normals

    def log_ratios(self, u: Array) -> Array:
        """log of each component's term of q(u) / phi(u), of shape (samples, components)."""
        xp = backend(self, u)
        squares = dot(u, u)[:, None]
        from_centres = squares - 2 * u @ self.centres.T + dot(self.centres, self.centres)
        weights = self.component_weights
        log_weights = xp.where(weights > 0, xp.log(xp.maximum(weights, 1e-300)), -np.inf)
        return log_weights - u.shape[1] * xp.log(self.scales) - from_centres / (2 * self.scales**2) + squares / 2

    def log_weights(self, u: Array) -> Array:
        """log of each sample's importance weight, phi(u) / q(u)."""
        ratios = self.log_ratios(u)
        xp = backend(ratios)
        largest = ratios.max(axis=1)
        return -largest - xp.log(xp.exp(ratios - largest[:, None]).sum(axis=1))


def mixture_around(centres: Array, importance: Array, distance: Array, scales: Array = 1.0) -> ImportanceDensity:
    """Normals on the centres, and three defensive ones on the origin that guard against a region without a centre.

    The first of those is the standard normal itself, which bounds every weight (Hesterberg 1995). The others are
    widened so that their draws reach `distance` in any one direction.
    """
    xp = backend(centres, importance, distance)
    dimension = centres.shape[1]
    defensive_scales = xp.sqrt(1 + distance**2 / dimension * _DEFENSIVE_WIDENINGS)
    weights = (1 - _DEFENSIVE_WEIGHTS.sum()) * importance / xp.maximum(importance.sum(), 1e-300)
    weights = xp.concatenate([weights, _DEFENSIVE_WEIGHTS])
    return ImportanceDensity(
        centres=xp.concatenate([centres, xp.zeros((len(defensive_scales), dimension))]),
        scales=xp.concatenate([scales * xp.ones(len(centres)), defensive_scales]),
        component_weights=weights / weights.sum(),
        limit=xp.sqrt(xp.maximum(distance, abs(centres).max()) ** 2 + _NEGLIGIBLE),
    )

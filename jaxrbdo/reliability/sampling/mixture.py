"""A mixture of round normal distributions to sample from, in place of the standard one."""

import numpy as np

from ...numerics.backend import Array, backend, pytree
from ...numerics.special import dot

_DEFENSIVE_SHARES = np.array([0.05, 0.125, 0.125])
_NEGLIGIBLE = 36.0  # added to a squared distance, it makes the density 1e-8 times as great


@pytree
class ImportanceDensity:
    centres: Array  # shape (parts, dimension)
    scales: Array
    shares: Array
    reach: Array = np.inf  # a coordinate beyond it is too improbable to matter, whatever g does there

    def place(self, noise: Array, choice: Array) -> Array:
        """Samples, from standard normal rows and a uniform number for each."""
        xp = backend(self, noise)
        ends = xp.cumsum(self.shares)[:-1]
        part = (choice > ends[:, None]).sum(axis=0)
        return xp.asarray(self.centres)[part] + xp.asarray(self.scales)[part, None] * noise

    def log_ratios(self, u: Array) -> Array:
        """log of each part's share times its density, over the standard normal density: (samples, parts)."""
        xp, squares = backend(self, u), dot(u, u)[:, None]
        apart = squares - 2 * u @ self.centres.T + dot(self.centres, self.centres)
        log_shares = xp.where(self.shares > 0, xp.log(xp.maximum(self.shares, 1e-300)), -np.inf)
        return log_shares - u.shape[1] * xp.log(self.scales) - apart / (2 * self.scales**2) + squares / 2

    def log_weights(self, u: Array) -> Array:
        ratios = self.log_ratios(u)
        xp, largest = backend(ratios), ratios.max(axis=1)
        return -largest - xp.log(xp.exp(ratios - largest[:, None]).sum(axis=1))


def mixture_around(centres: Array, importance: Array, distance: Array, scales: Array = 1.0) -> ImportanceDensity:
    """Normals on the centres, and three on the origin that guard against a region without a centre.

    The first of those is the standard normal itself, which bounds every weight. The others are widened so
    that their draws reach `distance` in any one direction.
    """
    xp, dimension = backend(centres, importance, distance), centres.shape[1]
    widths = xp.sqrt(1 + distance**2 / dimension * np.array([0.0, 0.5, 1.2]))
    shares = (1 - _DEFENSIVE_SHARES.sum()) * importance / xp.maximum(importance.sum(), 1e-300)
    shares = xp.concatenate([shares, _DEFENSIVE_SHARES])
    return ImportanceDensity(
        xp.concatenate([centres, xp.zeros((len(widths), dimension))]),
        xp.concatenate([scales * xp.ones(len(centres)), widths]),
        shares / shares.sum(),
        xp.sqrt(xp.maximum(distance, abs(centres).max()) ** 2 + _NEGLIGIBLE),
    )

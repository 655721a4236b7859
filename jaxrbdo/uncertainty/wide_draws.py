"""Weighted standard normal draws that reach far into the tails: importance sampling from a defensive mixture.

Half of the draws are standard, so no weight exceeds 2 (Hesterberg 1995). The others are spread evenly over the
radius, along each variable's axis, or along directions in which a response was seen to be extreme.
"""

import dataclasses
import functools

import numpy as np

from ..numerics.special import ndtri, normal_density
from ..numerics.stratified import MOST_SOBOL_VARIABLES

_EXTREMES = 128  # the draws at either end of a response that give a direction
_MOST_ROWS = 8  # of an array, that get directions of their own


def sobol_points(seed: tuple[int, ...], count: int, dimension: int, replicates: int = 1) -> np.ndarray:
    """What `WideDensity.draws` takes: a uniform column, then `dimension` normal ones. Replicates follow one another."""
    is_small = count * (dimension + 1) <= 2**20
    return (_kept_points if is_small else _points)(seed, count, dimension, replicates)


def _points(seed: tuple[int, ...], count: int, dimension: int, replicates: int) -> np.ndarray:
    from scipy.stats import qmc

    rng = np.random.default_rng(seed)
    if dimension < MOST_SOBOL_VARIABLES:
        shares = np.concatenate(
            [qmc.Sobol(dimension + 1, rng=rng).random(count // replicates) for _ in range(replicates)]
        )
    else:
        shares = rng.random((count, dimension + 1))
    return np.column_stack([shares[:, 0], ndtri(np.clip(shares[:, 1:], 1e-10, 1 - 1e-10))])


_kept_points = functools.lru_cache(maxsize=12)(_points)


@dataclasses.dataclass(frozen=True)
class WideDensity:
    """The mixture: a standard normal, a component that is uniform in the radius, and one along each line."""

    reach: float  # in standard deviations
    axes: np.ndarray  # unit vectors, as rows
    directions: np.ndarray  # likewise
    standard_share: float = 0.5

    def draws(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The draws as rows, and their weights, whose mean is about 1."""
        from scipy.stats import chi

        lines = np.concatenate([self.axes, self.directions])
        shares = self._component_weights()
        ends = np.cumsum(shares)
        component = np.minimum(np.searchsorted(ends, points[:, 0], side="right"), len(shares) - 1)
        position = 1 - (ends[component] - points[:, 0]) / shares[component]  # uniform again, within its component
        u = points[:, 1:].copy()
        dimension = u.shape[1]
        greatest_radius = np.sqrt(self.reach**2 + dimension - 1)

        is_radial = component == 1
        u[is_radial] *= (greatest_radius * position[is_radial] / np.linalg.norm(u[is_radial], axis=1))[:, None]
        on_line = component >= 2
        line = lines[component[on_line] - 2]
        distance = self.reach * (2 * position[on_line] - 1)
        u[on_line] += (distance - np.sum(u[on_line] * line, axis=1))[:, None] * line

        # Each component's density, over the standard normal's.
        radius = np.linalg.norm(u, axis=1)
        radial = (radius <= greatest_radius) / (greatest_radius * np.maximum(chi.pdf(radius, dimension), 1e-300))
        distances = u @ lines.T
        along = (abs(distances) <= self.reach) / (2 * self.reach * normal_density(distances))
        return u, 1 / (shares[0] + shares[1] * radial + along @ shares[2:])

    def _component_weights(self) -> np.ndarray:
        """The components' weights: of the standard draws, of those spread over the radius, and of each line."""
        of_axes = np.full(len(self.axes), 1.5 / max(len(self.axes), 1))
        of_directions = np.full(len(self.directions), 2 / max(len(self.directions), 1))
        wide = np.concatenate([[0.5], of_axes, of_directions])
        return np.append(self.standard_share, (1 - self.standard_share) * wide / wide.sum())

    def aimed_at_extremes(self, u: np.ndarray, values: np.ndarray, power: float) -> "WideDensity":
        """With the directions in which each column of the values, found at the draws u, is greatest and least.

        An extreme draw counts by its distance from the median, to the `power`.
        """
        is_defined = np.isfinite(values).all(axis=1)
        u = u[is_defined]
        values = values[is_defined]
        if len(u) <= _EXTREMES:
            return self
        changes = values - np.median(values, axis=0)
        peakedness = abs(changes).max(axis=0) / np.maximum(np.median(abs(changes), axis=0), 1e-100)
        directions = []
        for row in np.argsort(-peakedness)[:_MOST_ROWS]:
            for excess in (changes[:, row], -changes[:, row]):
                extremes = np.argpartition(excess, -_EXTREMES)[-_EXTREMES:]
                extremes = extremes[excess[extremes] > 0]
                direction = excess[extremes] ** power @ u[extremes]
                if 0 < (length := np.linalg.norm(direction)) < np.inf:
                    directions.append(direction / length)
        return dataclasses.replace(self, directions=np.reshape(directions, (-1, u.shape[1])))

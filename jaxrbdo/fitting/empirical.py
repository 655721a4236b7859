"""The distribution of the observations themselves, with no family assumed."""

import dataclasses

import numpy as np

from .observations import Observations


@dataclasses.dataclass(frozen=True)
class Empirical:
    """Sorted intervals, each with its probability. An exact value is an interval of no width.

    What lies beyond the last finite bound is left out, so the probabilities may add up to less than 1.
    """

    lower: np.ndarray
    upper: np.ndarray
    mass: np.ndarray

    def plotting_positions(self) -> np.ndarray:
        """The cdf at `upper`. At an exact value it is the middle of the step."""
        return np.cumsum(self.mass) - np.where(self.lower == self.upper, self.mass / 2, 0)

    def histogram(self, edges: np.ndarray) -> np.ndarray:
        """The density in each bin. An interval's probability is spread evenly over it."""
        is_exact = self.lower == self.upper
        is_spread = ~is_exact & np.isfinite(self.lower)
        lower = self.lower[is_spread]
        below_edges = np.clip((edges[:, None] - lower) / (self.upper[is_spread] - lower), 0, 1) @ self.mass[is_spread]
        of_exact = np.histogram(self.upper[is_exact], edges, weights=self.mass[is_exact])[0]
        return (of_exact + np.diff(below_edges)) / np.diff(edges)


def _self_consistent(first: np.ndarray, last: np.ndarray, size: int) -> np.ndarray:
    """The most likely mass at each of `size` places, if each observation lies from its `first` to its `last`."""
    mass = np.full(size, 1 / size)
    for _ in range(2000):
        # Each observation spreads its share over the places that it allows, in proportion to their mass.
        cumulative = np.append(0, np.cumsum(mass))
        share = 1 / (cumulative[last + 1] - cumulative[first]) / len(first)
        change = np.bincount(first, share, size + 1) - np.bincount(last + 1, share, size + 1)
        before = mass
        mass = mass * np.cumsum(change)[:-1]
        if abs(mass - before).sum() < 1e-8:
            break
    return mass


def empirical(data: Observations) -> Empirical:
    """Turnbull's estimate, which is Kaplan and Meier's for right-censored data."""
    if not data.censored:
        values = np.sort(data.exact)
        return Empirical(values, values, np.full(data.count, 1 / data.count))
    lower, upper = data.bounds
    ends = np.unique(upper)
    last = np.searchsorted(ends, upper)
    first = np.where(lower == upper, last, np.searchsorted(ends, lower, side="right"))
    mass = _self_consistent(first, last, len(ends))
    beginnings = np.full(len(ends), -np.inf)
    np.maximum.at(beginnings, first, lower)
    is_kept = np.isfinite(ends) & (mass > 0.01 / data.count)
    return Empirical(beginnings[is_kept], ends[is_kept], mass[is_kept])

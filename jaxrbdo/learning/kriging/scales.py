"""The scales on which a response is modelled.

Stresses, deflections and lives are often near products of powers of their inputs, and range over orders of
magnitude. On logarithmic scales they are near linear, so both the inputs and the output may be put on one.
"""

import dataclasses
from typing import Any

import numpy as np

from ...numerics.backend import Array

# Beyond the runs a logarithmic scale goes on for so many factors of e, and then turns linear.
_TOWARD_THE_POLE = 1.0
_AWAY_FROM_THE_POLE = 3.0
_LEAST_SKEW = 1e-6


@dataclasses.dataclass(frozen=True)
class InputScale:
    """From a solver's inputs to coordinates of mean 0 and spread 1. Inputs that never varied are left out."""

    columns: np.ndarray
    floors: np.ndarray  # an input is on a logarithmic scale above its floor; 0 for a linear scale
    centres: np.ndarray
    spreads: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, logarithmic: bool) -> "InputScale":
        columns = np.flatnonzero(np.ptp(points, axis=0) > 1e-12 * abs(points).max(axis=0))
        floors = logarithmic * 0.1 * np.maximum(points[:, columns].min(axis=0), 0.0)
        unscaled = cls(columns, floors, np.zeros(len(columns)), np.ones(len(columns)))(points)
        return cls(columns, floors, unscaled.mean(axis=0), unscaled.std(axis=0))

    def __call__(self, points: Array, xp: Any = np) -> Array:
        z = points[..., self.columns]
        if self.floors.any():
            floors = np.where(self.floors > 0, self.floors, 1.0)
            z = xp.where(self.floors > 0, xp.log(xp.maximum(z, floors)) + xp.minimum(z / floors - 1, 0.0), z)
        return (z - self.centres) / self.spreads

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """The derivative of each coordinate in its input."""
        z = points[..., self.columns]
        return 1 / (np.where(self.floors > 0, np.maximum(z, self.floors), 1.0) * self.spreads)


@dataclasses.dataclass(frozen=True)
class OutputScale:
    """t = log|y - pole|, scaled to run from 0 at the least output seen to 1 at the greatest.

    `skew` is log|greatest - pole| - log|least - pole|. At 0 the pole is infinitely far, and the scale is linear.
    """

    least: float
    span: float
    skew: float

    @classmethod
    def of(cls, values: np.ndarray, skew: float) -> "OutputScale":
        span = np.ptp(values) or max(abs(values[0]), 1.0)
        return cls(values.min(), span, skew if abs(skew) > _LEAST_SKEW else _LEAST_SKEW)

    def skew_for(self, values: np.ndarray) -> float:
        """The skew that keeps the pole where it is, for other outputs."""
        pole = self.least - self.span / np.expm1(self.skew)
        if values.min() <= pole <= values.max():
            return self.skew
        return float(np.log((values.max() - pole) / (values.min() - pole)))

    def __call__(self, y: np.ndarray) -> np.ndarray:
        """For outputs within the range seen."""
        return np.log1p(np.expm1(self.skew) * (y - self.least) / self.span) / self.skew

    def _logarithmic_part(self, t: Array, xp: Any) -> Array:
        return xp.clip(self.skew * t, min(self.skew, 0) - _TOWARD_THE_POLE, max(self.skew, 0) + _AWAY_FROM_THE_POLE)

    def output(self, t: Array, xp: Any = np) -> Array:
        """The inverse. Its linear ends let it reach every value, so that no failure is ruled out by the scale."""
        exponent = self._logarithmic_part(t, xp)
        beyond = self.skew * t - exponent
        return self.least + self.span * (xp.expm1(exponent) + xp.exp(exponent) * beyond) / np.expm1(self.skew)

    def output_slope(self, t: np.ndarray) -> np.ndarray:
        """dy / dt."""
        return self.span * self.skew * np.exp(self._logarithmic_part(t, np)) / np.expm1(self.skew)

"""Where a solver works: a Gaussian classifier, fitted by expectation propagation (Minka 2001).

Its latent function is positive where the solver works, and is about the distance to the boundary in spreads of the
inputs. It has the simplest form that separates the runs: mainly a limit on one input or a range of it, a plane, or a
curved surface.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from ...numerics.backend import Array
from .correlation import matern_5_2, squared_distances
from .process import Prediction
from .scales import InputScale

_BLUR = 1e-3  # the standard deviation of the probit's noise: a solver's boundary is sharp
_OFFSET = 3.0  # the prior spread of the constant term
_MINOR_SLOPE = 0.05
_SWEEPS = 60
_DAMPING = 0.3
_MOST_BUMPS = 150


@dataclasses.dataclass(frozen=True)
class _Terms:
    """The functions of which the latent one is a sum, each with a standard normal weight."""

    linear: np.ndarray  # the prior spread of each coordinate's slope
    squared: np.ndarray  # the coordinates that enter so
    bumps: np.ndarray  # the centres of Matern functions
    width: float = 1.0

    def __call__(self, x: Array, xp: Any = np) -> Array:
        bumps = matern_5_2(squared_distances(x, self.bumps, xp) / self.width**2, 0, xp)
        return xp.concatenate([xp.full((len(x), 1), _OFFSET), x * self.linear, x[:, self.squared] ** 2 / 2, bumps], 1)


def _forms(x: np.ndarray, works: np.ndarray) -> Iterator[_Terms]:
    """From the simplest to the most general."""
    every = np.arange(x.shape[1])
    none = every[:0]
    alike = np.ones(len(every))
    mainly = np.where(np.eye(len(every)), 1.0, _MINOR_SLOPE)  # one coordinate in each row
    good, bad = x[works], x[~works]
    gaps = np.maximum(bad.min(axis=0) - good.max(axis=0), good.min(axis=0) - bad.max(axis=0))
    if gaps.max() > 0:
        yield _Terms(mainly[gaps.argmax()], none, x[:0])
    for k in every[((bad < good.min(axis=0)) | (bad > good.max(axis=0))).all(axis=0)]:
        yield _Terms(mainly[k], every[[k]], x[:0])
    yield _Terms(alike, none, x[:0])
    yield _Terms(alike, every, x[:0])
    apart = squared_distances(good, bad)
    nearest_good = good[np.argsort(apart.min(axis=1))]
    nearest_bad = bad[np.argsort(apart.min(axis=0))]
    bumps = np.vstack([nearest_bad[: _MOST_BUMPS // 2], nearest_good[: _MOST_BUMPS // 2]])
    for width in (1.0, 0.3):
        yield _Terms(alike, none, bumps, width * np.sqrt(x.shape[1]))


def _posterior(signed_terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the weights, given that each row's sum is positive."""
    count, size = signed_terms.shape
    site_precisions = np.zeros(count)
    site_shifts = np.zeros(count)
    mean, covariance = np.zeros(size), np.eye(size)
    for _ in range(_SWEEPS):
        variances = ((signed_terms @ covariance) * signed_terms).sum(axis=1)
        cavity_variances = 1 / np.maximum(1 / variances - site_precisions, 1e-6 / variances)
        cavity_means = cavity_variances * (signed_terms @ mean / variances - site_shifts)

        # Match the moments of each cavity, cut off at zero.
        spreads = np.sqrt(cavity_variances + _BLUR**2)
        z = np.maximum(cavity_means / spreads, -5.0)
        ratios = np.exp(-(z**2) / 2 - special.log_ndtr(z)) / np.sqrt(2 * np.pi)
        means = cavity_means + cavity_variances * ratios / spreads
        variances = cavity_variances * (1 - cavity_variances * ratios * (z + ratios) / spreads**2)
        site_precisions += _DAMPING * (1 / variances - 1 / cavity_variances - site_precisions)
        site_shifts += _DAMPING * (means / variances - cavity_means / cavity_variances - site_shifts)
        site_precisions = np.clip(site_precisions, 0.0, _BLUR**-2)

        covariance = np.linalg.inv(np.eye(size) + signed_terms.T @ (site_precisions[:, None] * signed_terms))
        mean = covariance @ signed_terms.T @ site_shifts
    return mean, covariance


class Classifier:
    nugget = 1e-6
    noise = 0.0

    def __init__(self, points: np.ndarray, works: np.ndarray, inputs: InputScale) -> None:
        self.inputs = inputs
        x = inputs(points)
        signs = np.where(works, 1.0, -1.0)
        for self.terms in _forms(x, works):
            signed_terms = signs[:, None] * self.terms(x)
            self.weights, self.covariance = _posterior(signed_terms)
            if (signed_terms @ self.weights > 0).all():
                break
        slope = self._slope_near(x[~works])
        self.weights = self.weights / slope
        self.covariance = self.covariance / slope**2

    def _slope_near(self, x: np.ndarray, step: float = 0.01) -> float:
        latent = functools.partial(self._latent, xp=np)
        changes = [latent(x + step * axis) - latent(x - step * axis) for axis in np.eye(x.shape[1])]
        return max(float(np.linalg.norm(changes, axis=0).mean()) / (2 * step), 1e-3)

    def _latent(self, x: Array, xp: Any) -> Array:
        return self.terms(x, xp) @ self.weights

    def mean(self, points: Array, xp: Any = np) -> Array:
        return self._latent(self.inputs(points, xp), xp)

    def predict(self, points: np.ndarray) -> Prediction:
        """The signs say nothing of the latent function's size, so its error along itself is left out."""
        terms = self.terms(self.inputs(points))
        variances = ((terms @ self._shape_covariance) * terms).sum(axis=1)
        return Prediction(terms @ self.weights, 2 * np.sqrt(np.maximum(variances, 0.0)))

    @functools.cached_property
    def _shape_covariance(self) -> np.ndarray:
        across = np.eye(len(self.weights)) - np.outer(self.weights, self.weights) / (self.weights @ self.weights)
        return across @ self.covariance @ across

    def information(self, points: np.ndarray) -> np.ndarray:
        """A run gives only a sign, which says nothing where that is sure: 1 at even odds, and 0 far from them."""
        prediction = self.predict(points)
        works = special.ndtr(2 * prediction.mean / (prediction.band + 1e-300))
        return (4 * works * (1 - works)) ** 2

    def error_covariance(self, points: np.ndarray) -> np.ndarray:
        terms = self.terms(self.inputs(points))
        return terms @ self._shape_covariance @ terms.T

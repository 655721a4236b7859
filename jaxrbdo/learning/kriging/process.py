"""A Gaussian process with a linear trend, conditioned on runs: universal kriging, with gradients where known."""

import copy
import dataclasses
import functools
from typing import Any

import numpy as np
from scipy import linalg, special

from ...numerics.backend import Array
from .correlation import Correlation, slopes_with_slopes, squared_distances, value_with_slopes
from .scales import InputScale, OutputScale

LEAST_NUGGET = 1e-12
_LEAST_VARIANCE = 1e-20  # of a process whose runs lie on its trend


@dataclasses.dataclass(frozen=True)
class Data:
    """One output's runs, in the solver's own units."""

    points: np.ndarray
    values: np.ndarray
    with_slopes: np.ndarray  # the indices of the points that have slopes
    slopes: np.ndarray  # of shape (those points, inputs); NaN where unknown


@dataclasses.dataclass(frozen=True)
class Hyperparameters:
    correlation: Correlation
    inputs: InputScale
    lengths: np.ndarray
    nugget: float  # the variance of the noise, over that of the process
    skew: float  # of the output's scale
    # One more direction in which the correlation falls, over its length. It serves a response that changes quickly
    # with one combination of inputs, as near a resonance or at an oblique kink. It is empty if there is none.
    ridge: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))

    @functools.cached_property
    def stretch(self) -> np.ndarray:
        """A, such that the squared distance between two points is |(x - x') A|^2."""
        axes = np.diag(1 / self.lengths)
        return np.c_[axes, self.ridge] if len(self.ridge) else axes

    @functools.cached_property
    def metric(self) -> np.ndarray:
        return self.stretch @ self.stretch.T


@dataclasses.dataclass(frozen=True)
class Prediction:
    """On the process's own scale. The true value is within `band` of `mean` with a probability of about 95%."""

    mean: np.ndarray
    band: np.ndarray


class Process:
    """The observations are the values, followed by the known slopes."""

    def __init__(self, data: Data, parameters: Hyperparameters) -> None:
        self.data = data
        self.parameters = parameters
        self.scale = OutputScale.of(data.values, parameters.skew)
        self.x = parameters.inputs(data.points)
        self.x_with_slopes = self.x[data.with_slopes]
        self.has_slope = np.isfinite(data.slopes[:, parameters.inputs.columns])
        self.observations, self.log_jacobian = self.observed_on(self.scale)

        trend = self._trend_of_observations()
        self.basis = _orthonormalising(trend)
        self.covariance = self._covariance_of_observations()
        self.factor = _cholesky(self.covariance, parameters.nugget)

        # Generalised least squares for the trend.
        self.trend_q, self.trend_r = np.linalg.qr(self.whitened(trend @ self.basis))
        white = self.whitened(self.observations)
        residuals = white - self.trend_q @ (self.trend_q.T @ white)
        self.coefficients = self.basis @ np.linalg.solve(self.trend_r, self.trend_q.T @ white)
        self.weights = self.whitened(residuals, transposed=True)
        self.freedom = max(len(white) - self.basis.shape[1], 1)
        self.variance = residuals @ residuals / self.freedom + _LEAST_VARIANCE

    def observed_on(self, scale: OutputScale) -> tuple[np.ndarray, float]:
        """The observations on an output scale, and the log of their Jacobian in the solver's own units."""
        inputs, sloped = self.parameters.inputs, self.data.with_slopes
        t = scale(self.data.values)
        value_factors = 1 / scale.output_slope(t)
        slope_factors = (value_factors[sloped, None] / inputs.slopes(self.data.points[sloped]))[self.has_slope]
        slopes = self.data.slopes[:, inputs.columns][self.has_slope] * slope_factors
        return np.concatenate([t, slopes]), np.log(value_factors).sum() + np.log(slope_factors).sum()

    def _trend_of_observations(self) -> np.ndarray:
        inputs = self.x.shape[1]
        of_slopes = np.eye(inputs, inputs + 1, 1)[np.nonzero(self.has_slope)[1]]
        return np.vstack([_trend(self.x), of_slopes])

    def _covariance_of_observations(self) -> np.ndarray:
        of_values = self._correlations(self.x, self.distances_from(self.x))
        if not self.has_slope.any():
            return of_values
        blocks = slopes_with_slopes(self.parameters.correlation, self.parameters.metric, self.x_with_slopes)
        of_slopes = np.hstack([of_values[:, len(self.x) :].T, blocks[self.has_slope][:, self.has_slope]])
        return np.vstack([of_values, of_slopes])

    def distances_from(self, x: Array, xp: Any = np) -> Array:
        """The squared distances s from each x to each run."""
        return squared_distances(x @ self.parameters.stretch, self.x @ self.parameters.stretch, xp)

    def _correlations(self, x: Array, s: Array, xp: Any = np) -> Array:
        """Of the values at x with the observations."""
        k = self.parameters.correlation
        if not self.has_slope.any():
            return k(s, 0, xp)
        sloped = self.x_with_slopes, s[:, self.data.with_slopes]
        with_slopes = value_with_slopes(k, self.parameters.metric, x, *sloped, xp).reshape(len(x), -1)
        if not self.has_slope.all():
            with_slopes = with_slopes[:, self.has_slope.ravel()]
        return xp.concatenate([k(s, 0, xp), with_slopes], axis=1)

    def whitened(self, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
        return linalg.solve_triangular(self.factor, columns, trans=int(transposed), lower=True, check_finite=False)

    @functools.cached_property
    def precision(self) -> np.ndarray:
        """The inverse covariance of the observations, with the trend projected out."""
        lower = linalg.lapack.dpotri(self.factor, lower=True)[0]
        of_trend = self.whitened(self.trend_q, transposed=True)
        return lower + np.tril(lower, -1).T - of_trend @ of_trend.T

    @property
    def noise(self) -> float:
        """The standard deviation of the noise or rounding, on the process's scale."""
        return float(np.sqrt(self.variance * self.parameters.nugget))

    def for_the_mean_alone(self) -> "Process":
        """A copy without the matrices that only the error band needs, which are most of its size."""
        small = copy.copy(self)
        for name in ("covariance", "factor", "precision", "trend_q"):
            vars(small).pop(name, None)
        return small

    def output(self, t: Array, xp: Any = np) -> Array:
        return self.scale.output(t, xp)

    def output_slope(self, t: np.ndarray) -> np.ndarray:
        return self.scale.output_slope(t)

    def mean(self, points: Array, xp: Any = np) -> Array:
        x = self.parameters.inputs(points, xp)
        return self._mean(x, self._correlations(x, self.distances_from(x, xp), xp))

    def _mean(self, x: Array, correlations: Array) -> Array:
        return self.coefficients[0] + x @ self.coefficients[1:] + correlations @ self.weights

    def _explained(self, x: np.ndarray, correlations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Factors of the variance that the runs remove, and that the unknown trend adds. Points are columns."""
        removed = self.whitened(correlations.T)
        added = np.linalg.inv(self.trend_r).T @ (_trend(x) @ self.basis).T - self.trend_q.T @ removed
        return removed, added

    def _deviation(self, removed: np.ndarray, added: np.ndarray) -> np.ndarray:
        share = 1 - np.einsum("ij,ij->j", removed, removed) + np.einsum("ij,ij->j", added, added)
        return np.sqrt(self.variance * np.maximum(share, 0.01 * LEAST_NUGGET))

    def predict(self, points: np.ndarray) -> Prediction:
        x = self.parameters.inputs(points)
        s = self.distances_from(x)
        correlations = self._correlations(x, s)
        deviation = self._deviation(*self._explained(x, correlations))
        return Prediction(self._mean(x, correlations), self._band_factors(s) * deviation)

    @functools.cached_property
    def _squared_errors(self) -> np.ndarray:
        """Of each value when it is left out, in units of its predicted variance (Dubrule 1983)."""
        count = len(self.x)
        return self.weights[:count] ** 2 / (self.variance * np.maximum(np.diag(self.precision)[:count], 1e-12))

    def _band_factors(self, s: np.ndarray) -> np.ndarray:
        """Student's 97.5% point, widened where the nearest runs were predicted worse than the process expects.

        One variance for the whole space is too small near a kink (Le Gratiet and Cannamela 2015).
        """
        closeness = 1 / (s + 1e-30)
        closeness *= closeness
        local = closeness @ self._squared_errors / closeness.sum(axis=1)
        return special.stdtrit(self.freedom, 0.975) * np.sqrt(np.maximum(local, 1.0))

    def error_covariance(self, points: np.ndarray) -> np.ndarray:
        """Of the errors of the predictions, over the process's variance."""
        x = self.parameters.inputs(points)
        removed, added = self._explained(x, self._correlations(x, self.distances_from(x)))
        stretched = x @ self.parameters.stretch
        prior = self.parameters.correlation(squared_distances(stretched, stretched), 0, np)
        return prior - removed.T @ removed + added.T @ added

    def information(self, points: np.ndarray) -> np.ndarray:
        """A run gives the value, wherever it is."""
        return np.ones(len(points))

    @property
    def nugget(self) -> float:
        return self.parameters.nugget

    def mean_slopes(self, points: np.ndarray) -> np.ndarray:
        """The gradient of the mean in the solver's inputs."""
        x = self.parameters.inputs(points)
        return self._in_inputs(points, self.coefficients[1:] + self._weighted_slopes(x, self.weights[None]))

    def band_slopes(self, points: np.ndarray) -> np.ndarray:
        """The gradient of the band, but for that of its slowly changing factor."""
        x = self.parameters.inputs(points)
        s = self.distances_from(x)
        removed, added = self._explained(x, self._correlations(x, s))
        kriging_weights = self.whitened(removed + self.trend_q @ added, transposed=True).T
        of_trend = (self.basis @ np.linalg.solve(self.trend_r, added)).T[:, 1:]
        of_half_variance = self.variance * (of_trend - self._weighted_slopes(x, kriging_weights))
        factors = self._band_factors(s) / self._deviation(removed, added)
        return self._in_inputs(points, factors[:, None] * of_half_variance)

    def _weighted_slopes(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient in x of the correlations with the observations, summed with weights for each point."""
        k = self.parameters.correlation
        metric = self.parameters.metric
        s = self.distances_from(x)
        factors = 2 * k(s, 1, np) * weights[:, : len(self.x)]
        slopes = factors.sum(axis=1)[:, None] * x - factors @ self.x
        if self.has_slope.any():
            of_slopes = np.zeros((len(weights), *self.has_slope.shape))
            of_slopes[:, self.has_slope] = weights[:, len(self.x) :]
            s = s[:, self.data.with_slopes]
            along = np.einsum("ijq,ijq->ij", of_slopes, (x @ metric)[:, None] - self.x_with_slopes @ metric)
            factors = -4 * k(s, 2, np) * along
            slopes += factors.sum(axis=1)[:, None] * x - factors @ self.x_with_slopes
            slopes -= 2 * np.einsum("ij,ijq->iq", k(s, 1, np), of_slopes)
        return slopes @ metric

    def steepest_direction(self) -> np.ndarray:
        """The unit direction in which the slope of the mean varies most over the runs."""
        slopes = self._weighted_slopes(self.x, self.weights[None])
        slopes -= slopes.mean(axis=0)
        direction = np.linalg.eigh(slopes.T @ slopes)[1][:, -1]
        return direction * np.sign(direction[abs(direction).argmax()])

    def _in_inputs(self, points: np.ndarray, in_coordinates: np.ndarray) -> np.ndarray:
        slopes = np.zeros(points.shape)
        slopes[:, self.parameters.inputs.columns] = in_coordinates * self.parameters.inputs.slopes(points)
        return slopes


def _trend(x: np.ndarray) -> np.ndarray:
    return np.hstack([np.ones((len(x), 1)), x])


def _orthonormalising(trend: np.ndarray) -> np.ndarray:
    """The combinations of the trend's terms that the runs determine; the constant alone if they are too few."""
    if len(trend) < trend.shape[1] + 2:
        return np.eye(trend.shape[1], 1) / np.linalg.norm(trend[:, 0])
    _, sizes, directions = np.linalg.svd(trend, full_matrices=False)
    is_determined = sizes > 1e-7 * sizes[0]
    return directions[is_determined].T / sizes[is_determined]


def _cholesky(covariance: np.ndarray, nugget: float) -> np.ndarray:
    """With a larger nugget where rounding leaves the matrix indefinite."""
    diagonal = np.diag(np.diag(covariance))
    while True:
        try:
            return linalg.cholesky(covariance + nugget * diagonal, lower=True, check_finite=False)
        except np.linalg.LinAlgError:
            if nugget > 1:
                raise
            nugget *= 10

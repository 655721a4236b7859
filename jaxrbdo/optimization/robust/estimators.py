"""The mean, the spread or a percentile of a response, as a smooth function of the design."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...model.limit_states import LimitStates
from ...model.statistic import Estimator
from ...numerics.backend import Array, backend, pytree, static, stop_gradient
from ...numerics.batching import map_in_batches
from ...numerics.special import ndtri, norm, normal_density
from ...reliability.methods.edr import EDR
from ...reliability.methods.form import FORM
from ...reliability.methods.moment_methods import (
    Extreme,
    MomentMethod,
    RowMoments,
    ThreePoint,
    by_three_points,
    row_moments,
    three_points,
    with_nan_code,
)
from ...status import Severity
from ...uncertainty.pearson_quantiles import Quantiles

_WINDOW = 0.2  # in normal scores: the width of the ranks that a sampled percentile weighs
_FAR_WEIGHT = 0.1  # the importance weight below which a draw counts as far out
_LEAST_SHARE = 1e-12
_DRAWS_TO_DECORRELATE = 4  # for each variable


@functools.lru_cache(maxsize=4)
def matched_draws(samples: int, dimension: int, kind: str) -> np.ndarray:
    """Antithetic draws with the exact covariance of standard normals, so that a linear response has no error."""
    from scipy.stats import qmc

    count = samples // 2
    rng = np.random.default_rng(0)
    if kind == "sobol":
        shares = qmc.Sobol(dimension, rng=rng).random_base2((count - 1).bit_length())[:count]
    elif kind == "latin":
        shares = qmc.LatinHypercube(dimension, rng=rng).random(count)
    else:
        shares = rng.random((count, dimension))
    u = ndtri(np.clip(shares, _LEAST_SHARE, 1 - _LEAST_SHARE))
    if _DRAWS_TO_DECORRELATE * dimension <= count:
        u = np.linalg.solve(np.linalg.cholesky(u.T @ u / count), u.T).T
    u /= np.sqrt(np.mean(u**2, axis=0))
    return np.concatenate([u, -u])


def _smooth_quantile(values: Array, z: Array) -> Array:
    """The quantile at the normal score z, by a local quadratic fit of the sorted values against their scores."""
    scores = ndtri((np.arange(values.shape[-1]) + 0.5) / values.shape[-1])
    t = (scores - z) / _WINDOW
    powers = t[:, None] ** np.arange(3)
    kernel = normal_density(t)
    kernel /= kernel.sum()
    weights = kernel * (powers @ jnp.linalg.inv(powers.T @ (kernel[:, None] * powers))[0])
    return jnp.sort(values, axis=-1) @ weights


def _weighted_moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and the std of each row. A draw so far out that the usual ones never get there may be undefined."""
    is_left_out = ~jnp.isfinite(values) & (weights < _FAR_WEIGHT)
    values = jnp.where(is_left_out, 0.0, values)
    shares = jnp.where(is_left_out, 0.0, weights)
    shares /= shares.sum(axis=1, keepdims=True)
    mean = jnp.sum(shares * values, axis=1)
    return mean, norm(jnp.sqrt(stop_gradient(shares)) * (values - mean[:, None]))


@pytree
class Spread(Estimator):
    """The estimator of a response's mean and std; or with a `level`, the mean and that percentile."""

    level: Array
    draws: Array  # for MonteCarlo: the same at every design
    method: MomentMethod | FORM = static()
    is_default: bool = static(default=False)  # whether the method was left to us
    weights: Array = None  # of draws that reach the tails; None for equal ones

    @property
    def searches(self) -> bool:  # type: ignore[override]
        return isinstance(self.method, ThreePoint | FORM) or (isinstance(self.method, EDR) and self.level is not None)

    def search(self, g: LimitStates) -> Any:
        if isinstance(self.method, FORM):
            return Extreme.of(g, -ndtri(self.level))
        if isinstance(self.method, EDR) and self.level is not None:
            return Quantiles.around(self._shape(row_moments(stop_gradient(g), None, self.method)))
        return three_points(g) if self.searches else None

    def estimate(self, g: LimitStates, found: Any) -> tuple[Array, Array]:
        if isinstance(self.method, FORM):
            mean = 0 * found.value  # inverse FORM gives none, and a percentile asks for none
            std_or_percentile = found.moving(g, -ndtri(self.level))
            code = found.code
        elif self.draws is not None:
            mean, std_or_percentile = self._sampled(g)
            code = np.zeros(g.rows.size, int)
        else:
            is_searched = isinstance(self.method, ThreePoint)
            moments = by_three_points(g, found) if is_searched else row_moments(g, None, self.method)
            mean = moments.mean
            std_or_percentile = self._std_or_percentile(moments, found)
            code = moments.code
        code = with_nan_code(code, mean, std_or_percentile)
        return jnp.where(code >= Severity.ERROR, np.nan, jnp.stack([mean, std_or_percentile])), code

    def _shape(self, moments: RowMoments) -> Array:
        """What a quantile of Pearson's distribution depends on: the normal score, the skewness and the kurtosis."""
        score = ndtri(self.level) + 0 * moments.skewness
        return backend(score).stack([score, moments.skewness, moments.kurtosis])

    def _std_or_percentile(self, moments: RowMoments, found: Any) -> Array:
        if self.level is None:
            return moments.std
        z = found.at(self._shape(moments)) if isinstance(found, Quantiles) else ndtri(self.level)
        return moments.mean + z * moments.std

    def _sampled(self, g: LimitStates) -> tuple[Array, Array]:
        values = map_in_batches(g, self.draws, max(1, g.batch // 16)).T
        if self.weights is not None:
            return _weighted_moments(values, self.weights)
        mean = values.mean(axis=1)
        changes = values - mean[:, None]
        std = norm(changes) / len(self.draws) ** 0.5
        if self.level is None:
            return mean, std
        # A control variate: the response's linear part has a known percentile, which shows most of the sample's error.
        z = ndtri(self.level)
        coefficients = changes @ self.draws / len(self.draws)
        error = _smooth_quantile(coefficients @ self.draws.T, z) - z * norm(coefficients)
        linear_share = (norm(coefficients) / jnp.where(std > 0, std, 1.0)) ** 2
        return mean, mean + _smooth_quantile(changes, z) - linear_share * error

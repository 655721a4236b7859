"""The log-likelihood of a family, and its slopes."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from .families import Family
from .observations import Observations


def _log_probability_within(scipy: Any, intervals: np.ndarray, arguments: list[Any]) -> np.ndarray:
    """The difference is taken in the nearer tail, where it keeps its digits."""
    lower, upper = intervals.T
    from_below = scipy.cdf(upper, *arguments)
    from_above = scipy.sf(lower, *arguments)
    within_lower_tail = from_below - scipy.cdf(lower, *arguments)
    within_upper_tail = from_above - scipy.sf(upper, *arguments)
    return np.log(np.where(from_below < from_above, within_lower_tail, within_upper_tail))


def log_likelihood(family: Family, data: Observations, theta: np.ndarray) -> np.ndarray:
    """The sum of the log densities of exact values and the log probabilities of censored ones; -inf if impossible.

    Further axes of `theta` are a batch. The exact values may have the same batch in front.
    """
    scipy = family.scipy
    arguments = [np.expand_dims(argument, -1) for argument in family.arguments(*theta)]
    total = scipy.logpdf(data.exact, *arguments).sum(axis=-1)
    if data.below.size:
        total = total + scipy.logcdf(data.below, *arguments).sum(axis=-1)
    if data.above.size:
        total = total + scipy.logsf(data.above, *arguments).sum(axis=-1)
    if data.intervals.size:
        total = total + _log_probability_within(scipy, data.intervals, arguments).sum(axis=-1)
    return np.where(np.isfinite(total), total, -np.inf)


def slopes(
    function: Callable[[np.ndarray], np.ndarray], theta: np.ndarray, axes: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian along the columns of `axes`, by central differences. A batch comes first in both."""
    size = len(theta)
    moves = step * axes.T.reshape(size, size, *[1] * (theta.ndim - 1))
    centre = function(theta)
    gradient = np.zeros((*centre.shape, size))
    hessian = np.zeros((*centre.shape, size, size))
    for i in range(size):
        ahead = function(theta + moves[i])
        behind = function(theta - moves[i])
        gradient[..., i] = (ahead - behind) / (2 * step)
        hessian[..., i, i] = (ahead - 2 * centre + behind) / step**2
    for i, j in itertools.combinations(range(size), 2):
        move = moves[i] + moves[j]
        diagonal = (function(theta + move) - 2 * centre + function(theta - move)) / step**2
        hessian[..., i, j] = hessian[..., j, i] = (diagonal - hessian[..., i, i] - hessian[..., j, j]) / 2
    return gradient, hessian

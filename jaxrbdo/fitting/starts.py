"""Where the search for the greatest likelihood starts."""

import contextlib
import itertools

import numpy as np
from scipy import special

from .families import ANY, POSITIVE, Family
from .likelihood import log_likelihood
from .observations import Observations

# A GEV's or a Pareto's shape is near zero, of either sign. Most other families have positive shapes.
_SHAPES = (-0.4, -0.1, 0.1, 0.4, 1.5, 4.0, 15.0)
_MOST_STARTS = 3


def _by_moments(family: Family, values: np.ndarray) -> list[np.ndarray]:
    """For a family with a fixed range: the spread and the mean of the logarithm, or of the logit."""
    lower, upper = family.support
    inside = values[(values > lower) & (values < upper)]
    if family.size == 1:
        return [np.log([inside.mean()])]
    unbounded = np.log(inside) if family.support == POSITIVE else special.logit(inside)
    return [np.array([np.log(unbounded.std()), unbounded.mean()])]


def _by_quartiles(family: Family, values: np.ndarray) -> list[np.ndarray]:
    """For each of a few shapes, the location and the scale that match the quartiles."""
    first, median, third = np.quantile(np.unique(values), [0.25, 0.5, 0.75])
    starts = []
    for shapes in itertools.product(_SHAPES, repeat=family.size - 2):
        standard = family.scipy.ppf([0.25, 0.5, 0.75], *shapes)
        scale = (third - first) / (standard[2] - standard[0])
        if scale > 0:
            starts.append(np.array([np.log(scale), median - scale * standard[1], *shapes]))
    return starts


def _by_scipy(family: Family, values: np.ndarray) -> list[np.ndarray]:
    """SciPy's own fit. It gets standardized values, since its starts and tolerances have units."""
    with contextlib.suppress(RuntimeError, ValueError, ArithmeticError):
        *shapes, location, scale = family.scipy.fit((values - values.mean()) / values.std())
        return [np.array([np.log(scale * values.std()), values.mean() + location * values.std(), *shapes])]
    return []


def _widened(family: Family, data: Observations, theta: np.ndarray) -> np.ndarray:
    """theta, with its spread doubled about the median until every observation is possible."""
    for _ in range(40):
        if np.isfinite(log_likelihood(family, data, theta)):
            break
        theta = theta.copy()
        theta[0] += np.log(2)
        if family.support == ANY:
            theta[1] = 2 * theta[1] - np.median(data.rough)
    return theta


def starts(family: Family, data: Observations) -> list[np.ndarray]:
    """The most likely few of several guesses. Without a shape, one is enough."""
    values = data.rough
    if family.support != ANY:
        guesses = _by_moments(family, values)
    else:
        guesses = _by_quartiles(family, values) + _by_scipy(family, values)
    guesses = [_widened(family, data, theta) for theta in guesses]
    heights = np.array([log_likelihood(family, data, theta) for theta in guesses])
    best = np.argsort(-heights)[: 1 if family.size <= 2 else _MOST_STARTS]
    return [guesses[k] for k in best if np.isfinite(heights[k])]

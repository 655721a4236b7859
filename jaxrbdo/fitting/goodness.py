"""Anderson and Darling's test of a fit, by a parametric bootstrap.

Its tables hold only for known parameters. So samples are drawn from the fit, and each is fitted again. SciPy's
`goodness_of_fit` does the same one sample at a time; here all take their Newton steps together.
"""

import functools

import numpy as np

from .estimate import Estimate
from .families import Family
from .likelihood import log_likelihood, slopes
from .observations import Observations

SAMPLES = 499
_LARGEST_SAMPLE = 100  # beyond it the distribution of the statistic no longer changes


def anderson_darling(family: Family, values: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The statistic A^2 of the values along the last axis."""
    count = values.shape[-1]
    ordered = np.sort(values)
    arguments = [np.expand_dims(argument, -1) for argument in family.arguments(*theta)]
    logs = family.scipy.logcdf(ordered, *arguments) + family.scipy.logsf(ordered, *arguments)[..., ::-1]
    return -count - logs @ np.arange(1, 2 * count, 2) / count


def _newton_step(family: Family, samples: np.ndarray, theta: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """theta after a step uphill for each sample, halved until the likelihood rises."""
    height = functools.partial(log_likelihood, family, Observations(samples))
    gradient, hessian = (np.where(np.isfinite(part), part, 0.0) for part in slopes(height, theta, axes, 1e-3))
    curvatures, directions = np.linalg.eigh(-hessian)
    along = np.einsum("bi,bij->bj", gradient, directions) / np.maximum(abs(curvatures), 1e-2)
    step = axes @ np.einsum("bij,bj->ib", directions, np.clip(along, -2, 2))
    before = height(theta)
    is_worse = np.ones(len(samples), bool)
    for _ in range(12):
        after = log_likelihood(family, Observations(samples[is_worse]), (theta + step)[:, is_worse])
        is_worse[is_worse] = after < before[is_worse]
        if not is_worse.any():
            break
        step[:, is_worse] /= 2
    return np.where(is_worse, theta, theta + step)


def _refitted(family: Family, samples: np.ndarray, start: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The estimate of each sample. The columns of `axes` are about one standard error long."""
    theta = np.repeat(start[:, None], len(samples), axis=1)
    is_moving = np.ones(len(samples), bool)
    for _ in range(25):
        before = theta[:, is_moving]
        theta[:, is_moving] = after = _newton_step(family, samples[is_moving], before, axes)
        is_moving[is_moving] = abs(np.linalg.solve(axes, after - before)).max(axis=0) > 0.01
        if not is_moving.any():
            break
    return theta


def p_value(estimate: Estimate, seed: int) -> float:
    """The chance that a sample of the family fits as badly as the data. NaN for censored data or a rough maximum."""
    family = estimate.family
    data = estimate.data
    if data.censored or estimate.factor is None:
        return np.nan
    count = min(data.count, _LARGEST_SAMPLE)
    with np.errstate(all="ignore"):
        arguments = family.arguments(*estimate.theta)
        samples = family.scipy.rvs(*arguments, size=(SAMPLES, count), random_state=np.random.default_rng(seed))
        theta = _refitted(family, samples, estimate.theta, estimate.factor * np.sqrt(data.count / count))
        simulated = anderson_darling(family, samples, theta)
        observed = anderson_darling(family, data.exact, estimate.theta)
    simulated = simulated[np.isfinite(simulated)]
    if np.isnan(observed) or len(simulated) < 0.9 * SAMPLES:
        return np.nan
    return float((1 + np.sum(simulated >= observed)) / (1 + len(simulated)))

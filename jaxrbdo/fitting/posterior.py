"""The posterior of a family's parameters, as weights on a grid.

The prior is flat in theta: in the location, the logarithm of the spread, and any shape. The grid is centred on the
estimate and measured in standard errors. Its steps grow outwards, since the posterior of a few values has long tails.
"""

import dataclasses

import numpy as np

from .estimate import Estimate
from .likelihood import log_likelihood

_DEPTH = 45.0  # weights below exp(-45) of the greatest do not show at beta 8
_STEP_AND_RINGS = {1: (0.1, 160), 2: (0.25, 64), 3: (0.5, 26)}  # by the number of parameters
MOST_PARAMETERS = max(_STEP_AND_RINGS)
_STRETCH = 4.0  # standard errors, beyond which the steps grow
_CHUNK = 1_000_000  # densities at a time


@dataclasses.dataclass(frozen=True)
class Posterior:
    """`rough_weights` use every other point and leave out the rim. Where they agree, the grid is good enough."""

    theta: np.ndarray
    weights: np.ndarray
    rough_weights: np.ndarray


def _points(estimate: Estimate, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """theta at these points of an even grid, and the log of the volume that each stands for."""
    move = estimate.factor @ (_STRETCH * np.sinh(steps / _STRETCH))
    log_volume = np.log(np.cosh(steps / _STRETCH)).sum(axis=0)
    if len(move) > 1:  # the location is the less certain, the greater the spread
        move[1] *= np.exp(move[0])
        log_volume += move[0]
    return estimate.theta[:, None] + move, log_volume


def _heights(estimate: Estimate, theta: np.ndarray) -> np.ndarray:
    """The log-likelihood relative to its maximum."""
    count = theta.shape[1]
    chunks = np.array_split(theta, min(count, 1 + count * estimate.data.count // _CHUNK), axis=1)
    heights = [log_likelihood(estimate.family, estimate.data, chunk) for chunk in chunks]
    return np.concatenate(heights) - estimate.log_likelihood


def posterior(estimate: Estimate) -> Posterior:
    """Rings of points are added around the estimate until their weights no longer count."""
    size = estimate.family.size
    step, rings = _STEP_AND_RINGS[size]
    index = np.indices([2 * rings + 1] * size).reshape(size, -1) - rings
    ring = np.ceil(np.linalg.norm(index, axis=0))
    theta, log_volume = _points(estimate, step * index)
    log_weights = np.full(len(ring), -np.inf)
    for k in range(rings + 1):
        log_weights[ring == k] = log_volume[ring == k] + _heights(estimate, theta[:, ring == k])
        if log_weights[ring == k].max() < -_DEPTH:
            break
    is_kept = log_weights > -_DEPTH
    weights = np.exp(log_weights[is_kept] - log_weights.max())
    is_rough = (index % 2 == 0).all(axis=0) & (ring <= 0.9 * rings)
    rough = np.where(is_rough[is_kept], weights, 0.0)
    return Posterior(theta[:, is_kept], weights / weights.sum(), rough / rough.sum())

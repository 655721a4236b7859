"""The axes across a direction in which the boundary curves most, and how widely to draw the lines along them.

Where the boundary has the curvature k at an MPP, the failures spread across it with the variance 1 / (1 + beta k).
Lines that spread likewise each hold about the same weighted probability. The first Sobol coordinates go to these axes.
"""

import numpy as np

from ...model.limit_states import LimitStates, gradients_at
from ...numerics.backend import Array, backend, is_traced
from ...numerics.special import dot

AXES = 3
_MOST_VARIABLES = 200
_STEP = 0.5  # long enough to see the curvature over the region, and not only at the MPP
_VARIANCES = 0.75, 5.0  # the least and the greatest; below one half the weights would have no variance
_ALONG = -1e6  # an eigenvalue that sets the direction itself apart


def principal_axes(g: LimitStates, row: Array, directions: Array, distances: Array) -> tuple[Array, Array]:
    """For each direction, unit axes (zero where there are too few), and the variance of the failures along each."""
    xp = backend(g, row, directions)
    axes = np.zeros((len(directions), AXES, g.dimension))
    variances = np.ones((len(directions), AXES))
    if not g.has_gradient or g.cost.is_external or g.dimension > _MOST_VARIABLES:
        return axes, variances
    if is_traced(g, row, directions):
        return _of_directions(g, row, directions, xp.where(distances < np.inf, distances, 0.0))
    is_used = distances < np.inf
    axes[is_used], variances[is_used] = _of_directions(g, row, directions[is_used], distances[is_used])
    return axes, variances


def _of_directions(g: LimitStates, row: Array, directions: Array, distances: Array) -> tuple[Array, Array]:
    xp = backend(g, row, directions)
    count, n = directions.shape
    along = directions[:, :, None] * directions[:, None]
    across = np.eye(n) - along

    steps = xp.concatenate([np.zeros((count, 1, n)), _STEP * across], axis=1)
    u = (distances[:, None] * directions)[:, None] + steps
    gradients = gradients_at(g, row + np.zeros(count * (n + 1), int), u.reshape(-1, n))[1].reshape(u.shape)
    slope = -dot(gradients[:, 0], directions)
    hessian = (gradients[:, 1:] - gradients[:, :1]) / (_STEP * slope[:, None, None])
    hessian = xp.nan_to_num(hessian + hessian.mT).clip(-100, 100) / 2

    # Rounding is not to choose the axes, as it would among equal curvatures, nor their signs.
    tie_breaker = np.linspace(1e-3, 2e-3, n)
    curvatures, vectors = xp.linalg.eigh(across @ (hessian + np.diag(tie_breaker)) @ across + _ALONG * along)
    greatest = np.arange(count)[:, None], 1 + xp.argsort(-abs(curvatures[:, 1:]), axis=1)[:, :AXES]
    axes = vectors.mT[greatest]
    axes = axes * xp.where(axes @ tie_breaker < 0, -1.0, 1.0)[..., None]

    beta = xp.where(slope > 0, distances, 0.0)  # the formula is for a safe origin
    variances = 1 / (1 + beta[:, None] * curvatures[greatest]).clip(1 / _VARIANCES[1], 1 / _VARIANCES[0])
    lacking = AXES - axes.shape[1]
    return xp.pad(axes, ((0, 0), (0, lacking), (0, 0))), xp.pad(variances, ((0, 0), (0, lacking)), constant_values=1)

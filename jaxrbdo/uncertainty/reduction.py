"""Four moments of each limit state by eigenvector dimension reduction (as in Youn and Wang 2008).

The response is taken as a sum of functions of one variable each. Each is fitted through a few points of its cut,
and integrated by quadrature. The cumulants of independent terms add.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ..model.limit_states import LimitStates
from ..numerics.backend import Array, pytree, static, stop_gradient, to_host
from ..numerics.batching import map_in_batches
from .cuts import NODES, Axes, cuts_of, evaluation_count, pairs_of, require_size
from .moving_least_squares import fit

_BATCH_NUMBERS = 2**22
_DENSITY = np.exp(-(NODES**2) / 2)


@pytree
class FourMoments:
    """Vectors over the rows that are not systems. A row that is not finite holds placeholders, so that its NaN
    reaches no other row's derivative; a flat one has std 0 and a normal's skewness and kurtosis."""

    mean: Array
    std: Array
    skewness: Array
    kurtosis: Array  # 3 for a normal
    is_finite: Array  # every response was
    is_flat: Array
    evaluations: int = static()


def _cumulants(values: Array, density: np.ndarray) -> Array:
    """The first four cumulants along a new first axis, from values at the nodes along the last."""
    weights = density / density.sum()
    mean = values @ weights
    second, third, fourth = ((values - mean[..., None]) ** power @ weights for power in (2, 3, 4))
    return jnp.stack([mean, second, third, fourth - 3 * second**2])


def _interaction(fits: Array, curves: Array, planes: Array) -> Array:
    """What the cumulants of each plane add to those of its two lines. Every other node is enough for that."""
    first, second = pairs_of(len(fits)).T
    fits = fits[:, ::2]
    curves = curves[:, ::2]
    density = _DENSITY[::2]
    additive = curves[first, :, None] + curves[second, None, :]
    surfaces = (additive + fits[first] @ planes @ fits[second].mT).reshape(len(planes), -1)
    of_planes = _cumulants(surfaces, np.outer(density, density).ravel()).sum(axis=1)
    return of_planes - (len(fits) - 1) * _cumulants(curves, density).sum(axis=1)


def _of_row(axes: Axes, row: tuple[Array, Array]) -> tuple[Array, Array]:
    """A unit for one row, and its cumulants in that unit: fourth powers in the user's units could overflow."""
    lines, planes = row
    largest = stop_gradient(jnp.max(jnp.stack([abs(part).max() for part in jax.tree.leaves(row)])))
    unit = jnp.where(largest > 0, largest, 1.0)
    knots = jnp.stack([axes.abscissa(axes.knots, axes.scores), axes.scores], axis=1)
    at = jnp.stack([axes.abscissa(axes.nodes, NODES), jnp.broadcast_to(NODES, axes.nodes.shape)], axis=1)
    fits = jax.vmap(fit)(knots, at, lines / unit)
    curves = jnp.einsum("apk,ak->ap", fits, lines / unit)
    cumulants = _cumulants(curves, _DENSITY).sum(axis=1)  # of independent terms, so they add
    return unit, cumulants if planes is None else cumulants + _interaction(fits, curves, planes / unit)


@functools.partial(jax.jit, static_argnames=("points", "bivariate"))
def _four_moments(g: LimitStates, points: int, bivariate: bool) -> FourMoments:
    cuts = cuts_of(g, points, eigenvectors=True, bivariate=bivariate)
    for_planes = g.dimension * len(NODES) // 8 if bivariate else 0
    width = g.dimension * len(NODES) * (points + for_planes)
    of_row = functools.partial(_of_row, cuts.axes)
    unit, cumulants = map_in_batches(of_row, (cuts.lines, cuts.planes), max(1, _BATCH_NUMBERS // width))
    shift, variance, third, fourth = jnp.where(cuts.is_flat[:, None], np.array([0.0, 1, 0, 0]), cumulants).T
    return FourMoments(
        mean=cuts.centre + unit * shift,
        std=jnp.where(cuts.is_flat, 0.0, unit * jnp.sqrt(variance)),
        skewness=third / variance**1.5,
        kurtosis=3 + fourth / variance**2,
        is_finite=cuts.is_finite,
        is_flat=cuts.is_flat,
        evaluations=evaluation_count(g.dimension, points, bivariate),
    )


def four_moments(g: LimitStates, points: int = 3, bivariate: bool = False) -> FourMoments:
    """Each row's moments, from `points` (3 or 5) on each axis, and with `bivariate` their grid on each plane."""
    require_size("EDR", g, points, bivariate)
    return to_host(_four_moments(g, points, bivariate))

"""Quantiles of the Pearson distribution with given moments."""

import numpy as np

from ..numerics.backend import Array, backend, pytree, repeat_while, stop_gradient
from .pearson import has_fit, normal_score

_GRID_STEP = 1e-3


@pytree
class Quantiles:
    """The inverse of `normal_score`, solved on a small grid around some (score, skewness, kurtosis).

    Interpolating in that grid gives two derivatives, at a small share of what compiling the exact ones takes.
    """

    centre: Array  # (3, rows)
    grid: Array  # (3, 3, 3, rows)

    @classmethod
    def around(cls, centre: Array) -> "Quantiles":
        xp, centre = backend(centre), stop_gradient(centre)
        offsets = _GRID_STEP * (np.indices((3, 3, 3)).reshape(3, -1, 1) - 1)
        score, skewness, kurtosis = (centre[:, None] + offsets).reshape(3, -1)

        def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
            z, step = state
            return z + xp.where(normal_score(z, skewness, kurtosis)[0] > score, -step, step), step / 2

        with np.errstate(all="ignore"):
            z = repeat_while(lambda state: state[1] > 1e-13, halve, (0 * score, np.float64(32)), traced=xp is not np)[0]
        return cls(centre, xp.where(has_fit(skewness, kurtosis), z, np.nan).reshape(3, 3, 3, -1))

    def at(self, point: Array) -> Array:
        xp, t = backend(self, point), (point - self.centre) / _GRID_STEP
        return xp.einsum("ijkr,ir,jr,kr->r", self.grid, *xp.stack([t * (t - 1) / 2, 1 - t**2, t * (t + 1) / 2], axis=1))

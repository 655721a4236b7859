"""Quantiles of the Pearson distribution with given moments."""

import numpy as np

from ..numerics.backend import Array, backend, is_traced, pytree, repeat_while, stop_gradient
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
        """Solve for the grid by bisection."""
        traced = is_traced(centre)
        xp = backend(centre)
        centre = stop_gradient(centre)
        offsets = _GRID_STEP * (np.indices((3, 3, 3)).reshape(3, -1, 1) - 1)
        score, skewness, kurtosis = (centre[:, None] + offsets).reshape(3, -1)

        def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
            z, step = state
            return z + xp.where(normal_score(z, skewness, kurtosis)[0] > score, -step, step), step / 2

        def is_coarse(state: tuple[Array, Array]) -> Array:
            _, step = state
            return step > 1e-13

        with np.errstate(all="ignore"):
            z, _ = repeat_while(is_coarse, halve, (0 * score, np.float64(32)), traced=traced)
        return cls(centre, xp.where(has_fit(skewness, kurtosis), z, np.nan).reshape(3, 3, 3, -1))

    def at(self, point: Array) -> Array:
        """The standardised quantile at a (score, skewness, kurtosis) near the centre, by quadratic interpolation."""
        xp = backend(self, point)
        t = (point - self.centre) / _GRID_STEP
        lagrange = xp.stack([t * (t - 1) / 2, 1 - t**2, t * (t + 1) / 2], axis=1)
        return xp.einsum("ijkr,ir,jr,kr->r", self.grid, *lagrange)

"""A random variable that is given by a table of its quantile at Phi(z)."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from ..inputs.marginals import panels
from ..inputs.marginals.distribution import Distribution, Native
from ..inputs.marginals.tabulated import between
from ..inputs.marginals.tabulation import Scale
from ..numerics.backend import Array
from ..numerics.special import normal_density

REACH = 8.0  # in z; beyond it the table continues in a straight line
MOST_Y = 300.0  # so that the square of exp(y) is finite
_PANELS = 32


def _mean_and_std(scale: Scale, z: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Over an even grid of z. A moment that the ends of the grid still add to is infinite."""
    if (scale.rise and y[-1] > MOST_Y) or (scale.fall and y[0] < -MOST_Y):
        return np.full(2, np.inf)
    x = scale.x_and_slope(y)[0]
    weights = normal_density(z) / normal_density(z).sum()
    distance = abs(x - np.median(x))
    exists = [(weights * distance**k)[[0, -1]].max() < 1e-7 * (weights @ distance**k) for k in (1, 2)]
    mean = weights @ x
    return np.where(exists, [mean, np.sqrt(weights @ (x - mean) ** 2)], np.inf)


class QuantileTable(Distribution):
    """The table holds y(z), the variable on a `Scale` without bounds."""

    _tabulated = True
    _title: str

    def __init__(self, title: str, scale: Scale, y: Callable[..., np.ndarray], low: float, high: float) -> None:
        knots = np.linspace(low, high, _PANELS + 1)
        z = np.linspace(low, high, 641)
        data = {
            "moments": _mean_and_std(scale, z, y(z)),
            "form": np.array([scale.rise, scale.fall, scale.width]),
            "knots": knots,
            "coefficients": panels.fit(y(panels.points_in(knots[:-1], knots[1:]))),
        }
        self._set(_title=title, _data={name: part[None] for name, part in data.items()})
        self._declare(origin=scale.origin)

    def _name(self) -> str:
        return self._title

    def __repr__(self) -> str:
        return self._title

    def _repr_html_(self) -> None:  # type: ignore[override]
        return None  # it has no parameters to show

    @staticmethod
    def _native(origin: Array, moments: Array, form: Array, knots: Array, coefficients: Array) -> Native:
        return origin, moments, form, knots, coefficients

    @staticmethod
    def _from_normal(z: Array, origin: Array, moments: Array, form: Array, *table: Array) -> Array:
        rise, fall, width = form.T
        y = jnp.clip(panels.interpolate(z, *table), -MOST_Y, MOST_Y)
        unbounded = origin + rise * jnp.exp(y) - fall * jnp.exp(-y)
        return jnp.where(width > 0, between(y, origin, origin + width), unbounded)

    @staticmethod
    def _moments(origin: Array, moments: Array, *_: Array) -> tuple[Array, Array]:
        mean, std = jnp.where(jnp.isfinite(moments.T), moments.T, jnp.nan)
        return mean, std

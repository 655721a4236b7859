"""Tables of cubics on equal cells: the quickest way to look a smooth function up for each of many draws."""

import functools

import jax.numpy as jnp
import numpy as np

from ...numerics.backend import Array
from ...numerics.kernels import computed_once

_POINTS = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2  # Chebyshev's, on (0, 1)
_TO_POWERS = np.linalg.inv(np.vander(_POINTS))


def points(low: float, high: float, cells: int) -> np.ndarray:
    """Where to evaluate the function, of shape (4, cells)."""
    return low + (high - low) * (np.arange(cells) + _POINTS[:, None]) / cells


def fit(values: Array) -> Array:
    """From the values at those points to each cell's coefficients, highest power first."""
    return _TO_POWERS @ values


def look_up(x: Array, table: Array, low: float, high: float) -> Array:
    """The function at x. Beyond the table it keeps its value at the end."""
    return computed_once(lambda: _look_up(x, table, low, high))


def _look_up(x: Array, table: Array, low: float, high: float) -> Array:
    cells = table.shape[1]
    place = (jnp.clip(x, low, high) - low) * (cells / (high - low))
    cell = jnp.clip(place.astype(np.int32), 0, cells - 1)
    terms = (jnp.asarray(row).at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False) for row in table)
    return functools.reduce(lambda total, term: total * (place - cell) + term, terms)

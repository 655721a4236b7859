"""Correlation functions, and the covariances of values and slopes that follow from them.

Each is a function k(s) of a squared distance s = (x - x')^T M (x - x'). With e = M (x - x'),

    cov(f(x), f(x'))                   = k
    cov(f(x), df(x') / dx'_q)          = -2 k' e_q
    cov(df(x) / dx_p, df(x') / dx'_q)  = -4 k'' e_p e_q - 2 k' M_pq.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...numerics.backend import Array

# From s, the order of the derivative in s (up to 3), and the array module.
Correlation = Callable[[Array, int, Any], Array]

_TINY = 1e-30  # under a root, so that a derivative at s = 0 is finite


def gaussian(s: Array, order: int, xp: Any) -> Array:
    """For a response that is smooth to every order."""
    return (-0.5) ** order * xp.exp(-0.5 * s)


def matern_5_2(s: Array, order: int, xp: Any) -> Array:
    """For one with two derivatives."""
    r = xp.sqrt(5 * s + _TINY)
    decay = xp.exp(-r)
    if order == 0:
        return (1 + r + 5 / 3 * s) * decay
    if order == 1:
        return -5 / 6 * (1 + r) * decay
    return 25 / 12 * decay if order == 2 else -125 / 24 * decay / r


def matern_3_2(s: Array, order: int, xp: Any) -> Array:
    """For one with kinks."""
    r = xp.sqrt(3 * s + _TINY)
    decay = xp.exp(-r)
    if order == 0:
        return (1 + r) * decay
    if order == 1:
        return -1.5 * decay
    return 9 / 4 * decay / r if order == 2 else -27 / 8 * decay * (1 + r) / r**3


def squared_distances(a: Array, b: Array, xp: Any = np) -> Array:
    """Between each row of a and each row of b."""
    squares = a @ (-2 * b.T)
    squares += (a * a).sum(axis=1)[:, None]
    squares += (b * b).sum(axis=1)
    return xp.maximum(squares, 0.0)


def value_with_slopes(k: Correlation, metric: np.ndarray, a: Array, b: Array, s: Array, xp: Any = np) -> Array:
    """The covariance of the values at a with the slopes at b, of shape (a, b, inputs)."""
    return -2 * k(s, 1, xp)[..., None] * ((a @ metric)[:, None] - b @ metric)


def slopes_with_slopes(k: Correlation, metric: np.ndarray, a: np.ndarray) -> np.ndarray:
    """The covariance of the slopes at a with each other, of shape (a, inputs, a, inputs)."""
    offsets = a[:, None] - a
    e = offsets @ metric
    s = (offsets * e).sum(axis=2)
    blocks = -4 * k(s, 2, np)[..., None, None] * e[..., :, None] * e[..., None, :]
    blocks -= 2 * k(s, 1, np)[..., None, None] * metric
    return blocks.transpose(0, 2, 1, 3)

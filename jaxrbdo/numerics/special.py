"""Functions of the standard normal distribution, and of vectors, that keep their digits at the extremes."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .backend import Array, backend, is_traced, stop_gradient

Z95 = 1.959963984540054  # half-width of a 95% interval, in standard errors
_TABLE_END = 10  # the table covers |z| up to here
_CELLS = 64  # of the table, to a unit of z
_SHORT = 4  # a vector
_UNDERFLOW = 36.0  # Phi(-z) leaves the range of float64 soon after


def ndtr(z: Array) -> Array:
    """Phi(z)."""
    if is_traced(z):
        return 0.5 * jax.lax.erfc(-z / math.sqrt(2))
    import scipy.special

    return scipy.special.ndtr(z)


def ndtri(p: Array) -> Array:
    """The inverse of Phi."""
    if is_traced(p):
        return jax.scipy.special.ndtri(p)
    import scipy.special

    return scipy.special.ndtri(p)


@jax.custom_jvp
def traced_ndtri(p: Array) -> Array:
    """The inverse of Phi inside a kernel, with its derivative in closed form.

    Autodiff of JAX's rational approximation is slow to compile, and overflows in the tail.
    """
    return jax.scipy.special.ndtri(p)


@traced_ndtri.defjvp
def _ndtri_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = traced_ndtri(*primals)
    return z, tangents[0] * math.sqrt(2 * math.pi) * jnp.exp(z * z / 2)


def normal_density(z: Array) -> Array:
    return backend(z).exp(-z * z / 2) / math.sqrt(2 * math.pi)


def hazard(beta: Array) -> Array:
    """-d log(pf) / d beta, which turns a standard error of beta into a CoV of pf."""
    beta = backend(beta).clip(beta, -_UNDERFLOW, _UNDERFLOW)
    return normal_density(beta) / ndtr(-beta)


@jax.jit  # so that the kernels of one model share its trace
def log_minus_log_ndtr(z: Array) -> Array:
    """log(-log Phi(z)), finite for every z. Every extreme-value quantile is a function of it."""
    upper = z > 0
    distance = jnp.where(upper, z, -z)
    is_far = distance > _UNDERFLOW
    near = jnp.where(is_far, 1.0, distance)
    far = jnp.where(is_far, distance, _UNDERFLOW)
    tail = ndtr(-near)
    w = 1 / (far * far)
    mills_series = 1 + w * (-1 + w * (3 + w * (-15 + w * 105)))
    # Logarithms are most of the cost, so one serves all cases, and a series stands in for log1p.
    first = jnp.log(jnp.where(is_far, mills_series / (far * math.sqrt(2 * math.pi)), jnp.where(upper, 1 - tail, tail)))
    first -= jnp.where(is_far, far * far / 2, 0.0)
    series = tail * functools.reduce(lambda total, k: 1 / k + tail * total, range(9, 0, -1), 0.1)
    return jnp.where(upper & is_far, first, jnp.log(jnp.where(upper & (tail < 0.02), series, -first)))


@functools.cache
def _cubics() -> np.ndarray:
    """Hermite's cubics through `log_minus_log_ndtr`, cell by cell, with the highest power first."""
    from scipy.special import log_ndtr

    z = np.linspace(-_TABLE_END, _TABLE_END, 2 * _TABLE_END * _CELLS + 1)
    values = np.log(-log_ndtr(z))
    slopes = normal_density(z) / (ndtr(z) * log_ndtr(z) * _CELLS)
    rise = np.diff(values)
    left = slopes[:-1]
    right = slopes[1:]
    return np.stack([left + right - 2 * rise, 3 * rise - 2 * left - right, left, values[:-1]])


def quick_log_minus_log_ndtr(z: Array) -> Array:
    """`log_minus_log_ndtr` from a table, to 1e-10 wherever a random draw can fall, at a third of the cost."""
    place = (z + _TABLE_END) * _CELLS
    cell = jnp.clip(place.astype(np.int32), 0, 2 * _TABLE_END * _CELLS - 1)
    terms = (
        jnp.asarray(row, z.dtype).at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for row in _cubics()
    )
    return functools.reduce(lambda total, term: total * (place - cell.astype(z.dtype)) + term, terms)


def nan_to_num(values: np.ndarray, **replacements: Any) -> np.ndarray:
    """`np.nan_to_num`, at a tenth of its cost where there is nothing to replace."""
    return values.copy() if np.isfinite(values).all() else np.nan_to_num(values, **replacements)


def dot(a: Array, b: Array) -> Array:
    """The inner product along the last axis."""
    if type(a) is type(b) is np.ndarray and a.shape[-1] == b.shape[-1] and a.dtype == b.dtype == float:
        return np.vecdot(a, b)
    products = a * b
    if is_traced(products) and 0 < products.shape[-1] <= _SHORT:  # XLA fuses a few additions, but not a reduction
        return functools.reduce(jnp.add, jnp.unstack(products, axis=-1))
    return products.sum(axis=-1)


def norm(vector: Array) -> Array:
    """Euclidean length along the last axis: no overflow or underflow, and a zero derivative at zero."""
    xp = backend(vector)
    if xp is np and vector.size:
        squares = np.einsum("...i,...i", vector, vector)
        if squares.min() > 1e-280 and squares.max() < 1e280:
            return np.sqrt(squares)
    largest = stop_gradient(xp.abs(vector).max(axis=-1, initial=0.0))
    is_zero = largest == 0
    scaled = vector / xp.where(is_zero, 1.0, largest)[..., None]
    return largest * xp.sqrt(xp.where(is_zero, 1.0, dot(scaled, scaled)))


def unit(vector: Array) -> Array:
    """`vector` at length one; zero stays zero."""
    length = norm(vector)[..., None]
    return vector / backend(vector).where(length == 0, 1.0, length)

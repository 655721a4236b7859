"""Nataf's model: the correlation of normals that gives the marginals a stated Pearson correlation.

With each standardised marginal expanded in orthonormal Hermite polynomials, x_i = sum_k a_ik h_k(z_i),
Mehler's formula gives rho_ij = sum_k a_ik a_jk r^k for normals correlated by r: a polynomial to invert.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from ...numerics.backend import Array
from ...numerics.implicit import increasing_root
from ...numerics.special import norm, unit

_TERMS = 48
_MIRROR = (-1.0) ** np.arange(_TERMS)  # takes the coefficients of x to those of -x
_PERFECT = 1e-12
_SAME_SHAPE = 1e-9


@functools.cache
def quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes, and the matrix that takes values there to the coefficients a_1, a_2, ..."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(128)
    polynomials = np.polynomial.hermite_e.hermevander(nodes, _TERMS)[:, 1:]
    norms = np.array([math.sqrt(math.factorial(k)) for k in range(1, _TERMS + 1)])
    return nodes, (weights[:, None] / weights.sum() * polynomials / norms).T


def hermite_coefficients(values: Array, std: Array) -> Array:
    """The a_k, of shape (variables, terms), from the marginals' values at the nodes, shape (nodes, variables).

    NaN for a marginal whose variance the series does not hold: it is infinite, or nearly so.
    """
    middle = values[len(values) // 2]
    deviations = values - middle
    is_constant = jnp.all(deviations == 0, axis=0)  # zero spread: any correlation is as good as any other
    coefficients = (quadrature()[1] @ deviations).T
    is_whole = jnp.abs(norm(coefficients) - std) <= 2e-3 * std + 1e-12 * jnp.abs(middle)
    coefficients = jnp.where(is_constant[:, None], np.eye(1, _TERMS), unit(coefficients))
    return jnp.where(is_whole[:, None], coefficients, jnp.nan)


def pearson_correlation(coefficients: Array, normal: Array) -> Array:
    is_known = ~jnp.isnan(coefficients[:, 0])  # kept out of the sums, where NaN would spoil every derivative
    coefficients = jnp.where(is_known[:, None], coefficients, 0.0)

    def horner(total: Array, a: Array) -> tuple[Array, None]:
        return (total + jnp.outer(a, a)) * normal, None

    pearson = jax.lax.scan(horner, jnp.zeros_like(normal), coefficients.T, reverse=True)[0]
    return jnp.where(jnp.outer(is_known, is_known), pearson, jnp.nan)


def normal_correlation(coefficients: Array, pearson: Array) -> Array:
    """The correlation of the normal scores that gives the variables theirs. NaN where the marginals cannot reach it."""
    diagonal = jnp.eye(len(pearson), dtype=bool)
    ones = jnp.ones_like(pearson)
    is_perfect = jnp.abs(pearson) >= 1 - _PERFECT  # the root is then at the bracket's end, where rounding would lose it
    wanted = jnp.where(diagonal | is_perfect, 0.0, pearson)
    normal = increasing_root(lambda r: pearson_correlation(coefficients, r) - wanted, -ones, ones)
    # Only marginals of one shape can have a correlation of 1, and only mirror images one of -1.
    still = jax.lax.stop_gradient(coefficients)
    limit = jnp.where(pearson > 0, still @ still.T, (still * _MIRROR) @ still.T)
    perfect = jnp.where(limit >= 1 - _SAME_SHAPE, pearson, jnp.nan)
    return jnp.where(diagonal, 1.0, jnp.where(is_perfect, perfect, normal))

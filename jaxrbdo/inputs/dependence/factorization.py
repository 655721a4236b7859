"""A factor L of a correlation matrix C = L L^T, which turns independent normals into correlated ones.

It is Cholesky's if C is positive definite. A singular C has none, and gets its symmetric square root.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from ...numerics.backend import Array, backend, is_traced

_LEAST_PIVOT = 1e-6  # its square is the share of a variable's variance that those before it leave unexplained
_ROUNDING = 1e-7  # of the entries, as in float32
_MOST_ADJUSTMENT = 5e-3  # of any correlation, when negative eigenvalues are set to zero


def is_near_singular(matrix: Array, margin: float) -> bool:
    """False only if the matrix is known, and its eigenvalues exceed the margin. Then Cholesky's alone is compiled."""
    if is_traced(matrix):
        return True
    try:
        np.linalg.cholesky(matrix - margin * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return True
    return False


def is_semidefinite(matrix: Array) -> Array:
    """Whether the matrix is positive semidefinite, up to the rounding of its entries."""
    shift = _ROUNDING * math.sqrt(len(matrix)) * np.eye(len(matrix))
    return jnp.isfinite(jnp.linalg.cholesky(jax.lax.stop_gradient(matrix) + shift)).all()


def is_of_singular(factor: Array) -> Array:
    """Whether the factor is that of a singular matrix: only Cholesky's is triangular."""
    return (backend(factor).triu(factor, 1) != 0).any()


def _square_root(matrix: Array) -> Array:
    """A square root of the matrix without its negative eigenvalues. Derivatives are those at a constant rank."""
    still = jax.lax.stop_gradient(matrix)
    values, vectors = jnp.linalg.eigh(still)
    kept = jnp.where(values > 16 * np.finfo(float).eps * values[-1], values, 0.0)
    roots = jnp.sqrt(kept)

    # `eigh`'s own derivative is NaN at equal eigenvalues. So solve (S + X)^2 = C + change for X in the eigenvectors'
    # basis (Daleckii and Krein). X is zero, and each step of the iteration makes one more of its derivatives right.
    sums = roots + roots[:, None]
    inverses = jnp.where(sums > 0, 1 / sums, 0.0)
    is_mixed = (kept > 0) != (kept > 0)[:, None]
    shares = jnp.where(is_mixed, (kept - kept[:, None]) / (values - values[:, None]), 1.0)
    change = shares * (vectors.T @ (matrix - still) @ vectors)
    step = change * inverses
    for _ in range(2):
        step = (change - step @ step) * inverses
    root = vectors @ (jnp.diag(roots) + step) @ vectors.T

    root /= jnp.sqrt(jnp.sum(root**2, axis=1, keepdims=True))  # so that every marginal stays as it was declared
    return jnp.where(abs(root @ root.T - still).max() <= _MOST_ADJUSTMENT, root, jnp.nan)


def factor_of(matrix: Array, may_be_singular: bool) -> Array:
    """L with L L^T equal to the matrix. NaN if that is indefinite by more than `_MOST_ADJUSTMENT`."""
    if not may_be_singular:
        return jnp.linalg.cholesky(matrix)
    is_definite = (jnp.diag(jnp.linalg.cholesky(jax.lax.stop_gradient(matrix))) > _LEAST_PIVOT).all()
    # Under vmap both branches run, and a NaN in the idle one would reach the derivatives.
    definite = jnp.where(is_definite, matrix, np.eye(len(matrix)))
    return jax.lax.cond(is_definite, lambda: jnp.linalg.cholesky(definite), lambda: _square_root(matrix))

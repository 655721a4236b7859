"""The Karhunen-Loeve expansion of a standard normal field at some points: z = loadings @ xi, for independent xi.

Column k of the loadings is sqrt(lambda_k) times the k-th eigenvector of the correlation matrix, largest first. For
many points that matrix is never formed: a pivoted Cholesky factor (Harbrecht et al. 2012) takes one row at a time.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import ProblemError
from ...numerics.backend import Array, known

MOST_DENSE_POINTS = 3000
MOST_MODES = 1000  # of a field with more points than that
_MOST_NUMBERS = 2**25  # in the loadings: 270 MB
_QUICK_RANK = 200  # beyond it the whole matrix is quicker, where that fits
_LACKING = 1e-4  # of the variance at any one point, by default
_ROUNDING = 1e-6

Rows = Callable[[Array], Array]  # from the indices of some points to their correlations with all points


def loadings_of(rows: Rows, count: int, variance: float | None, modes: int | None) -> np.ndarray:
    """So many `modes`; or the fewest that keep this share of the `variance`; or nearly all of it at every point."""
    lacking = _LACKING if variance is None else 1 - variance
    fits_whole = count <= MOST_DENSE_POINTS
    most_rank = _QUICK_RANK if fits_whole else min(MOST_MODES, _MOST_NUMBERS // count)
    factor, is_complete = _pivoted_cholesky(rows, count, max(min(lacking, _LACKING) / 100, 1e-12), most_rank)
    if fits_whole and not is_complete:
        values, vectors = np.linalg.eigh(rows(np.arange(count)))
        _require_valid(values[0] / values[-1])
        loadings = vectors * np.sqrt(np.maximum(values, 0.0))
    else:
        loadings = factor.T @ np.linalg.eigh(factor @ factor.T)[1]
    loadings = loadings[:, ::-1]

    kept = np.cumsum(loadings**2, axis=1)
    is_enough = 1 - (kept.min(axis=0) if variance is None else kept.mean(axis=0)) <= lacking + 1e-10
    is_within_reach = is_enough.any() if modes is None else (fits_whole or is_complete or modes <= most_rank // 4)
    if not is_within_reach:
        raise ProblemError(
            f"Field: {count:,} points can have at most {most_rank:,} modes, which keep {kept[:, -1].mean():.1%} of the "
            f"variance. Take at most {MOST_DENSE_POINTS:,} points, or a smoother correlation, or accept less with "
            "variance=, which errs on the unsafe side."
        )
    loadings = loadings[:, : modes or is_enough.argmax() + 1]
    return loadings * np.where(_reference(count) @ loadings < 0, -1.0, 1.0)


def _reference(count: int) -> np.ndarray:
    """A vector without a symmetry, which fixes the sign of each mode."""
    return np.random.RandomState(0).uniform(0.5, 1.5, count)


def _pivoted_cholesky(rows: Rows, count: int, tolerance: float, most_rank: int) -> tuple[np.ndarray, bool]:
    """F in C = F^T F, and whether it leaves no point more than `tolerance` of its variance short."""
    factor = np.empty((min(most_rank, count), count))
    lacking = np.ones(count)
    for rank in range(len(factor)):
        pivot = lacking.argmax()
        row = rows(np.array([pivot]))[0] - factor[:rank, pivot] @ factor[:rank]
        factor[rank] = row / np.sqrt(lacking[pivot])
        lacking -= factor[rank] ** 2
        _require_valid(lacking.min())
        if lacking.max() <= tolerance:
            return factor[: rank + 1], True
    return factor, False


def _require_valid(least_variance: float) -> None:
    if not least_variance > -_ROUNDING:
        raise ProblemError(
            "Field: no field has this correlation at these points, since some sum of its values would have a negative "
            "variance. Use a positive definite function, such as exp(-d / length) or exp(-(d / length) ** 2)."
        )


def traced_loadings_of(matrix: Array, variance: float | None, modes: int | None) -> Array:
    """The same as a differentiable function of the correlation matrix.

    Eigenvectors have no derivative where eigenvalues meet. With V those of the present matrix, and held fixed,
    C V (V^T C V)^(-1/2) are the loadings now, and still give the correlation C after a small change.
    """
    numbers = known(matrix)
    if numbers is not None:
        vectors = loadings_of(np.asarray(numbers).__getitem__, len(matrix), variance, modes)
        vectors = vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-150)
    elif modes is None:
        raise ProblemError(
            "Field: its correlation depends on a design variable, or on a number under jit or vmap, so the count of "
            "modes is not known; give modes=."
        )
    else:
        vectors = _leading_eigenvectors(matrix, modes)
        vectors = vectors * jnp.where(_reference(len(matrix)) @ vectors < 0, -1.0, 1.0)
    images = matrix @ vectors
    root = jnp.linalg.cholesky(vectors.T @ images + 1e-12 * len(matrix) * np.eye(vectors.shape[1]))
    return jax.scipy.linalg.solve_triangular(root, images.T, lower=True).T


def _leading_eigenvectors(matrix: Array, modes: int) -> Array:
    """With their derivative by perturbation theory, less its terms for eigenvalues that meet."""
    fixed = jax.lax.stop_gradient(matrix)
    values, vectors = jnp.linalg.eigh(fixed)
    leading = vectors[:, ::-1][:, :modes]
    gaps = values[::-1][:modes] - values[:, None]
    gaps = jnp.where(abs(gaps) > 1e-10 * values[-1], gaps, jnp.inf)
    return leading + vectors @ (vectors.T @ (matrix - fixed) @ leading / gaps)

"""A linear fit, and what each group of its columns explains."""

from collections.abc import Sequence

import numpy as np


class Fit:
    """The least-squares fit of y to the columns of a matrix. `error` and `total` are sums of squares."""

    def __init__(self, matrix: np.ndarray, y: np.ndarray) -> None:
        sizes = np.linalg.norm(matrix, axis=0)
        basis, triangle = np.linalg.qr(matrix / sizes)
        inverse = np.linalg.inv(triangle) / sizes[:, None]
        centred = y - y.mean()  # the first column is the constant
        self.coefficients = inverse @ (basis.T @ centred)
        self.covariance = inverse @ inverse.T
        self.residuals = centred - basis @ (basis.T @ centred)
        self.leverage = (basis**2).sum(axis=1)
        self.coefficients[0] += y.mean()
        self.freedom = len(y) - len(sizes)
        self.total = centred @ centred
        # Rounding must not pass for an effect where the fit is exact.
        self.error = max(self.residuals @ self.residuals, self.freedom * (1e-12 * abs(y).max()) ** 2)

    def explained_by(self, columns: Sequence[int]) -> float:
        """How much the error's sum of squares would grow without them."""
        sizes = np.sqrt(np.diag(self.covariance))[columns]
        scores = self.coefficients[columns] / sizes
        return scores @ np.linalg.solve(self.covariance[np.ix_(columns, columns)] / np.outer(sizes, sizes), scores)


def p_value(squares: float, freedom: int, error: float, error_freedom: int) -> float:
    """That of the F test of a sum of squares against the error's."""
    from scipy.special import fdtrc

    return fdtrc(freedom, error_freedom, squares / freedom / (error / error_freedom))

"""Reducing dependent equalities to an independent set, which is all that SLSQP can take."""

from collections.abc import Callable

import numpy as np

from .nlp import FEASIBLE, Linearized

_DEPENDENT = 1e-7  # what is left of a scaled gradient after those of the others are taken out
_MOST_EVALUATIONS = 100


def independent_rows(equalities: Linearized, is_free: np.ndarray) -> np.ndarray:
    """Scaled equalities whose gradients in the free variables span those of all, at a design that about meets them."""
    from scipy.linalg import qr

    gradients = np.nan_to_num(equalities.jacobian[:, is_free], posinf=0.0, neginf=0.0)
    if not gradients.size:
        return np.zeros(0, int)
    # Gradients that are parallel where the equalities hold are only nearly so beside that.
    least = max(_DEPENDENT, 30 * min(np.nan_to_num(abs(equalities.value)).max(), FEASIBLE))
    first_wins_ties = np.linspace(1.01, 1.0, len(gradients))
    triangle, order = qr(gradients.T * first_wins_ties, mode="r", pivoting=True)
    return np.sort(order[: (abs(np.diagonal(triangle)) > least).sum()])


def onto_equalities(
    equalities: Callable[[np.ndarray], Linearized], x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The scaled design that least squares reaches from `x`. It meets the equalities unless they conflict there."""
    from scipy.optimize import least_squares

    is_free, at = lower < upper, equalities(x)
    if not at.is_finite() or abs(at.value).max() < 1e-12 or not at.jacobian[:, is_free].any():
        return x

    def with_free(values: np.ndarray) -> np.ndarray:
        whole = x.copy()
        whole[is_free] = values
        return whole

    with np.errstate(all="ignore"):
        fit = least_squares(
            lambda free: equalities(with_free(free)).value,
            np.clip(x, lower, upper)[is_free],
            lambda free: np.nan_to_num(equalities(with_free(free)).jacobian[:, is_free], posinf=0.0, neginf=0.0),
            (lower[is_free], upper[is_free]),
            method="dogbox",
            xtol=1e-14,
            gtol=1e-15,
            max_nfev=_MOST_EVALUATIONS,
        )
    return with_free(fit.x)

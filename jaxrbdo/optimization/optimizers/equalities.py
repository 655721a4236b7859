"""Reducing dependent equalities to an independent set, which is all that SLSQP can take."""

from collections.abc import Callable

import numpy as np

from .nlp import FEASIBLE, NLP, Linearized, Scaler, Scaling

_DEPENDENT = 1e-7  # what is left of a scaled gradient after those of the others are taken out
_DEPENDENT_PER_VIOLATION = 30  # gradients that are parallel where the equalities hold are only nearly so beside that
_EXACT = 1e-12
_MOST_EVALUATIONS = 100


def independent_rows(equalities: Linearized, is_free: np.ndarray) -> np.ndarray:
    """Scaled equalities whose gradients in the free variables span those of all, at a design that about meets them."""
    from scipy.linalg import qr

    gradients = np.nan_to_num(equalities.jacobian[:, is_free], posinf=0.0, neginf=0.0)
    if not gradients.size:
        return np.zeros(0, int)
    violation = min(np.nan_to_num(abs(equalities.value)).max(), FEASIBLE)
    least_pivot = max(_DEPENDENT, _DEPENDENT_PER_VIOLATION * violation)
    first_wins_ties = np.linspace(1.01, 1.0, len(gradients))
    triangle, order = qr(gradients.T * first_wins_ties, mode="r", pivoting=True)
    rank = (abs(np.diagonal(triangle)) > least_pivot).sum()
    return np.sort(order[:rank])


def independent_start(nlp: NLP, scaler: Scaler, scaling: Scaling, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scaled start for the optimizer, and the equalities to keep.

    Nonlinear equalities show their dependence only where they hold. If some are dropped, the start moves there.
    """
    x = d / scaling.variables
    count = len(scaling.equalities)
    if count == 0:
        return x, np.zeros(0, int)
    if count == 1:
        projected = x
        equalities = _scaled_equalities(scaler, scaling, d)
    else:
        projected, equalities = onto_equalities(nlp, scaler, scaling, d)
    kept = independent_rows(equalities, nlp.is_free)
    return (x if len(kept) == count else projected), kept


def onto_equalities(nlp: NLP, scaler: Scaler, scaling: Scaling, d: np.ndarray) -> tuple[np.ndarray, Linearized]:
    """The scaled design that comes closest to meeting the equalities, and their scaled values there."""
    scales = scaling.variables

    def equalities(x: np.ndarray) -> Linearized:
        return _scaled_equalities(scaler, scaling, nlp.clipped(x * scales))

    x = _least_squares(equalities, d / scales, nlp.lower / scales, nlp.upper / scales)
    return x, equalities(x)


def _scaled_equalities(scaler: Scaler, scaling: Scaling, d: np.ndarray) -> Linearized:
    return scaler.deterministic_functions(d).equalities.scaled(scaling.equalities, scaling.variables)


def _least_squares(
    equalities: Callable[[np.ndarray], Linearized], x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The design that least squares reaches from `x`. It meets the equalities unless they conflict there."""
    from scipy.optimize import least_squares

    is_free = lower < upper
    at = equalities(x)
    if not at.is_finite() or abs(at.value).max() < _EXACT or not at.jacobian[:, is_free].any():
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

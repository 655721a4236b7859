"""The library's own test of a design: is it feasible, and does it meet the KKT conditions?"""

import dataclasses

import numpy as np

from ...status import Code
from .equalities import independent_rows
from .nlp import FEASIBLE, NLP, Evaluation, Scaler

_ON_BOUND = 10 * FEASIBLE  # of a variable's scale


@dataclasses.dataclass(frozen=True)
class Kink:
    """What an optimum on a kink rests on."""

    is_kinked: np.ndarray  # for each inequality
    neighbours: np.ndarray  # the designs whose gradients meet the KKT conditions together


@dataclasses.dataclass(frozen=True)
class Optimum:
    """A design and the verdict on it. It is truly an optimum only if its code is `CONVERGED`."""

    design: np.ndarray
    code: int
    at: Evaluation
    multipliers: np.ndarray  # of the inequalities and then the equalities, in the objective's units
    residual: float = np.inf  # of the KKT conditions, relative to the objective's gradient
    kink: Kink | None = None

    @property
    def least_margin(self) -> float:
        return float(np.nan_to_num(self.at.inequalities.value, nan=-np.inf).min(initial=np.inf))


def judge(nlp: NLP, d: np.ndarray, scaler: Scaler, allowed_residual: float) -> Optimum:
    """The verdict on a design: `NAN_FOUND`, `INFEASIBLE`, `NOT_OPTIMAL` or `CONVERGED`."""
    at = nlp.evaluate(d)
    inequality_count = len(at.inequalities.value)
    multipliers = np.zeros(inequality_count + len(at.equalities.value))
    if not at.is_finite():
        return Optimum(d, Code.NAN_FOUND, at, multipliers)
    scaling = scaler.scaling(at, d)
    scaled = scaling.of(at)
    if scaled.violation() > nlp.allowed_violation:
        return Optimum(d, Code.INFEASIBLE, at, multipliers)

    independent = independent_rows(scaled.equalities, nlp.is_free)
    scaled = dataclasses.replace(scaled, equalities=scaled.equalities[independent])
    at_lower = d - nlp.lower < _ON_BOUND * scaling.variables
    at_upper = nlp.upper - d < _ON_BOUND * scaling.variables
    residual, fitted = _kkt_residual(scaled, at_lower, at_upper, nlp.allowed_violation)
    multipliers[:inequality_count] = fitted[:inequality_count]
    multipliers[inequality_count + independent] = fitted[inequality_count:]
    code = Code.CONVERGED if residual < allowed_residual else Code.NOT_OPTIMAL
    return Optimum(d, code, at, scaling.unscaled(multipliers), residual)


def _kkt_residual(
    at: Evaluation, at_lower: np.ndarray, at_upper: np.ndarray, active_below: float
) -> tuple[float, np.ndarray]:
    """What the active constraints leave of the objective's scaled gradient; and the multipliers, inequalities first.

    The multipliers are fitted by non-negative least squares, in which an equality enters with both signs.
    """
    from scipy.optimize import nnls

    gradient = at.objective.jacobian[0]
    is_active = at.inequalities.value < active_below
    equalities = at.equalities.jacobian
    normals = np.concatenate(
        [at.inequalities.jacobian[is_active], equalities, -equalities, _axes(at_lower), -_axes(at_upper)]
    )
    multipliers = np.zeros(len(is_active) + len(equalities))
    if not len(normals):
        return float(np.linalg.norm(gradient)), multipliers
    weights, residual = nnls(normals.T, gradient, maxiter=50 * len(normals))
    of_active, positive, negative, _ = np.split(weights, np.cumsum([is_active.sum(), len(equalities), len(equalities)]))
    multipliers[np.flatnonzero(is_active)] = of_active
    multipliers[len(is_active) :] = positive - negative
    return residual, multipliers


def _axes(is_chosen: np.ndarray) -> np.ndarray:
    """The unit vectors of the chosen variables."""
    return (np.flatnonzero(is_chosen)[:, None] == np.arange(len(is_chosen))).astype(float)

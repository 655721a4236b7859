"""A smooth nonlinear program as an optimizer sees it, its scaling, and the test of its optimum."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from ...numerics.backend import Array, backend
from ...status import Code

FEASIBLE = 1e-6  # a violation, as the relative change of design that would mend it
STATIONARY = 1e-4  # the share of the objective's gradient that the constraints may leave unexplained
STOPPED_SHORT = (Code.NOT_OPTIMAL, Code.DEPENDENT_EQUALITIES, Code.NO_STEP)  # at a feasible design


@dataclasses.dataclass(frozen=True)
class Linearized:
    """Some functions of the design, at one design."""

    value: np.ndarray
    jacobian: np.ndarray

    def __getitem__(self, rows: slice | np.ndarray) -> "Linearized":
        return Linearized(self.value[rows], self.jacobian[rows])

    def __add__(self, other: "Linearized") -> "Linearized":
        return Linearized(np.concatenate([self.value, other.value]), np.concatenate([self.jacobian, other.jacobian]))

    def scaled(self, by_row: np.ndarray, by_variable: np.ndarray | float = 1.0) -> "Linearized":
        return Linearized(self.value / by_row, self.jacobian * by_variable / by_row[:, None])

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value).all() and np.isfinite(self.jacobian).all())


@dataclasses.dataclass(frozen=True)
class Evaluation:
    objective: Linearized  # one row
    inequalities: Linearized  # held >= 0
    equalities: Linearized

    def violation(self) -> float:
        return float(np.concatenate([[0.0], -self.inequalities.value, np.abs(self.equalities.value)]).max())

    def is_finite(self) -> bool:
        return (self.objective + self.inequalities + self.equalities).is_finite()


@dataclasses.dataclass(frozen=True)
class NLP:
    evaluate: Callable[[np.ndarray], Evaluation]
    lower: np.ndarray
    upper: np.ndarray
    on_step: Callable[[np.ndarray], None]
    blur: float = 0.0  # how far noise in an external function moves a scaled value

    def keeping(self, equalities: np.ndarray) -> "NLP":
        """Without its other equalities."""

        def evaluate(d: np.ndarray) -> Evaluation:
            at = self.evaluate(d)
            return dataclasses.replace(at, equalities=at.equalities[equalities])

        return dataclasses.replace(self, evaluate=evaluate)


class Optimizer:
    """What `solve` asks of an optimizer. It gets a well-scaled program, and does not judge its own success."""

    _stationary: ClassVar[float] = STATIONARY

    def _require_size(self, variables: int) -> None:
        """Refuse more design variables than it can take."""

    def _minimize(self, program: NLP, start: np.ndarray, attempt: int) -> tuple[np.ndarray, int]:
        """The last design, and the status code if that design should prove not to be optimal.

        The program's equalities are independent. Later attempts should work harder.
        """
        raise NotImplementedError


def variable_scales(lower: Array, upper: Array, *designs: Array) -> Array:
    """A change of each variable that counts as large: its size, or its range if that is less."""
    xp = backend(lower, upper, designs)
    width, size = upper - lower, abs(xp.stack(designs)).max(axis=0)
    is_bounded = xp.isfinite(width)
    scales = xp.where(size > 1e-9 * xp.where(is_bounded, width, 0.0), size, xp.where(is_bounded, width, 1.0))
    scales = xp.where(is_bounded, xp.clip(scales, 1e-3 * width, width), scales)
    return xp.where(scales > 0, scales, 1.0)


def row_scales(functions: Linearized, scales: np.ndarray) -> np.ndarray:
    """How much each function changes over such a step; its size, where it is flat."""
    slopes, sizes = np.linalg.norm(functions.jacobian * scales, axis=1), np.abs(functions.value)
    best = np.maximum(np.nan_to_num(slopes, posinf=0.0), 1e-4 * np.nan_to_num(sizes, posinf=0.0))
    return np.where(best > 0, best, 1.0)


@dataclasses.dataclass(frozen=True)
class Scaling:
    """Makes variables, gradients and tolerances of order one, whatever the user's units."""

    variables: np.ndarray
    objective: np.ndarray
    inequalities: np.ndarray
    equalities: np.ndarray

    def of(self, at: Evaluation) -> Evaluation:
        return Evaluation(
            at.objective.scaled(self.objective, self.variables),
            at.inequalities.scaled(self.inequalities, self.variables),
            at.equalities.scaled(self.equalities, self.variables),
        )

    def unscaled(self, multipliers: np.ndarray) -> np.ndarray:
        """The multipliers of the inequalities and then the equalities, in the objective's units."""
        return multipliers * self.objective / np.concatenate([self.inequalities, self.equalities])

    def program(self, program: NLP) -> NLP:
        def design(x: np.ndarray) -> np.ndarray:
            return np.clip(x * self.variables, program.lower, program.upper)

        return NLP(
            lambda x: self.of(program.evaluate(design(x))),
            program.lower / self.variables,
            program.upper / self.variables,
            lambda x: program.on_step(design(x)),
            program.blur,
        )


def kkt_residual(
    at: Evaluation, at_lower: np.ndarray, at_upper: np.ndarray, blur: float = 0.0
) -> tuple[float, np.ndarray]:
    """How far a scaled evaluation is from optimality; and the multipliers, inequalities first."""
    from scipy.optimize import nnls

    active, both_ways = at.inequalities.value < FEASIBLE + blur, at.equalities.jacobian
    lower, upper = (1.0 * (np.flatnonzero(on)[:, None] == np.arange(len(on))) for on in (at_lower, at_upper))
    normals = np.concatenate([at.inequalities.jacobian[active], both_ways, -both_ways, lower, -upper])
    multipliers, gradient = np.zeros(len(active) + len(both_ways)), at.objective.jacobian[0]
    if not len(normals):
        return float(np.linalg.norm(gradient)), multipliers
    weights, residual = nnls(normals.T, gradient, maxiter=50 * len(normals))
    own, up, down, _ = np.split(weights, np.cumsum([active.sum(), len(both_ways), len(both_ways)]))
    multipliers[np.flatnonzero(active)], multipliers[len(active) :] = own, up - down
    return residual, multipliers

"""A nonlinear program as an optimizer sees it, and its scaling."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from ...numerics.backend import Array, backend
from ...numerics.special import nan_to_num
from ...status import Code

FEASIBLE = 1e-6  # a violation, as the relative change of design that would mend it
STOPPED_SHORT = (Code.NOT_OPTIMAL, Code.DEPENDENT_EQUALITIES, Code.NO_STEP)  # at a feasible design

_NEARLY_ZERO = 1e-9  # of a variable's range
_LEAST_VARIABLE_SCALE = 1e-3  # of its range
_LEAST_FUNCTION_SCALE = 1e-4  # of its value
_SHORT_STEP = 0.03  # of each variable's scale


@dataclasses.dataclass(frozen=True)
class Linearized:
    """The values and the gradients of some functions at one design. `+` joins two sets of functions."""

    value: np.ndarray
    jacobian: np.ndarray

    @classmethod
    def empty(cls, variables: int) -> "Linearized":
        return cls(np.zeros(0), np.zeros((0, variables)))

    def __getitem__(self, rows: slice | np.ndarray) -> "Linearized":
        return Linearized(self.value[rows], self.jacobian[rows])

    def __add__(self, other: "Linearized") -> "Linearized":
        return Linearized(np.concatenate([self.value, other.value]), np.concatenate([self.jacobian, other.jacobian]))

    def scaled(self, by_row: np.ndarray, by_variable: np.ndarray | float = 1.0) -> "Linearized":
        """With each function, and each variable, in units of its scale."""
        return Linearized(self.value / by_row, self.jacobian * by_variable / by_row[:, None])

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value).all() and np.isfinite(self.jacobian).all())


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """A program's functions at one design."""

    objective: Linearized  # one row
    inequalities: Linearized  # feasible where >= 0
    equalities: Linearized

    @property
    def constraints(self) -> Linearized:
        return self.inequalities + self.equalities

    @property
    def functions(self) -> Linearized:
        return self.objective + self.inequalities + self.equalities

    def violations(self) -> np.ndarray:
        """Of each constraint. An inequality with room to spare has a negative one."""
        return np.concatenate([-self.inequalities.value, np.abs(self.equalities.value)])

    def violation(self) -> float:
        """The greatest, or zero."""
        return float(self.violations().max(initial=0.0))

    def is_finite(self) -> bool:
        return self.functions.is_finite()


@dataclasses.dataclass(frozen=True)
class NLP:
    """Minimise the objective within the bounds, with the inequalities >= 0 and the equalities = 0."""

    evaluate: Callable[[np.ndarray], Evaluation]
    lower: np.ndarray
    upper: np.ndarray
    on_step: Callable[[np.ndarray], None]  # told of each iterate
    noise: float = 0.0  # how far an external function's noise moves a scaled value

    @property
    def is_free(self) -> np.ndarray:
        """Which variables the bounds allow to move."""
        return self.lower < self.upper

    @property
    def allowed_violation(self) -> float:
        return FEASIBLE + self.noise

    @property
    def gradient_noise(self) -> float:
        """How far the noise moves a scaled gradient, which comes from finite differences."""
        return 10 * self.noise**0.5

    def clipped(self, d: np.ndarray) -> np.ndarray:
        return np.clip(d, self.lower, self.upper)

    def clipped_or(self, d: np.ndarray, fallback: np.ndarray) -> np.ndarray:
        """The design within the bounds, or `fallback` if it is not finite."""
        return self.clipped(d) if np.isfinite(d).all() else fallback

    def keeping(self, equalities: np.ndarray) -> "NLP":
        """The program without its other equalities."""

        def evaluate(d: np.ndarray) -> Evaluation:
            at = self.evaluate(d)
            return dataclasses.replace(at, equalities=at.equalities[equalities])

        return dataclasses.replace(self, evaluate=evaluate)


class Optimizer:
    """What `solve` asks of an optimizer. It gets a well-scaled program, and does not judge its own success."""

    _kkt_tolerance: ClassVar[float] = 1e-4  # the share of the objective's gradient that may be left unexplained

    def _allowed_residual(self, nlp: NLP) -> float:
        """The KKT residual below which its design counts as optimal."""
        return self._kkt_tolerance + nlp.gradient_noise

    def _require_size(self, variables: int) -> None:
        """Refuse more design variables than it can take."""

    def _minimize(self, nlp: NLP, start: np.ndarray, attempt: int) -> tuple[np.ndarray, int]:
        """The last design, and the status code if that design should prove not to be optimal.

        The program's equalities are independent. Later attempts should work harder.
        """
        raise NotImplementedError


def variable_scales(lower: Array, upper: Array, *designs: Array) -> Array:
    """A change of each variable that counts as large: its size in these designs, or its range if that is less."""
    xp = backend(lower, upper, designs)
    width = upper - lower
    is_bounded = xp.isfinite(width)
    size = abs(xp.stack(designs)).max(axis=0)
    has_size = size > _NEARLY_ZERO * xp.where(is_bounded, width, 0.0)
    scales = xp.where(has_size, size, xp.where(is_bounded, width, 1.0))
    scales = xp.where(is_bounded, xp.clip(scales, _LEAST_VARIABLE_SCALE * width, width), scales)
    return xp.where(scales > 0, scales, 1.0)


def row_scales(functions: Linearized, scales: np.ndarray) -> np.ndarray:
    """How much each function changes over a step of the variables' scales; a share of its size, where it is flat."""
    changes = nan_to_num(np.linalg.norm(functions.jacobian * scales, axis=1), posinf=0.0)
    sizes = nan_to_num(np.abs(functions.value), posinf=0.0)
    larger = np.maximum(changes, _LEAST_FUNCTION_SCALE * sizes)
    return np.where(larger > 0, larger, 1.0)


@dataclasses.dataclass(frozen=True)
class Scaling:
    """Makes variables, gradients and tolerances of order one, whatever the user's units.

    A design is called d in the user's units, and x in these.
    """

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

    def applied_to(self, nlp: NLP) -> NLP:
        """The program in scaled variables and functions."""

        def design(x: np.ndarray) -> np.ndarray:
            return nlp.clipped(x * self.variables)

        return NLP(
            evaluate=lambda x: self.of(nlp.evaluate(design(x))),
            lower=nlp.lower / self.variables,
            upper=nlp.upper / self.variables,
            on_step=lambda x: nlp.on_step(design(x)),
            noise=nlp.noise,
        )


@dataclasses.dataclass(frozen=True)
class Scaler:
    """Finds the scaling at any design of one solve."""

    deterministic_functions: Callable[[np.ndarray], Evaluation]  # they cost no evaluation of a limit state
    lower: np.ndarray
    upper: np.ndarray
    first_start: np.ndarray

    def scales(self, d: np.ndarray) -> np.ndarray:
        return variable_scales(self.lower, self.upper, self.first_start, d)

    def scaling(self, at: Evaluation, d: np.ndarray) -> Scaling:
        scales = self.scales(d)
        return Scaling(
            variables=scales,
            objective=np.array([self._objective_scale(at.objective.jacobian[0], d, scales)]),
            inequalities=row_scales(at.inequalities, scales),
            equalities=row_scales(at.equalities, scales),
        )

    def _objective_scale(self, gradient: np.ndarray, d: np.ndarray, scales: np.ndarray) -> float:
        """The length of the gradient, or of its change over a short step: at a free minimum the gradient is zero."""
        inward = np.where(self.upper - d > d - self.lower, _SHORT_STEP, -_SHORT_STEP)
        nearby = np.clip(d + inward * scales, self.lower, self.upper)
        change = self.deterministic_functions(nearby).objective.jacobian[0] - gradient
        lengths = [float(np.linalg.norm(vector * scales)) for vector in (gradient, change)]
        return max([length for length in lengths if 0 < length < np.inf], default=1.0)

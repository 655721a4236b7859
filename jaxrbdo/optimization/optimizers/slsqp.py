"""SciPy's sequential least-squares quadratic programming, on our compiled values and Jacobians."""

import dataclasses

import numpy as np

from ...errors import ProblemError, whole_number
from ...status import Code
from .nlp import NLP, Optimizer

MOST_VARIABLES = 2000  # its dense factorisations take cubic time
_HUGE = 1e10
_EXIT_MODES = {
    0: Code.NOT_OPTIMAL,  # its own test is met
    2: Code.DEPENDENT_EQUALITIES,  # more equalities than variables
    3: Code.NO_STEP,  # too many iterations in the subproblem
    4: Code.NO_STEP,  # the linearized inequalities are incompatible
    5: Code.NO_STEP,  # the estimate of the Hessian is singular
    6: Code.DEPENDENT_EQUALITIES,  # their Jacobian is singular
    7: Code.DEPENDENT_EQUALITIES,  # their subproblem is rank-deficient
    8: Code.NOT_OPTIMAL,  # the line search found no descent
    9: Code.STEP_LIMIT,
}


@dataclasses.dataclass(frozen=True)
class SLSQP(Optimizer):
    """The default optimizer, for up to 2,000 design variables. It needs no tolerance: the problem is scaled."""

    max_steps: int = dataclasses.field(default=300, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_steps", whole_number("SLSQP: max_steps", self.max_steps, 1, 10**6))

    def _require_size(self, variables: int) -> None:
        if variables > MOST_VARIABLES:
            raise ProblemError(
                f"SLSQP takes at most {MOST_VARIABLES:,} design variables, not {variables:,}; use rb.Optax()."
            )

    def _minimize(self, program: NLP, start: np.ndarray, attempt: int) -> tuple[np.ndarray, int]:
        from scipy.optimize import Bounds, minimize

        def parts(field: str, worst: float) -> dict:
            # A NaN becomes a very bad value, from which the line search backs away.
            return {
                "fun": lambda x: np.nan_to_num(getattr(program.evaluate(x), field).value, True, worst, _HUGE, -_HUGE),
                "jac": lambda x: np.nan_to_num(getattr(program.evaluate(x), field).jacobian, True, 0, _HUGE, -_HUGE),
            }

        objective = parts("objective", _HUGE)
        result = minimize(
            lambda x: objective["fun"](x)[0],
            start,
            jac=lambda x: objective["jac"](x)[0],
            method="SLSQP",
            bounds=Bounds(program.lower, program.upper),
            constraints=[
                {"type": "ineq", **parts("inequalities", -_HUGE)},
                {"type": "eq", **parts("equalities", _HUGE)},
            ],
            callback=lambda x: program.on_step(x),
            options={"maxiter": self.max_steps, "ftol": (1e-12 if attempt else 1e-9) + program.blur / 2**attempt},
        )
        return result.x, _EXIT_MODES.get(result.get("status"), Code.NOT_OPTIMAL)

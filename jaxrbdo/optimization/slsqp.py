"""SciPy's sequential least-squares quadratic programming, on our compiled values and Jacobians."""

import dataclasses
import warnings

import numpy as np

from ..errors import ProblemError, whole_number
from .program import Optimizer, Program

MOST_VARIABLES = 2000  # its dense factorisations take cubic time
_HUGE = 1e10


@dataclasses.dataclass(frozen=True)
class SLSQP(Optimizer):
    """The default optimizer, for up to 2,000 design variables. It needs no tolerance: the problem is scaled."""

    max_steps: int = dataclasses.field(default=300, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_steps", whole_number("SLSQP: max_steps", self.max_steps, 1, 10**6))

    def _minimize(self, program: Program, start: np.ndarray, attempt: int) -> tuple[np.ndarray, bool]:
        from scipy.optimize import Bounds, minimize

        if len(start) > MOST_VARIABLES:
            raise ProblemError(
                f"SLSQP takes at most {MOST_VARIABLES:,} design variables, not {len(start):,}; use rb.Optax()."
            )

        def parts(field: str, worst: float) -> dict:
            # A NaN becomes a very bad value, from which the line search backs away.
            return {
                "fun": lambda x: np.nan_to_num(getattr(program.evaluate(x), field).value, True, worst, _HUGE, -_HUGE),
                "jac": lambda x: np.nan_to_num(getattr(program.evaluate(x), field).jacobian, True, 0, _HUGE, -_HUGE),
            }

        objective = parts("objective", _HUGE)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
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
        return result.x, result.get("status") == 9

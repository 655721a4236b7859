"""What the checks of a model mean for a solve."""

import numpy as np

from ..errors import warn
from ..model.checks.parameter_slopes import check_design_slopes
from ..model.checks.raising import can_raise, nearest_nan, refuse_raising
from ..model.checks.random_slopes import random_slopes
from ..model.problem import Problem
from ..reliability.model_faults import refuse_if_model_raises, require_true_slopes
from ..status import Severity
from .core.run import Outcome, Run, Strategy
from .solution import Solution


def check_slopes_at_start(run: Run, method: Strategy, start: np.ndarray) -> None:
    """Refuse a false slope that the optimum would rest on. One in a random variable only misleads the searches."""
    check_design_slopes(run.model, run.variables, start, run.lower, run.upper)
    if any(estimator.function.inputs_through_steps for estimator in run.model.estimators):
        for estimator, g in zip(run.model.estimators, run.model.responses(start), strict=True):
            if getattr(method_of := getattr(estimator, "method", None), "_rests_on_slopes", False):
                require_true_slopes(type(method_of).__name__, g)
    slopes = random_slopes(run.at(start)) if method._needs_targets else None
    if slopes is not None and slopes.is_false.any():
        warn(f"{slopes.cause()} Until then, trust only the verification of this design.")


def refuse_if_model_raised(problem: Problem, run: Run, outcome: Outcome, solution: Solution) -> None:
    g = run.at(outcome.design) if any(f.program.can_raise for f in run.model.limit_states) else None
    if g is None or not can_raise(g) or not g.dimension:
        return
    if outcome.code >= Severity.ERROR:
        refuse_raising(problem, g, nearest_nan(g))
    refuse_if_model_raises(problem, g, solution.verification)

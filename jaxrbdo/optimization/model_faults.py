"""What the checks of a model mean for a solve."""

import numpy as np

from ..errors import warn
from ..model.checks.parameter_slopes import check_design_slopes, with_checked_slopes
from ..model.checks.raising import can_raise, nearest_nan, refuse_raising
from ..model.checks.random_slopes import random_slopes
from ..model.problem import Problem
from ..numerics.backend import stop_gradient
from ..reliability.model_faults import refuse_if_model_raises, require_true_slopes
from ..reliability.results.rows import RowAnalysis
from ..status import Severity
from .core.run import Outcome, Run, Strategy
from .setup import Setup
from .solution import Solution


def check_slopes_at_start(run: Run, method: Strategy, start: np.ndarray) -> None:
    """Refuse a false slope that the optimum would rest on. One in a random variable only misleads the searches."""
    check_design_slopes(run.model, run.variables, start, run.lower, run.upper)
    _check_slopes_of_statistics(run, start)
    if not method._needs_targets:
        return
    slopes = random_slopes(run.at(start))
    if slopes is not None and slopes.is_false.any():
        warn(f"{slopes.cause()} Until then, trust only the verification of this design.")


def _check_slopes_of_statistics(run: Run, start: np.ndarray) -> None:
    estimators = run.model.estimators
    if not any(estimator.function.inputs_through_steps for estimator in estimators):
        return
    for estimator, g in zip(estimators, run.model.responses(start), strict=True):
        moment_method = getattr(estimator, "method", None)
        if getattr(moment_method, "_rests_on_slopes", False):
            require_true_slopes(type(moment_method).__name__, g)


def refuse_if_model_raised(problem: Problem, run: Run, outcome: Outcome, verification: RowAnalysis | None) -> None:
    """Refuse a solution whose NaNs come from an error raised inside a limit state."""
    if not any(function.program.can_raise for function in run.model.limit_states):
        return
    g = run.at(outcome.design)
    if not can_raise(g) or not g.dimension:
        return
    if outcome.code >= Severity.ERROR:
        refuse_raising(problem, g, nearest_nan(g))
    refuse_if_model_raises(problem, verification)


def with_parameter_slopes_checked(solution: Solution, setup: Setup) -> Solution:
    """The solution, whose derivatives are guarded against false slopes in the traced parameters."""
    model = setup.parameters.model
    d = stop_gradient(model.design.join(solution.design))
    return with_checked_slopes(solution, model, setup.variables, d)

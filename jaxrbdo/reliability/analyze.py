"""The verb `analyze`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..budget import current_budget, with_budget
from ..errors import ProblemError
from ..model.dry_run import warn_of_extrapolation
from ..model.limit_states import LimitStates
from ..model.lowering import variables_of
from ..model.problem import Problem
from ..model.targets import targets_of
from ..numerics.backend import is_traced
from ..numerics.draws import key_from
from .bayesian.method import Bayesian
from .methods.auto import Auto
from .methods.method import Method
from .model_faults import marked_by_false_slopes, refuse_if_model_raises, report_slopes, slopes_that_matter
from .prologue import Lowered, refuse_observations, require_randomness
from .report import report
from .results.analysis import Analysis
from .results.rows import RowAnalysis
from .single_precision import in_single_precision


@with_budget
def analyze(
    problem: Problem,
    method: Method | None = None,
    *,
    design: Mapping[str, Any] | None = None,
    seed: Any = 0,
    throw: bool = True,
) -> Any:
    """How likely is each limit state to fail?

    Args:
        method: `Auto()` by default; or one such as `FORM()` or `MonteCarlo(1e6)`. With `Epistemic` variables
            the default is `Bayesian()`.
        design: Values by design-variable name. Those left out stay at their start.
        seed: An int or a JAX key. Equal seeds give equal results.
        throw: Whether a method that finds no answer raises `ConvergenceError`. If not, read `converged` and
            `status`. Under a JAX transformation nothing is raised, and such numbers are NaN.
    """
    variables = variables_of(problem)
    method = Auto() if method is None else method
    if not isinstance(method, Method):
        raise ProblemError(f"method must be an analysis such as rb.FORM() (with the brackets), not {method!r}.")
    key = key_from(seed)

    # Lower.
    lowered = Lowered.of(problem, variables, design)
    require_randomness(lowered.g)
    g = in_single_precision(problem, lowered) if method._is_single_precision else lowered.g
    method = _suited_to_observations(method, g)
    warn_of_extrapolation(variables, g)

    # Run the method, and check what it relied on in the model.
    found = method._analyze_rows(g, key)
    refuse_if_model_raises(problem, found)
    slopes = slopes_that_matter(method, g)
    found = marked_by_false_slopes(found, slopes)

    # Name.
    result = _named(problem, method, found)

    # Report.
    raise_with = result if throw else None
    report_slopes(method, found, slopes, raise_with)
    report(found, raise_with)
    return lowered.with_checked_slopes(result)


def _suited_to_observations(method: Method, g: LimitStates) -> Method:
    """The method that takes the problem's `Epistemic` variables, if it has any."""
    if g.observed and method._turns_bayesian:
        return Bayesian(method)
    if not method._takes_observations:
        refuse_observations(g, type(method).__name__, "Use the default, or wrap it, as in rb.Bayesian(rb.FORM()).")
    return method


def _named(problem: Problem, method: Method, found: RowAnalysis) -> Analysis:
    """The result for the user, with the problem's targets for its table and an external solver's real runs."""
    result = found.named()
    if is_traced(result):
        return result
    target, has_target = targets_of(problem, found.g.rows)
    if method._finds_pf and has_target.any() and not is_traced(target):
        result = dataclasses.replace(result, _target=np.where(has_target, target, np.nan))
    return current_budget().counted(result) if found.g.cost.is_external else result

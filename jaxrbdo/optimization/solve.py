"""The verb `solve`."""

from collections.abc import Mapping
from typing import Any

from ..budget import with_budget
from ..errors import ConvergenceError, InfeasibleError, warn
from ..model.problem import Problem
from ..numerics.backend import is_traced
from ..status import Code
from .core.run import Strategy
from .derivatives import differentiated, with_derivatives
from .drivers import (
    Driver,
    algorithm_name,
    choose_driver,
    corrected_for_rare_losses,
    drive,
    drive_in_trace,
    interruptible,
)
from .messages import warn_of_doubtful_functions, warn_of_misses, why_no_optimum
from .model_faults import check_slopes_at_start, refuse_if_model_raised, with_parameter_slopes_checked
from .optimizers.nlp import Optimizer
from .robust.statistic_checks import warn_of_statistics
from .setup import Setup, set_up, start_run
from .solution import Solution
from .solution_builder import host_solution, traced_solution


@with_budget
def solve(
    problem: Problem,
    method: Strategy | None = None,
    *,
    optimizer: Optimizer | None = None,
    start: Mapping[str, Any] | None = None,
    seed: Any = 0,
    verify: bool = True,
    throw: bool = True,
) -> Solution:
    """The cheapest design that is reliable enough: a local optimum, from `start`.

    Args:
        method: `Calibrated()` by default; or a first-order strategy such as `PMA()`.
        optimizer: `SLSQP()` by default; `Optax()` for very many variables, or under `jit` and `vmap`.
        start: Values by design-variable name, in place of the declared starts.
        seed: An int or a JAX key. Equal seeds give equal results.
        verify: Whether to check the design on fresh samples. A miss warns, and `meets_target` is false.
            Statistics are checked too, and the problem is solved again if their samples missed a rare loss.
        throw: Whether to raise `ConvergenceError` or `InfeasibleError`, which carry `.result`, if no optimum is found.

    After Ctrl-C the `KeyboardInterrupt` carries the last iterate as `.result`, and shows its design.
    """
    setup = set_up(problem, method, optimizer, start, seed)
    if choose_driver(setup) is Driver.TRACED:
        return _solve_in_trace(setup, verify)
    return _solve_on_host(problem, setup, verify, throw)


def _solve_on_host(problem: Problem, setup: Setup, verify: bool, throw: bool) -> Solution:
    """A plain call, or one under `grad` alone, where the traced numbers have values."""
    run, start = start_run(setup)
    check_slopes_at_start(run, setup.method, start)
    candidate = drive(setup, run, start)
    if verify:
        candidate = corrected_for_rare_losses(setup, candidate)
    run = candidate.run
    outcome = candidate.outcome
    is_refused = throw and not candidate.is_optimum
    with interruptible(setup, run):
        solution, assessment = host_solution(candidate, verify=verify and not is_refused)

    refuse_if_model_raised(problem, run, outcome, assessment.verification)
    warn_of_doubtful_functions(run, outcome.design)
    if candidate.is_optimum:
        warn_of_statistics(run, assessment.checks)
        warn_of_misses(run, solution, assessment.verification)
    if is_traced(setup.parameters):  # nothing is raised under a transformation
        if not candidate.is_optimum:
            warn(why_no_optimum(run, outcome, solution, assessment.analysis))
        return with_parameter_slopes_checked(differentiated(solution, run, outcome, setup.parameters), setup)
    if is_refused:
        error = InfeasibleError if outcome.code == Code.INFEASIBLE else ConvergenceError
        raise error(why_no_optimum(run, outcome, solution, assessment.analysis), solution)
    return solution


def _solve_in_trace(setup: Setup, verify: bool) -> Solution:
    """A call under `jit` or `vmap`, which can neither warn nor raise on what it finds."""
    solved = drive_in_trace(setup)
    solution = traced_solution(setup, algorithm_name(setup), solved, verify=verify)
    solution = with_derivatives(solution, setup.parameters, solved.at)
    return with_parameter_slopes_checked(solution, setup)

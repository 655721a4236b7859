"""The verb `solve`."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..budget import BudgetSpent, current_budget, with_budget
from ..errors import ConvergenceError, InfeasibleError, ProblemError, listing, warn
from ..model.checks.parameter_slopes import with_checked_slopes
from ..model.problem import Problem
from ..model.variables import Variables
from ..numerics.backend import is_traced, stop_gradient, to_host
from ..status import Code, Severity
from .choices import solve_with_choices
from .core.kkt import Parameters
from .core.run import Outcome, Run, Strategy
from .derivatives import differentiated, traced_solution
from .first_order.compiled import solve_on_device
from .model_faults import check_slopes_at_start, refuse_if_model_raised
from .optimizers.nlp import Optimizer
from .optimizers.optax_optimizer import Optax
from .robust.rare_losses import corrected, with_draws_of
from .robust.statistic_checks import Checks, warn_of_statistics
from .setup import Posed, pose, start_run
from .solution import Solution
from .solution_builder import explain_failure, solution_of, verified_solution, warn_of_doubtful_goals, warn_of_misses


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
        throw: Whether a failure raises `ConvergenceError` or `InfeasibleError`, which carry `.result`.

    After Ctrl-C the `KeyboardInterrupt` carries the last iterate as `.result`, and shows its design.
    """
    before = current_budget().runs, current_budget().gradient_runs
    posed = pose(problem, method, optimizer, start, seed)
    if not posed.is_known:
        return _with_checked_slopes(_solve_in_trace(posed, verify), posed)
    run, d = start_run(posed)
    run.runs_before = before
    check_slopes_at_start(run, posed.method, d)
    with interruptible(run, posed.method):
        outcome = outcome_from(run, posed.method, d)
    run, outcome, checks = corrected_outcome(run, posed.method, outcome) if verify else (run, outcome, None)
    failed = outcome.code >= Severity.ERROR
    with interruptible(run, posed.method):
        if verify and not (failed and throw):
            solution, checks = verified_solution(run, posed.method, outcome, checks)
        else:
            solution, checks = solution_of(run, posed.method, outcome, verify=False), Checks()
    refuse_if_model_raised(problem, run, outcome, solution)
    warn_of_doubtful_goals(run, outcome.design)
    if not failed:
        warn_of_statistics(run, checks)
        warn_of_misses(run, solution)
    if is_traced(posed.parameters):
        if failed:
            warn(explain_failure(run, outcome, solution))
        model = with_draws_of(posed.parameters.model, run.model)
        solution = differentiated(solution, run, outcome, dataclasses.replace(posed.parameters, model=model))
        return _with_checked_slopes(solution, posed)
    if failed and throw:
        kind = InfeasibleError if outcome.code == Code.INFEASIBLE else ConvergenceError
        raise kind(explain_failure(run, outcome, solution), solution)
    return solution


def _with_checked_slopes(solution: Solution, posed: Posed) -> Solution:
    d = stop_gradient(posed.parameters.model.design.join(solution.design))
    return with_checked_slopes(solution, posed.parameters.model, posed.variables, d)


def _device_optimizer(optimizer: Optimizer, method: Strategy, variables: Variables) -> Optax | None:
    return optimizer if isinstance(optimizer, Optax) and method._runs_on_device and not variables.options() else None


def _solve_in_trace(posed: Posed, verify: bool) -> Solution:
    optimizer = _device_optimizer(posed.optimizer, posed.method, posed.variables)
    if optimizer is None:
        raise ProblemError(
            f"{type(posed.method).__name__} with {type(posed.optimizer).__name__} runs on the host, so it works under "
            "jax.grad alone, and not under jit or vmap. There use solve(problem, rb.PMA(), optimizer=rb.Optax()), "
            "with the global search and no rb.Choice."
        )
    targeted = tuple(np.flatnonzero(posed.has_target).tolist())
    solved = solve_on_device(stop_gradient(posed.parameters), stop_gradient(posed.start), targeted, optimizer)
    return traced_solution(posed.parameters, posed.has_target, posed.method, solved, posed.key, verify)


def outcome_from(run: Run, method: Strategy, start: np.ndarray) -> Outcome:
    optimizer = _device_optimizer(run.minimizer.optimizer, method, run.variables)
    if optimizer is None:
        return solve_with_choices(run, method, start)
    parameters, targeted = Parameters(run.model, run.beta, run.lower, run.upper), np.flatnonzero(run.has_target)
    solved = to_host(solve_on_device(parameters, start, tuple(targeted.tolist()), optimizer))
    run.count(solved.evaluations, solved.gradient_evaluations)
    for d in solved.history[: solved.rounds]:
        run.record(d)
    return Outcome(solved.at.design, int(solved.code), stationary=solved.at)


def corrected_outcome(run: Run, method: Strategy, outcome: Outcome) -> tuple[Run, Outcome, Checks | None]:
    """Solved again, if fresh samples show that a statistic missed a rare loss."""
    with interruptible(run, method):
        return corrected(run, outcome, lambda wide, start: outcome_from(wide, method, start))


@contextlib.contextmanager
def interruptible(run: Run, method: Strategy) -> Iterator[None]:
    try:
        yield
    except BudgetSpent as error:
        current_budget().stop = None
        error.result = solution_of(run, method, Outcome(run.steps[-1][0], Code.INTERRUPTED), verify=False)
        raise
    except KeyboardInterrupt as interrupt:
        current_budget().stop = None
        last = solution_of(run, method, Outcome(run.steps[-1][0], Code.INTERRUPTED), verify=False)
        interrupt.result = last  # type: ignore[attr-defined]
        design = listing((f"{name}={value}" for name, value in last._design()), 30)
        interrupt.add_note(f"The last iterate is this exception's .result (sys.last_value.result): {design}")
        raise

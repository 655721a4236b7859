"""The verb `solve`."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..errors import ConvergenceError, InfeasibleError, ProblemError, listing, warn
from ..model.lowering import Model, limit_states_at, lower, targets_of, variables_of
from ..model.problem import Problem
from ..model.variables import Variables
from ..numerics.draws import key_from
from ..numerics.tracing import is_traced
from ..reliability.analyze import require_limit_states, require_randomness
from ..status import Code, Severity
from .calibrated import Calibrated
from .choices import solve_with_choices
from .conclusion import explain_failure, solution_of, warn_of_misses
from .program import Optimizer
from .run import Outcome, Run, Strategy
from .slsqp import SLSQP
from .solution import Solution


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
        optimizer: `SLSQP()` by default.
        start: Values by design-variable name, in place of the declared starts.
        seed: An int or a JAX key. Equal seeds give equal results.
        verify: Whether to check the design on fresh samples. A miss warns, and `meets_target` is false.
        throw: Whether a failure raises `ConvergenceError` or `InfeasibleError`, which carry `.result`.

    After Ctrl-C the `KeyboardInterrupt` carries the last iterate as `.result`, and shows its design.
    """
    run, method, d = prepare(problem, method, optimizer, start, seed)
    with interruptible(run, method):
        outcome = solve_with_choices(run, method, d)
        failed = outcome.code >= Severity.FAILURE
        solution = solution_of(run, method, outcome, verify and not (failed and throw))
    if failed and throw:
        kind = InfeasibleError if outcome.code == Code.INFEASIBLE else ConvergenceError
        raise kind(explain_failure(run, outcome, solution), solution)
    if not failed:
        warn_of_misses(run, solution)
    return solution


@contextlib.contextmanager
def interruptible(run: Run, method: Strategy) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interrupt:
        last = solution_of(run, method, Outcome(run.steps[-1][0], Code.INTERRUPTED), verify=False)
        interrupt.result = last  # type: ignore[attr-defined]
        design = listing((f"{name}={value}" for name, value in last._design()), 30)
        interrupt.add_note(f"The last iterate is this exception's .result (sys.last_value.result): {design}")
        raise


def prepare(problem: Problem, method: Any, optimizer: Any, start: Any, seed: Any) -> tuple[Run, Strategy, np.ndarray]:
    method, optimizer = (Calibrated() if method is None else method, SLSQP() if optimizer is None else optimizer)
    if not isinstance(method, Strategy):
        raise ProblemError(f"method must be a strategy such as rb.PMA() (with the brackets), not {method!r}.")
    if not isinstance(optimizer, Optimizer):
        raise ProblemError(f"optimizer must be one such as rb.SLSQP() (with the brackets), not {optimizer!r}.")
    variables = variables_of(problem)
    if problem.objective is None:
        raise ProblemError("solve needs an objective: give Problem(objective=...), or call analyze.")
    if not variables.designs:
        raise ProblemError("solve needs a design variable: declare one with rb.Design(lower, upper).")
    key, d, bounds = key_from(seed), variables.design_vector("start", start), variables.bounds()
    model = lower(problem, variables, goals=True)
    g, targets = limit_states_at(model, d, variables), targets_of(problem, model.rows)
    if is_traced(model, g, key, bounds, targets):
        raise ProblemError("solve cannot run under jit, vmap or grad in this version; analyze can.")
    (require_randomness if method._needs_targets else require_limit_states)(g)
    _check_start(variables, d)
    if method._needs_targets or targets[1].any():
        _check_targets(model, targets[1])
    run = Run(model, variables, bounds, targets, optimizer, d, key)
    goals = run.goals(d)
    for where, values in (("objective", goals.objective), ("constraints", goals.inequalities + goals.equalities)):
        if np.isnan(values.value).any():
            raise ProblemError(f"The {where} gave NaN at the start; choose a start at which it is defined.")
    return run, method, d


def _check_start(variables: Variables, d: np.ndarray) -> None:
    lower, upper = variables.bounds()
    for k in np.flatnonzero((d < lower) | (d > upper)):
        label = variables.layout.labels[k]
        raise ProblemError(f"start puts {label!r} at {d[k]:g}, outside its bounds {lower[k]:g} to {upper[k]:g}.")


def _check_targets(model: Model, has_target: np.ndarray) -> None:
    if not has_target.any():
        raise ProblemError("solve needs a target: give the Problem a target_beta or a target_reliability.")
    is_held = has_target.copy()
    for gate, is_targeted in zip(model.systems, has_target[model.rows.size - len(model.systems) :], strict=True):
        is_held[gate.leaves] |= is_targeted
    limit_states = model.rows.order[: len(model.rows.order) - len(model.systems)]
    free = [repr(name) for name in limit_states if not is_held[model.rows.span[name]].any()]
    if free:
        warn(f"Limit state {listing(free)} has no target, so it is reported but does not constrain the design.")

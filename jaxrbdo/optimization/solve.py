"""The verb `solve`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import ConvergenceError, InfeasibleError, ProblemError, listing, warn
from ..model.lowering import Model, limit_states_at, lower, outputs_of, targets_of, variables_of
from ..model.problem import Problem
from ..model.variables import Variables
from ..numerics.draws import key_from, substream
from ..numerics.special import ndtr
from ..numerics.tracing import is_traced
from ..reliability.analyze import report, require_randomness
from ..reliability.auto import sample_to
from ..reliability.form import FORM
from ..reliability.sampling.precision import NearTargets
from ..status import Code, Severity, Status
from ..tables import probability_text
from .calibrated import Calibrated
from .program import FEASIBLE, Optimizer
from .run import Outcome, Run, Strategy
from .slsqp import SLSQP
from .solution import Solution, Step
from .verification import verdicts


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
    """
    method, optimizer = (Calibrated() if method is None else method, SLSQP() if optimizer is None else optimizer)
    if not isinstance(method, Strategy):
        raise ProblemError(f"method must be a strategy such as rb.PMA() (with the brackets), not {method!r}.")
    if not isinstance(optimizer, Optimizer):
        raise ProblemError(f"optimizer must be one such as rb.SLSQP() (with the brackets), not {optimizer!r}.")
    run, d = _prepare(problem, optimizer, start, seed)
    outcome = method._solve(run, d)
    failed = outcome.code >= Severity.FAILURE
    solution = _solution(run, method, outcome, verify and not (failed and throw))
    if failed and throw:
        kind = InfeasibleError if outcome.code == Code.INFEASIBLE else ConvergenceError
        raise kind(_explain_failure(run, outcome, solution), solution)
    if not failed:
        _warn_of_misses(run, solution)
    return solution


def _prepare(problem: Problem, optimizer: Optimizer, start: Any, seed: Any) -> tuple[Run, np.ndarray]:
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
    require_randomness(g)
    _check_start(variables, d)
    _check_targets(model, targets[1])
    run = Run(model, bounds, targets, optimizer, d, key)
    goals = run.goals(d)
    for where, values in (("objective", goals.objective), ("constraints", goals.inequalities + goals.equalities)):
        if np.isnan(values.value).any():
            raise ProblemError(f"The {where} gave NaN at the start; choose a start at which it is defined.")
    return run, d


def _check_start(variables: Variables, d: np.ndarray) -> None:
    lower, upper = variables.bounds()
    for k in np.flatnonzero((d < lower) | (d > upper)):
        label = variables.layout.labels[k]
        raise ProblemError(f"start puts {label!r} at {d[k]:g}, outside its bounds {lower[k]:g} to {upper[k]:g}.")


def _check_targets(model: Model, has_target: np.ndarray) -> None:
    if not has_target.any():
        raise ProblemError("solve needs a target: give the Problem a target_beta or a target_reliability.")
    free = [repr(name) for name, span in model.rows.span.items() if not has_target[span].any()]
    if free:
        warn(f"Limit state {listing(free)} has no target, so it is reported but does not constrain the design.")


def _solution(run: Run, method: Strategy, outcome: Outcome, verify: bool) -> Solution:
    d, rows, variables = outcome.design, run.model.rows, run.model.design
    g, targets = run.at(d), NearTargets(run.beta, run.has_target)
    first_order = FORM()._analyze(g, run.key)
    verification = meets_target = None
    if verify:
        verification = sample_to(g, substream(run.key, 2), targets)
        report(verification, g, throw=False)
        missed, unsure = verdicts(verification, targets)
        meets_target = False if missed.any() else None if unsure.any() else True
    run.record(d)
    return Solution(
        method=type(method).__name__,
        _variables=variables,
        design=variables.split(d),
        objective=run.goals(d).objective.value[0],
        converged=bool(outcome.code < Severity.SHORT),
        status=Status(np.int64(outcome.code)),
        meets_target=meets_target,
        evaluations=run.evaluations,
        gradient_evaluations=run.gradient_evaluations,
        target_beta={k: beta for k, beta in rows.split(run.beta).items() if run.has_target[rows.span[k]].all()},
        analysis=first_order if outcome.analysis is None else outcome.analysis,
        first_order=first_order,
        verification=verification,
        history=tuple(Step(variables.split(design), objective) for design, objective in run.steps),
    )


def _explain_failure(run: Run, outcome: Outcome, solution: Solution) -> str:
    labels, model = run.model.rows.labels, run.model
    if outcome.code != Code.INFEASIBLE:
        where = f", limit state {listing(repr(labels[row]) for row in outcome.rows)}" if outcome.rows else ""
        return f"{solution.method}{where}: {solution.status}."
    goals = run.goals(outcome.design)
    scaled = run.minimizer.scaling(goals, outcome.design).of(goals)
    names = outputs_of(model.constraints).labels + outputs_of(model.equalities).labels
    shortfalls = np.concatenate([-scaled.inequalities.value, abs(scaled.equalities.value)])
    values = (goals.inequalities + goals.equalities).value
    faults = [f"constraint {names[k]!r} is {values[k]:.4g}" for k in np.flatnonzero(shortfalls > FEASIBLE)]
    beta = solution.analysis._flat("beta")  # type: ignore[union-attr]
    for row in np.flatnonzero(run.has_target & ~(beta > run.beta - 1e-4)):
        faults.append(f"{labels[row]!r} reaches at best beta {beta[row]:.2f} for a target of {run.beta[row]:.2f}")
    closest = listing(faults, 6, "; ") or "a target is missed"
    return (
        f"{solution.method} found no feasible design. At the closest, {closest}. "
        "Widen the bounds, lower the target, or try another start."
    )


def _warn_of_misses(run: Run, solution: Solution) -> None:
    if solution.verification is None:
        return
    missed, unsure = verdicts(solution.verification, NearTargets(run.beta, run.has_target))
    labels, reliability = run.model.rows.labels, solution.verification._flat("reliability")
    if missed.any():
        misses = (
            f"{labels[j]!r} is {probability_text(reliability[j])} reliable, not {probability_text(ndtr(run.beta[j]))}"
            for j in np.flatnonzero(missed)
        )
        cure = "Use rb.Calibrated(), the default, which corrects the design by sampling."
        if solution.method == "Calibrated":
            cure = "Solve again with another seed, starting from this design."
        warn(f"The {solution.method} design misses its target: {listing(misses, separator='; ')}. {cure}")
    elif unsure.any():
        names = listing(repr(labels[j]) for j in np.flatnonzero(unsure))
        warn(f"The verification could not tell whether {names} meets its target.")

"""Checking the arguments of a solve, and lowering its problem."""

import dataclasses
from typing import Any

import numpy as np

from ..errors import ProblemError, listing, warn
from ..model.lowering import limit_states_at, lower, variables_of
from ..model.model import Model
from ..model.problem import Problem
from ..model.targets import targets_of
from ..model.variables import Variables
from ..numerics.backend import Array, is_traced, known, to_host
from ..numerics.draws import key_from
from ..reliability.analyze import require_limit_states, require_randomness
from .core.kkt import Parameters
from .core.run import Run, Strategy
from .optimizers.nlp import Optimizer
from .optimizers.slsqp import SLSQP
from .strategies.calibrated import Calibrated
from .strategies.deterministic import Robust


@dataclasses.dataclass(frozen=True)
class Posed:
    method: Strategy
    optimizer: Optimizer
    variables: Variables
    parameters: Parameters
    has_target: np.ndarray
    start: Array
    key: Array
    is_known: bool  # under `grad` too, but not under `jit` or `vmap`


def pose(problem: Problem, method: Any, optimizer: Any, start: Any, seed: Any) -> Posed:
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
    optimizer._require_size(variables.layout.size)
    key, d, bounds = key_from(seed), variables.design_vector("start", start), variables.bounds()
    model = lower(problem, variables, at=d, goals=True)
    g, (beta, has_target) = limit_states_at(model, d, variables), targets_of(problem, model.rows)
    if model.estimators and not model.rows.size:
        method = Robust()
    else:
        (require_randomness if method._needs_targets else require_limit_states)(g)
    if not is_traced(d, bounds):
        _check_start(variables, d)
    if method._needs_targets or has_target.any():
        _check_targets(model, has_target)
    if g.observed and (targets := known(beta)) is not None:
        method._bayesian()._require_reachable(g, to_host(targets), has_target)
    parameters = Parameters(model, beta, *bounds)
    return Posed(
        method, optimizer, variables, parameters, has_target, d, key, known((g, parameters, d, key)) is not None
    )


def start_run(posed: Posed) -> tuple[Run, np.ndarray]:
    numbers = known((posed.parameters, posed.start, posed.key))
    assert numbers is not None
    p, d, key = to_host(numbers)
    run = Run(p.model, posed.variables, (p.lower, p.upper), (p.beta, posed.has_target), posed.optimizer, d, key)
    goals = run.objective_and_constraints(d)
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
    is_held = has_target.copy()
    for gate, is_targeted in zip(model.systems, has_target[model.rows.size - len(model.systems) :], strict=True):
        is_held[gate.leaves] |= is_targeted
    limit_states = model.rows.order[: len(model.rows.order) - len(model.systems)]
    free = [repr(name) for name in limit_states if not is_held[model.rows.span[name]].any()]
    if free:
        warn(f"Limit state {listing(free)} has no target, so it is reported but does not constrain the design.")

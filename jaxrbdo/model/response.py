"""Any function of a problem's variables, in the form of limit states."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from ..errors import ProblemError, unknown_name
from .limit_states import LimitStates
from .lowering import limit_states_at, lower, refuse_observed_inputs, variables_of, warn_of_extrapolation
from .problem import Problem

RESPONSE = "response"  # the name of a function's output, unless it returns a dict


def _limit_state(verb: str, problem: Problem, name: str) -> Callable[..., Any]:
    known = [own for function in lower(problem, variables_of(problem)).limit_states for own, _ in function.outputs]
    if name not in known:
        raise unknown_name(verb, name, "limit state", known)
    given: Any = problem.limit_states

    def picked(*args: Any, **inputs: Any) -> Any:
        returned = given(*args, **inputs)
        return returned[name] if isinstance(returned, Mapping) else returned

    if isinstance(given, Mapping):
        return given[name]
    picked.__signature__ = inspect.signature(given)  # type: ignore[attr-defined]
    return picked


def response_at(verb: str, problem: Problem, function: Any, design: Any) -> LimitStates:
    """`function` may be the name of a limit state."""
    variables = variables_of(problem)
    if isinstance(function, str):
        function = _limit_state(verb, problem, function)
    d = variables.design_vector("design", design)
    bare = Problem(problem.variables, correlation=problem.correlation, correlation_kind=problem.correlation_kind)
    model = lower(bare, variables, response=(f"{verb}: the function", RESPONSE, function))
    refuse_observed_inputs(verb, model.limit_states[0], variables)
    g = limit_states_at(model, d, variables)
    if not g.dimension:
        raise ProblemError("variables holds no random variable; declare one, as in rb.Normal(0, 1).")
    warn_of_extrapolation(variables, g)
    return g

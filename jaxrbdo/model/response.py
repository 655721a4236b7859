"""Any function of a problem's variables, in the form of limit states."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from ..errors import ProblemError, unknown_name
from .checks.parameter_slopes import with_checked_slopes
from .dry_run import warn_of_extrapolation
from .function_tracing import refuse_observed_inputs
from .limit_states import LimitStates
from .lowering import limit_states_at, lower, variables_of
from .problem import Problem

RESPONSE = "response"  # the name of a function's output, unless it returns a dict


def _limit_state(verb: str, problem: Problem, name: str, d: Any) -> Callable[..., Any]:
    """The problem's limit state of this name, as a function of its own."""
    given: Any = problem.limit_states
    if isinstance(given, Mapping):
        if name not in given:
            raise unknown_name(verb, name, "limit state", given)
        return given[name]

    outputs = dict(lower(problem, variables_of(problem), at=d).limit_states[0].outputs)
    if name not in outputs:
        raise unknown_name(verb, name, "limit state", outputs)

    def picked(*args: Any, **inputs: Any) -> Any:
        returned = given(*args, **inputs)
        return returned[name] if isinstance(returned, Mapping) else returned

    picked.__signature__ = inspect.signature(given)  # type: ignore[attr-defined]
    return picked


def response_at(verb: str, problem: Problem, function: Any, design: Any) -> LimitStates:
    """The outputs of `function` at a design, as the rows of limit states. It may be the name of a limit state."""
    return checked_response_at(verb, problem, function, design)[0]


def checked_response_at(verb: str, problem: Problem, function: Any, design: Any) -> tuple[LimitStates, Callable]:
    """`response_at`, and `with_checked_slopes` for a result that is made from it."""
    variables = variables_of(problem)
    d = variables.design_vector("design", design)
    if isinstance(function, str):
        function = _limit_state(verb, problem, function, d)
    bare = Problem(
        problem.variables,
        correlation=problem.correlation,
        correlation_kind=problem.correlation_kind,
        copulas=problem.copulas,
        on_nan=problem.on_nan,
    )
    model = lower(bare, variables, at=d, response=(f"{verb}: the function", RESPONSE, function))
    refuse_observed_inputs(verb, model.limit_states[0], variables)
    g = limit_states_at(model, d, variables)
    if not g.dimension:
        raise ProblemError("variables holds no random variable; declare one, as in rb.Normal(0, 1).")
    warn_of_extrapolation(variables, g)
    return g, functools.partial(with_checked_slopes, model=model, variables=variables, d=d)

"""The verb `analyze`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import ConvergenceError, ProblemError, listing, warn
from ..model.limit_states import LimitStates
from ..model.lowering import limit_states_at, lower, variables_of, warn_of_extrapolation
from ..model.problem import Problem
from ..numerics.draws import key_from
from ..numerics.tracing import is_traced
from ..status import Code, Severity, Status
from .auto import Auto
from .bayesian.method import Bayesian
from .method import Method
from .result import Analysis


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
        throw: Whether a failure raises `ConvergenceError`. If not, read `converged` and `status`.
            Under a JAX transformation nothing is raised, and failed numbers are NaN.
    """
    variables = variables_of(problem)
    method = Auto() if method is None else method
    if not isinstance(method, Method):
        raise ProblemError(f"method must be an analysis such as rb.FORM() (with the brackets), not {method!r}.")
    key, d = key_from(seed), variables.design_vector("design", design)
    g = limit_states_at(lower(problem, variables), d, variables)
    require_randomness(g)
    if g.observed and isinstance(method, Auto):
        method = Bayesian(method)
    elif not isinstance(method, Bayesian):
        refuse_observations(g, type(method).__name__, "Use the default, or wrap it, as in rb.Bayesian(rb.FORM()).")
    warn_of_extrapolation(variables, g)
    result = method._analyze(g, key)
    report(result, g, throw and not is_traced(result))
    return result


def require_limit_states(g: LimitStates) -> None:
    if not g.rows.size:
        raise ProblemError("limit_states is empty; give at least one, as in {'g': lambda R, S: R - S}.")


def require_randomness(g: LimitStates) -> None:
    require_limit_states(g)
    if not g.dimension and not g.observed:
        raise ProblemError("variables holds no random variable; declare one, as in rb.Normal(0, 1).")


def refuse_observations(g: LimitStates, method: str, cure: str = "Fit a distribution in its place.") -> None:
    if g.observed:
        raise ProblemError(f"{method} cannot handle the Epistemic variable {listing(map(repr, g.observed))}. {cure}")


def report(result: Analysis, g: LimitStates, throw: bool) -> None:
    """Raise for a failure, and warn of each doubt, wherever the status is known."""
    codes = result._flat("status")
    if is_traced(codes):
        return
    details = {} if is_traced(result) else result._doubts()
    for code in np.unique(codes[codes >= Severity.DOUBT])[::-1]:
        rows = np.flatnonzero(codes == code).tolist()
        names = listing(repr(g.rows.labels[row]) for row in rows)
        detail = next((f" ({g.rows.labels[row]!r}: {details[row]})" for row in rows if row in details), "")
        message = f"{result.method}, limit state {names}: {Status(code)}{detail}."
        if code == Code.NAN_FOUND and g.raise_on_nan and not is_traced(result):
            raise ProblemError(f"{message} Mend the function, or count NaN as failure with on_nan='fail'.")
        if code >= Severity.FAILURE and throw:
            raise ConvergenceError(message, result)
        if code < Severity.FAILURE or is_traced(result):
            warn(message)

"""The verb `analyze`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..budget import current_budget, raise_if_stopped, with_budget
from ..errors import ConvergenceError, ProblemError, listing, warn
from ..model.checks.parameter_slopes import with_checked_slopes
from ..model.checks.random_slopes import FalseSlopeError, random_slopes
from ..model.dry_run import warn_of_extrapolation
from ..model.limit_states import LimitStates, values_at
from ..model.lowering import limit_states_at, lower, variables_of
from ..model.problem import Problem
from ..model.targets import targets_of
from ..numerics.backend import is_traced, known
from ..numerics.draws import key_from
from ..status import Code, Severity, Status
from .bayesian.method import Bayesian
from .methods.auto import Auto
from .methods.form import InverseFORM
from .methods.fosm import FOSM
from .methods.method import Method
from .model_faults import failed_by_false_slopes, refuse_if_model_raises, warn_of_jumps
from .results.analysis import Analysis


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
        throw: Whether a failure raises `ConvergenceError`. If not, read `converged` and `status`.
            Under a JAX transformation nothing is raised, and failed numbers are NaN.
    """
    variables = variables_of(problem)
    method = Auto() if method is None else method
    if not isinstance(method, Method):
        raise ProblemError(f"method must be an analysis such as rb.FORM() (with the brackets), not {method!r}.")
    key, d = key_from(seed), variables.design_vector("design", design)
    model = lower(problem, variables, at=d)
    g = limit_states_at(model, d, variables)
    require_randomness(g)
    if getattr(method, "dtype", None) == "float32":
        g = _in_single_precision(g, limit_states_at(lower(problem, variables, at=d, dtype=np.float32), d))
    if g.observed and isinstance(method, Auto):
        method = Bayesian(method)
    elif not isinstance(method, Bayesian):
        refuse_observations(g, type(method).__name__, "Use the default, or wrap it, as in rb.Bayesian(rb.FORM()).")
    warn_of_extrapolation(variables, g)
    result = method._analyze(g, key)
    refuse_if_model_raises(problem, g, result)
    result = _with_slopes_checked(result, g, method, throw)
    beta, has_target = targets_of(problem, g.rows)
    if has_target.any() and not is_traced(result, beta) and not isinstance(method, InverseFORM):
        result = dataclasses.replace(result, _target=np.where(has_target, beta, np.nan))
    if g.cost.is_external and not is_traced(result):
        result = current_budget().counted(result)
    report(result, g, throw and not is_traced(result))
    return with_checked_slopes(result, model, variables, d)


def _with_slopes_checked(result: Analysis, g: LimitStates, method: Method, throw: bool) -> Analysis:
    """Refuse an answer that rests on a false slope in a random variable."""
    inner = method.analysis if isinstance(method, Bayesian) else method
    is_mean_value = isinstance(inner, FOSM)
    # Under jit the check would run in every call, and a search's own survey by values serves as well.
    if not getattr(inner, "_rests_on_slopes", False) or (not is_mean_value and known(g) is None):
        return result
    if (slopes := random_slopes(g)) is None:
        return result
    result = failed_by_false_slopes(result, g, slopes)
    if throw and not is_traced(slopes) and slopes.is_false.any():
        names = listing(repr(g.rows.labels[row]) for row in np.flatnonzero(slopes.is_false.any(axis=0)))
        raise FalseSlopeError(f"{result.method}, limit state {names}: {slopes.cause()}", result)
    if is_mean_value and not (is_traced(result) or result._flat("status").any()):
        warn_of_jumps(result.method, g, slopes)
    return result


def _in_single_precision(double: LimitStates, single: LimitStates) -> LimitStates:
    if double.cost.is_external:
        raise ProblemError("An external function gains nothing from dtype='float32'; leave it out.")
    if not is_traced(double):
        u = np.random.RandomState(0).standard_normal((128, double.dimension))
        exact, rounded = values_at(double, u), values_at(single, u)
        with np.errstate(invalid="ignore"):
            errors = np.where((exact == rounded) | np.isnan(exact), 0.0, abs(exact - rounded)).mean(axis=0)
            scatter = np.ptp(np.where(np.isfinite(exact), exact, np.nan_to_num(exact[0])), axis=0) / 5
        for row in np.flatnonzero(~(errors <= 1e-3 * np.where(scatter > 0, scatter, abs(exact[0])))):
            raise ProblemError(
                f"In float32, rounding moves {double.rows.labels[row]!r} by {errors[row]:.2g}, which is not small "
                f"beside its scatter of {scatter[row]:.2g}. Leave out dtype, or subtract large constants by hand."
            )
    return single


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
    raise_if_stopped()
    codes = result._flat("status")
    if is_traced(codes):
        return
    details = {} if is_traced(result) else result._details()
    for code in np.unique(codes[codes >= Severity.WARNING])[::-1]:
        rows = np.flatnonzero(codes == code).tolist()
        names = listing(repr(g.rows.labels[row]) for row in rows)
        detail = next((f" ({g.rows.labels[row]!r}: {details[row]})" for row in rows if row in details), "")
        message = f"{result.method}, limit state {names}: {Status(code)}{detail}."
        if g.cost.is_external and Severity.SHORT <= code < Severity.ERROR:
            message += f" The budget of rb.external allowed {current_budget().limit:,} runs in all."
        if code == Code.NAN_FOUND and g.raise_on_nan and not is_traced(result):
            raise ProblemError(f"{message} Mend the function, or count NaN as failure with on_nan='fail'.")
        if code >= Severity.ERROR and throw:
            raise ConvergenceError(message, result)
        if code < Severity.ERROR or is_traced(result):
            warn(message)

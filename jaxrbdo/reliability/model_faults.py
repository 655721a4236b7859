"""What the checks of a model mean for the result of an analysis."""

import dataclasses

import numpy as np

from ..errors import listing, warn
from ..model.checks.raising import can_raise, nearest_nan, refuse_raising
from ..model.checks.random_slopes import FalseSlopeError, RandomSlopes, random_slopes
from ..model.limit_states import LimitStates
from ..model.problem import Problem
from ..numerics.backend import Array, is_traced, known, to_host
from ..status import Code, Severity
from .methods.method import Method
from .results.analysis import Analysis
from .results.rows import RowAnalysis

_MAY_HAVE_RAISED = (Code.NAN_NEARER, Code.NAN_FOUND, Code.STALLED)  # in a compiled program an error is only a NaN
_MATERIAL = 0.01  # of pf: where the model raises less often, those points count as failures, with a warning


def slopes_that_matter(method: Method, g: LimitStates) -> RandomSlopes | None:
    """The check of the slopes in the random variables. None if the method needs none, or none can be false."""
    inner = method._innermost
    if not inner._rests_on_slopes:
        return None
    # Under jit the check would run in every call, and a search's own check of g's values serves as well.
    if not inner._sees_only_the_means and known(g) is None:
        return None
    return random_slopes(g)


def marked_by_false_slopes(found: RowAnalysis, slopes: RandomSlopes | None) -> RowAnalysis:
    """The analysis, in which each row that rests on a false slope has no answer."""
    if slopes is None:
        return found
    has_false_slope = slopes.is_false.any(axis=0)
    if not is_traced(has_false_slope) and not has_false_slope.any():
        return found
    return dataclasses.replace(found, has_false_slope=has_false_slope)


def report_slopes(method: Method, found: RowAnalysis, slopes: RandomSlopes | None, raise_with: Analysis | None) -> None:
    """Raise for a false slope if there is a result to raise with, and warn of a jump that the method cannot see."""
    if slopes is None or is_traced(slopes):
        return
    if raise_with is not None and slopes.is_false.any():
        names = _names_of_rows(found.g, slopes.is_false)
        raise FalseSlopeError(f"{found.method}, limit state {names}: {slopes.cause()}", raise_with)
    if method._innermost._sees_only_the_means and not found.name.is_traced and not found.status.any():
        warn_of_jumps(found.method, found.g, slopes)


def _names_of_rows(g: LimitStates, mask: Array) -> str:
    """For a mask of `RandomSlopes`."""
    return listing(repr(g.rows.labels[row]) for row in np.flatnonzero(mask.any(axis=0)))


def warn_of_jumps(method: str, g: LimitStates, slopes: RandomSlopes) -> None:
    """Warn of a jump in g, for a method that sees only the tangent plane at the means."""
    if not is_traced(slopes) and slopes.has_jump.any():
        names = _names_of_rows(g, slopes.has_jump)
        warn(
            f"{method}: {names} jumps as {slopes.named(slopes.has_jump)} varies, which the slope at the means "
            "misses; sample instead."
        )


def require_true_slopes(method: str, g: LimitStates) -> None:
    """Refuse a false slope in a random variable, for a moment or a percentile that comes from those slopes."""
    if (slopes := random_slopes(g)) is None or is_traced(slopes):
        return
    if slopes.is_false.any():
        raise FalseSlopeError(f"{method}: {slopes.cause()}")
    if method == "FirstOrder":
        warn_of_jumps(method, g, slopes)


def refuse_if_model_raises(problem: Problem, found: RowAnalysis | None) -> None:
    """Where a model's own errors spoil the analysis, say where it raises and why."""
    if found is None or not can_raise(found.g) or (numbers := known(found)) is None:
        return
    shows_nan = found.name.is_traced  # for a row without an answer, of which `report` then warns
    found = to_host(numbers)
    g = found.g
    if found.nan_share is None:
        if np.isin(found.status, _MAY_HAVE_RAISED).any():
            refuse_raising(problem, g, nearest_nan(g))
        return
    is_spoilt = found.nan_share > _MATERIAL * found.pf
    if shows_nan:
        is_spoilt &= found.status < Severity.ERROR
    if is_spoilt.any():
        refuse_raising(problem, g, nearest_nan(g) or found.nan_point(is_spoilt.argmax()))

"""What the checks of a model mean for the result of an analysis."""

import dataclasses
import operator
from typing import Any

import jax
import numpy as np

from ..errors import listing, warn
from ..model.checks.raising import can_raise, nearest_nan, refuse_raising
from ..model.checks.random_slopes import FalseSlopeError, RandomSlopes, random_slopes
from ..model.limit_states import LimitStates
from ..model.problem import Problem
from ..numerics.backend import backend, is_traced, known, to_host
from ..status import Code, Status
from .results.analysis import Analysis

_MATERIAL = 0.01  # of pf: where the model raises less often, those points count as failures, with a warning


def failed_by_false_slopes(result: Analysis, g: LimitStates, slopes: RandomSlopes) -> Analysis:
    """The result, in which each row that rests on a false slope is a failure."""
    is_false = slopes.is_false.any(axis=0)
    if not is_traced(is_false) and not is_false.any():
        return result
    xp = backend(is_false, result)
    codes = xp.where(is_false, Code.FALSE_SLOPE, result._flat("status"))
    converged = result.converged & ~is_false.any()
    fields: dict[str, Any] = {
        "status": {name: Status(code) for name, code in g.rows.split(codes).items()},
        "converged": converged if is_traced(converged) else bool(converged),
    }
    if is_traced(is_false, result):
        factors = g.rows.split(xp.where(is_false, np.nan, 1.0))
        for field in ("beta", "pf", "reliability", "std", "pf_bound"):
            if hasattr(result, field):
                fields[field] = {name: value * factors[name] for name, value in getattr(result, field).items()}
    return dataclasses.replace(result, **fields)


def warn_of_jumps(method: str, g: LimitStates, slopes: RandomSlopes) -> None:
    """For a method that sees only the tangent plane at the means."""
    if not is_traced(slopes) and slopes.has_jump.any():
        names = listing(repr(g.rows.labels[row]) for row in np.flatnonzero(slopes.has_jump.any(axis=0)))
        warn(
            f"{method}: {names} jumps as {slopes.named(slopes.has_jump)} varies, which the slope at the means "
            "misses; sample instead."
        )


def require_true_slopes(method: str, g: LimitStates) -> None:
    """For a moment or a percentile that comes from the slopes in the random variables."""
    if (slopes := random_slopes(g)) is None or is_traced(slopes):
        return
    if slopes.is_false.any():
        raise FalseSlopeError(f"{method}: {slopes.cause()}")
    if method == "FirstOrder":
        warn_of_jumps(method, g, slopes)


def refuse_if_model_raises(problem: Problem, g: LimitStates, result: Analysis | None) -> None:
    """Where a model's own errors spoil the result, say where it raises and why."""
    if result is None or not can_raise(g) or (numbers := known((g, result))) is None:
        return
    g, result = to_host(numbers)
    if not hasattr(result, "nan_share"):
        if np.isin(result._flat("status"), (Code.NAN_NEARER, Code.NAN_FOUND, Code.STALLED)).any():
            refuse_raising(problem, g, nearest_nan(g))
        return
    for name, shares in result.nan_share.items():
        for index in map(tuple, np.argwhere(shares > _MATERIAL * result.pf[name])):
            sampled = jax.tree.map(operator.itemgetter(index), result.nan_point[name])  # type: ignore[attr-defined]
            refuse_raising(problem, g, nearest_nan(g) or sampled)
            return

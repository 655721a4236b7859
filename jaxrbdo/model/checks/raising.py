"""Naming the point at which a model raises. In the compiled program its error is only a NaN."""

import functools
import re
from typing import Any

import jax
import numpy as np

from ...errors import ProblemError, listing
from ...inputs.values import short_text
from ...numerics.backend import to_host
from ...numerics.special import norm
from ..functions import call_with, inputs_of
from ..limit_states import LimitStates, values_at
from ..problem import Problem, functions_in
from ..variables import Variables

_LIKELY = 5.5  # standard deviations
_RADII = np.arange(0.0, _LIKELY + 0.1, 0.5)
_RAYS = 32


def can_raise(g: LimitStates) -> bool:
    return any(f.program.can_raise for f in g.functions) and not g.cost.is_external


def nearest_nan(g: LimitStates) -> dict[str, np.ndarray] | None:
    """The random variables at a likely point that gives NaN, from the origin outward along fixed rays."""
    rays = np.concatenate(
        [np.eye(min(g.dimension, _RAYS), g.dimension), np.random.RandomState(0).randn(_RAYS, g.dimension)]
    )
    rays = np.concatenate([rays, -rays]) / np.tile(norm(rays), 2)[:, None]
    for radius in _RADII:
        u = radius * rays
        is_nan = np.isnan(values_at(g, u)).any(axis=1)
        if is_nan.any():
            return g.stated_layout.split(to_host(g.as_stated(g.joint(u[is_nan.argmax()]))))
    return None


def refuse_raising(problem: Problem, g: LimitStates, point: dict[str, np.ndarray] | None) -> None:
    """Run the limit states at the point as they were written, and report an error with its place and its cure."""
    if point is None:
        return
    known_values = to_host(g.fixed) | point
    values = {name: known_values[name] for name in Variables(problem._all_variables).names}
    for (where, _, function), traced in zip(functions_in(problem, "limit_states"), g.functions, strict=True):
        if not traced.program.can_raise:
            continue
        try:
            call_with(where, _finishing(function), jax.tree.map(jax.numpy.asarray, values))
        except ProblemError as error:
            names = inputs_of(where, function, values)
            place = listing((f"{name}={short_text(np.asarray(values[name]))}" for name in names), 30)
            raise ProblemError(
                f"{where} raises at {place}, which is too likely a point to leave out: {_reason(error.__cause__)} "
                "Mend the model there (give its solver more steps or a better start), keep the variable within range "
                "with a bounded distribution, or pass throw=False to the solver and return a negative margin where "
                "it fails."
            ) from error.__cause__


def _finishing(function: Any) -> Any:
    """The function, made to wait for its result: only then does JAX report a callback's error."""
    return functools.wraps(function)(lambda *args, **inputs: jax.block_until_ready(function(*args, **inputs)))


def _reason(error: BaseException | None) -> str:
    """The message itself, out of the stack trace that Equinox and JAX put around it."""
    lines = [line.strip() for line in str(error).splitlines()]
    own = [line.partition("Error: ")[2] for line in lines if re.match(r"[\w.]*Error: ", line)]
    return next(reversed(own), lines[0] if lines else type(error).__name__).rstrip(".") + "."

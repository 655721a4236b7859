"""Rewriting a traced program so that a run-time error spoils one point, with NaN, and not its whole batch.

diffrax, optimistix and lineax report a failed solve through `equinox.error_if`, which raises from a callback.
A user's own `jax.pure_callback` can raise too. Derivative rules are traced later, and are not rewritten.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ..backend import Array

_POINT_BY_POINT = ("sequential", "sequential_unrolled")


def with_nan_for_errors(jaxpr: Any) -> Any:
    """The rewritten program; the very same object if it has nothing that raises."""
    # Equinox merges the conditions of a batch into one, so that any member raises for all.
    own_condition = {e.outvars[0]: e.invars[0] for e in jaxpr.eqns if e.primitive.name == "unvmap_any"}
    equations = [_rewritten(equation, own_condition) for equation in jaxpr.eqns]
    if all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True)):
        return jaxpr
    return jaxpr.replace(eqns=equations)


def _rewritten(equation: Any, own_condition: dict[Any, Any]) -> Any:
    if _is_error_if(equation):
        return _as_selection(equation, own_condition)
    if equation.primitive.name == "pure_callback":
        return _with_caught_errors(equation)
    params = {name: _rewritten_parameter(value) for name, value in equation.params.items()}
    if all(params[name] is value for name, value in equation.params.items()):
        return equation
    return equation.replace(params=params)


def _rewritten_parameter(value: Any) -> Any:
    if isinstance(value, core.Jaxpr):
        return with_nan_for_errors(value)
    if isinstance(value, core.ClosedJaxpr):
        inner = with_nan_for_errors(value.jaxpr)
        return value if inner is value.jaxpr else value.replace(jaxpr=inner)
    if type(value) is tuple:
        parts = tuple(map(_rewritten_parameter, value))
        return value if all(new is old for new, old in zip(parts, value, strict=True)) else parts
    return value


def _is_error_if(equation: Any) -> bool:
    """Whether it is a custom derivative around a branch that calls back into Equinox's module of errors."""
    if equation.primitive.name != "custom_jvp_call":
        return False
    body = equation.params["call_jaxpr"].eqns
    if not body or body[-1].primitive.name != "cond" or len(body) > 2:
        return False
    callbacks = (e.params.get("callback") for branch in body[-1].params["branches"] for e in branch.eqns)
    functions = (getattr(callback, "callback_func", None) for callback in callbacks)
    return any(getattr(function, "__module__", None) == "equinox._errors" for function in functions)


def _is_inexact(value: Any) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.inexact))


@jax.jit
def _nan_if(condition: Array, *values: Array) -> list[Array]:
    # A product, so that the derivative is NaN too.
    factor = jnp.where(jnp.any(condition), np.nan, 1.0)
    return [value * factor.astype(value.dtype) if _is_inexact(value) else value for value in values]


def _as_selection(equation: Any, own_condition: dict[Any, Any]) -> Any:
    count = len(equation.outvars)
    values = equation.invars[:count]
    conditions = [own_condition[v] for v in equation.invars[count:] if isinstance(v, core.Var) and v in own_condition]
    if len(conditions) != 1 or not any(_is_inexact(value.aval) for value in values):
        return equation  # there is no number to carry the NaN, so it has to raise
    inputs = [*conditions, *values]
    (selection,) = jax.make_jaxpr(_nan_if)(*(atom.aval for atom in inputs)).eqns
    return selection.replace(invars=inputs, outvars=equation.outvars)


@dataclasses.dataclass(frozen=True)
class _NanOnError:
    callback: Callable[..., Any]
    results: tuple[Any, ...]

    def __call__(self, *arguments: Array) -> Any:
        try:
            return self.callback(*arguments)
        except Exception:
            return [np.full(result.shape, np.nan, result.dtype) for result in self.results]


def _with_caught_errors(equation: Any) -> Any:
    params = equation.params
    if params["vmap_method"] not in _POINT_BY_POINT or not all(map(_is_inexact, params["result_avals"])):
        return equation
    return equation.replace(params=params | {"callback": _NanOnError(params["callback"], params["result_avals"])})

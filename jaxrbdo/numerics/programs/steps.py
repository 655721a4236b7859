"""Where autodiff's slope can differ from the change in the value: steps, bisections, look-ups and custom rules."""

from typing import Any

import jax.numpy as jnp
from jax.extend import core

from .jaxprs import equations

_HIDING_A_SLOPE = {"floor", "ceil", "round", "sign", "rem", "reduce_precision", "stop_gradient"}
_CUSTOM_RULES = {"custom_jvp_call", "custom_vjp_call"}


def inputs_through_steps(jaxpr: Any) -> set[Any]:
    """The inputs and constants of a program that reach a comparison, a rounding or a custom derivative."""
    reaching: set[Any] = set()
    for equation in reversed(jaxpr.eqns):
        inner = (e for e, _ in equations([equation]))
        if any(v in reaching for v in equation.outvars) or any(map(_can_step, inner)):
            reaching.update(v for v in equation.invars if isinstance(v, core.Var))
    return reaching & {*jaxpr.constvars, *jaxpr.invars}


def _is_inexact(atom: Any) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def _can_step(equation: Any) -> bool:
    if not any(map(_is_inexact, equation.invars)):
        return False
    if equation.primitive.name in _HIDING_A_SLOPE | _CUSTOM_RULES:
        return True
    return not all(map(_is_inexact, equation.outvars))

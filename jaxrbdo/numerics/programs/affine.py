"""Telling from a traced program that its outputs are affine, a . x + b, in some of its inputs."""

import functools
from typing import Any

import numpy as np
from jax.extend import core

_CONSTANT = 0
_AFFINE = 1
_OTHER = 2

_LINEAR = {"add", "sub", "neg", "reduce_sum", "cumsum", "copy"}
_REARRANGING = {"broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "split", "squeeze", "stack", "transpose"}
_PRODUCTS = {"mul", "dot_general"}


@functools.lru_cache(maxsize=1024)
def affine_outputs(jaxpr: Any, varies: tuple[bool, ...]) -> tuple[bool, ...]:
    """Whether each output is surely affine in those of the last inputs that the mask `varies` picks."""
    degrees = _output_degrees(jaxpr, [_AFFINE if flag else _CONSTANT for flag in varies])
    return tuple(degree <= _AFFINE for degree in degrees)


def _output_degrees(jaxpr: Any, of_last_inputs: list[int]) -> list[int]:
    degrees = dict(zip(reversed(jaxpr.invars), reversed(of_last_inputs), strict=False))

    def degree_of(atom: Any) -> int:
        return _CONSTANT if isinstance(atom, core.Literal) else degrees.get(atom, _CONSTANT)

    for equation in jaxpr.eqns:
        operands = [degree_of(atom) for atom in equation.invars]
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            results = _output_degrees(getattr(inner, "jaxpr", inner), operands)
        else:
            results = [_degree(equation, operands)] * len(equation.outvars)
        degrees.update(zip(equation.outvars, results, strict=True))
    return [degree_of(atom) for atom in jaxpr.outvars]


def _degree(equation: Any, operands: list[int]) -> int:
    """That of the results of one operation. An operation that is not listed here could be anything."""
    name = equation.primitive.name
    if not any(operands):
        return _CONSTANT
    if any(getattr(result.aval, "dtype", None) != np.float64 for result in equation.outvars):
        return _OTHER  # it rounds
    if name in _LINEAR or name in _REARRANGING or name == "convert_element_type":
        return max(operands)
    if name in _PRODUCTS:
        return min(sum(operands), _OTHER)
    if name == "div" and operands[1] == _CONSTANT:
        return operands[0]
    return _OTHER

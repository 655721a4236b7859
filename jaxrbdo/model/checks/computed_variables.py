"""Checks on the variables that are given as functions of design variables and constants."""

import dataclasses
import itertools

import jax
import numpy as np

from ...errors import warn
from ...inputs.composed.field import Field
from ...inputs.marginals.distribution import Distribution
from ...numerics.backend import Array
from ...numerics.programs.program import Program, trace
from ..variables import Variables
from .memo import Memo


@dataclasses.dataclass(frozen=True)
class _Reading:
    """What one such function does with its inputs."""

    used: tuple[str, ...]
    has_steps: bool


_readings: Memo[dict[str, _Reading]] = Memo(256)


def check_computed_variables(variables: Variables, inputs: Program) -> bool:
    """Warn of a name that has two meanings. Returns whether any of the functions could hide a slope."""
    if not variables.computed:
        return False
    key = inputs.structure, tuple((name, tuple(asked)) for name, asked in variables.computed.items())
    readings = _readings.get(key, lambda: {name: _read(variables, name) for name in variables.computed})
    for name, reading in readings.items():
        for shared in reading.used:
            if isinstance(variables.entries.get(shared), Distribution | Field):
                _warn_of_two_meanings(name, shared)
    return any(reading.has_steps for reading in readings.values())


def _read(variables: Variables, name: str) -> _Reading:
    asked = variables.computed[name]
    shapes = variables.layout.shape | {key: np.shape(value) for key, value in variables.constants.items()}

    def numbers(values: list[Array]) -> list[Array]:
        entry = variables.compute(name, dict(zip(asked, values, strict=True)))
        if isinstance(entry, Field):
            return [entry._loadings, *entry.marginal.parameters.values()]
        return list(entry.parameters.values()) if isinstance(entry, Distribution) else [entry]

    structure = trace(numbers, [jax.ShapeDtypeStruct(shapes[key], float) for key in asked])[0].structure
    return _Reading(tuple(itertools.compress(asked, structure.uses)), structure.has_steps)


def _warn_of_two_meanings(name: str, shared: str) -> None:
    warn(
        f"Variable {name!r} takes {shared!r}, which names both a random variable and its mean, a design variable. "
        f"It gets the design value, so the scatter of {shared!r} does not reach {name!r}. If you mean the random "
        "value, wrap the function in rb.Given. If you mean the design value, give that its own name: "
        f"'{shared}_mean': rb.Design(...) and {shared!r}: lambda {shared}_mean: rb.Normal({shared}_mean, ...)."
    )

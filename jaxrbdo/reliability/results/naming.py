"""From vectors over the rows to dicts by name.

Under a JAX transformation nothing can be raised, so a row whose status is an error gets NaN in place of its numbers.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...inputs.layout import Layout
from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, is_traced, known, select
from ...numerics.implicit import nan_derivative_where, tied_to
from ...status import Code, Severity, Status


class NanMask:
    """Makes the values NaN where the status is an error, and their derivatives also where g is not smooth.

    `zero` depends on every traced parameter. The NaN is a multiple of it, so that its derivative is NaN and not zero.
    """

    def __init__(self, code: Array, zero: Array) -> None:
        self._has_error = code >= Severity.ERROR
        self._is_nonsmooth = (code == Code.CORNER) | (code == Code.ON_JUMP)
        self._nan = zero * jnp.where(self._has_error, np.nan, 1.0)

    def __call__(self, values: Array) -> Array:
        """The leading axes of the values are those of the code."""
        trailing_axes = (1,) * (values.ndim - self._nan.ndim)
        values = select(self._has_error, self._nan.reshape(self._nan.shape + trailing_axes), values)
        return nan_derivative_where(self._is_nonsmooth, values)


def _unless_invalid(g: LimitStates, code: Array) -> Array:
    """The codes, or `BAD_INPUT` if a parameter is out of its range. On NumPy where the values are known."""
    joint, code = known((g.joint, code)) or (g.joint, code)
    return backend(joint, code).where(joint.is_valid(), code, Code.BAD_INPUT)


class Namer:
    """Splits the first axis of an array among the names of the rows.

    Each name has a mask of its own. With one for all, reverse mode would carry one limit state's NaN into the
    derivatives of the others.

    Args:
        code: The status of each row.
        parameters: Whatever else the numbers depend on, besides `g`.
    """

    def __init__(self, g: LimitStates, code: Array, parameters: Any = None) -> None:
        self.rows = g.rows
        self.is_traced = is_traced(g, code, parameters)
        self.code = _unless_invalid(g, code) if self.is_traced else code
        self._parameters = g, parameters

    @functools.cached_property
    def zero(self) -> Array:
        return tied_to(self._parameters) if self.is_traced else None

    @functools.cached_property
    def _masks(self) -> dict[str, NanMask]:
        return {name: NanMask(code, self.zero) for name, code in self.rows.split(self.code).items()}

    def __call__(self, values: Array) -> dict[str, Array]:
        parts = self.rows.split(values)
        if not self.is_traced:
            return parts
        return {name: self._masks[name](part) for name, part in parts.items()}

    def pairs(self, first: Array, second: Array) -> dict[str, tuple[Array, Array]]:
        return paired(self(first), self(second))

    def by_variable(self, values: Array, variables: Layout) -> dict[str, dict[str, Array]]:
        """For shape (rows, ..., variables). The variable's own axes come last."""
        return {name: variables.split_last(part) for name, part in self(values).items()}


def paired(first: dict[str, Array], second: dict[str, Array]) -> dict[str, tuple[Array, Array]]:
    return {name: (value, second[name]) for name, value in first.items()}


def named_statuses(rows: Layout, code: Array) -> dict[str, Status]:
    return {name: Status(part) for name, part in rows.split(code).items()}


def all_converged(code: Array) -> Any:
    """A Python bool, unless it is traced."""
    converged = (code < Severity.SHORT).all()
    return converged if is_traced(converged) else bool(converged)


def as_count(count: Array) -> Any:
    """A Python int, unless it is traced."""
    return count if is_traced(count) else int(count)

"""Objectives and constraints that depend on the scatter of a response, and arithmetic on them."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

from ..errors import ProblemError
from ..inputs.values import Immutable, as_floats
from ..numerics.backend import Array, pytree
from .functions import Function
from .limit_states import LimitStates


@pytree
class Estimator:
    """A lowered `Measure`. Its methods take the function's outputs as the rows of `g`."""

    function: Function
    searches = False

    def search(self, g: LimitStates) -> Any:
        """The part of the work that has no derivative. It is apart so that, out of a trace, it is not compiled."""
        return None

    def estimate(self, g: LimitStates, found: Any) -> tuple[Array, Array]:
        """Two numbers for each row, of shape (2, rows), and each row's status code."""
        raise NotImplementedError


class Measure:
    """One function, and how its scatter is to be found. Equal measures are evaluated once."""

    function: Callable[..., Any]

    def lowered(self, function: Function, dimension: int) -> Estimator:
        raise NotImplementedError


Measured = Mapping[Measure, Array]
Value = Callable[[Measured], Array]


# A statistic's value is built from partials of named functions, since pickle refuses lambdas.
def _operated(operation: Callable[[Array, Array], Array], left: Value, right: Value, measured: Measured) -> Array:
    return operation(left(measured), right(measured))


def _unchanged(value: Array, _: Measured) -> Array:
    return value


def _under_old_names(value: Value, old_measures: dict[Measure, Measure], measured: Measured) -> Array:
    return value({old: measured[new] for new, old in old_measures.items()})


def _arithmetic(operation: Callable[[Array, Array], Array]) -> tuple[Callable[..., "Statistic"], ...]:
    """The method for `statistic op other`, and the reflected one."""

    def forward(left: Any, right: Any) -> "Statistic":
        a, b = (side if isinstance(side, Statistic) else _constant(side) for side in (left, right))
        measures = tuple(dict.fromkeys(a._measures + b._measures))
        return Statistic(measures, functools.partial(_operated, operation, a._value, b._value))

    return forward, lambda right, left: forward(left, right)


def _constant(value: Any) -> "Statistic":
    value = as_floats("What is combined with a statistic, if not another such as rb.Mean(f),", value)
    return Statistic((), functools.partial(_unchanged, value))


class Statistic(Immutable):
    """An objective, a constraint or an equality. Statistics combine with each other and with numbers."""

    _measures: tuple[Measure, ...]
    _value: Value
    __array_ufunc__ = None  # so that NumPy leaves the arithmetic to us

    def __init__(self, measures: tuple[Measure, ...], value: Value) -> None:
        self._set(_measures=measures, _value=value)

    __add__, __radd__ = _arithmetic(operator.add)
    __sub__, __rsub__ = _arithmetic(operator.sub)
    __mul__, __rmul__ = _arithmetic(operator.mul)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv)
    __pow__ = _arithmetic(operator.pow)[0]

    def _of_functions(self, wrap: Callable[[Callable[..., Any]], Callable[..., Any]]) -> "Statistic":
        """The same statistic, of `wrap(function)` for each of its functions."""
        old_measures = {dataclasses.replace(old, function=wrap(old.function)): old for old in self._measures}  # type: ignore[type-var]
        return Statistic(tuple(old_measures), functools.partial(_under_old_names, self._value, old_measures))

    def __neg__(self) -> "Statistic":
        return self * -1.0

    def __le__(self, _: Any) -> NoReturn:
        raise ProblemError("A constraint is a margin that is held >= 0: write 5 - rb.Std(f) for rb.Std(f) <= 5.")

    __lt__ = __ge__ = __gt__ = __le__

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self._measures))})"


def slot(estimator: int) -> str:
    """The input name under which this estimator's result is passed. No variable can have it."""
    return f"\0{estimator}"

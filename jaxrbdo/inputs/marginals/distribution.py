"""What every marginal distribution shares: parameters, their checks, and the map from a standard normal."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from ...errors import ProblemError
from ...numerics.backend import Array, is_traced
from ...tables import Table, as_html
from ..design import Design
from ..labels import Labels, aligned
from ..values import Immutable, ReadOnlyDict, as_floats, common_shape, short_text

MOST_TABULATED = 2000
Native = tuple[Array, ...]
Rule = tuple[tuple[str, ...], Callable[..., Array], str]  # parameters, their test, and what it demands


def positive(name: str) -> Rule:
    return (name,), lambda value: value > 0, f"{name} must be positive"


def not_negative(name: str) -> Rule:
    return (name,), lambda value: value >= 0, f"{name} must not be negative"


def at_least(name: str, least: float) -> Rule:
    return (name,), lambda value: value >= least, f"{name} must be at least {least:g}"


ORDERED_BOUNDS: Rule = ("lower", "upper"), lambda lower, upper: lower < upper, "lower must be below upper"


LogLog = Callable[[Array], Array]  # log(-log Phi(z)), for a family whose `_from_normal` takes it as `log_log`


class Distribution(Immutable):
    """A marginal as the user declared it. A family supplies `_rules` and three elementwise functions:

    `_native(**parameters)` gives the parameters that the other two take, once for each design;
    `_from_normal(z, *native)` is the quantile at Phi(z); `_moments(*native)` is (mean, std), each NaN
    where it does not exist. The first axis of every array runs over the variables.
    """

    parameters: dict[str, Any]
    shape: tuple[int, ...]
    _labels: Labels = ()  # of its elements, if a parameter was a pandas Series
    _is_native = False
    _rules: ClassVar[tuple[Rule, ...]] = ()
    _unbounded: ClassVar[tuple[str, ...]] = ()  # parameters that may be infinite
    _tabulated: ClassVar[bool] = False
    _data: Mapping[str, np.ndarray] = ReadOnlyDict({})  # further arguments of `_native`, a row for each variable
    _native: ClassVar[Callable[..., Native]]
    _from_normal: ClassVar[Callable[..., Array]]
    _moments: ClassVar[Callable[..., tuple[Array, Array]]]

    @classmethod
    def _declared(cls, **given: Any) -> Self:
        """A distribution from its native parameters, for constructors other than `__init__`."""
        distribution = cls.__new__(cls)
        distribution._set(_is_native=True)
        distribution._declare(**given)
        return distribution

    def _name(self) -> str:
        return type(self).__name__ + (".native" if self._is_native else "")

    def _declare(self, **given: Any) -> None:
        """Store the parameters, and check those that are known numbers."""
        family = self._name()
        given, labels = aligned(family, given)
        parameters = {
            name: v if isinstance(v, Design) else as_floats(f"{family}: {name}", v, infinite=name in self._unbounded)
            for name, v in given.items()
        }
        shape = common_shape(family, {name: value.shape for name, value in parameters.items()})
        self._set(parameters=parameters, shape=shape, _labels=labels or self._labels)
        for test, values, demand in self._applicable_rules():
            known = not any(isinstance(value, Design) or is_traced(value) for value in values)
            if known and not np.all(test(*values)):
                raise ProblemError(f"{self!r}: {demand}.")

    def _applicable_rules(self) -> Iterator[tuple[Callable[..., Array], list[Any], str]]:
        for names, test, demand in self._rules:
            if all(name in self.parameters for name in names):
                yield test, [self.parameters[name] for name in names], demand

    def _with(self, **values: Any) -> Self:
        """The same distribution with values in place of its design variables."""
        other = copy.copy(self)
        other._declare(**(self.parameters | values))
        return other

    def _family(self) -> Any:
        """Whatever holds the three functions. Variables of one family are transformed together."""
        return type(self)

    def _is_valid(self) -> Array:
        """Whether the rules hold, for parameters that were traced or designed when they were declared."""
        valid: Array = True
        for test, values, _ in self._applicable_rules():
            valid = valid & test(*values)
        return valid

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={short_text(value)}" for name, value in self.parameters.items())
        return f"{self._name()}({given})"

    def _repr_html_(self) -> str:
        return as_html(
            [Table([self._name(), ""], [(name, short_text(value)) for name, value in self.parameters.items()])]
        )


class ByMoments(Distribution):
    """A family that is given by the mean and the std or cov of the variable itself, or through `native`."""

    _rules: ClassVar[tuple[Rule, ...]] = (not_negative("std"), not_negative("cov"), positive("scale"))
    _from_moments: ClassVar[Callable[..., Native]]
    _from_native: ClassVar[Callable[..., Native]]

    def __init__(self, mean: Any, std: Any = None, *, cov: Any = None) -> None:
        self._declare(mean=mean, **self._spread(std, cov))

    def _spread(self, std: Any, cov: Any) -> dict[str, Any]:
        if (std is None) == (cov is None):
            raise ProblemError(f"{type(self).__name__} takes a mean and exactly one of std and cov.")
        return {"std": std} if cov is None else {"cov": cov}

    @classmethod
    def _native(cls, mean: Array = None, std: Array = None, cov: Array = None, **others: Array) -> Native:
        if mean is None:
            return cls._from_native(**others)
        return cls._from_moments(mean, jnp.abs(mean) * cov if std is None else std, **others)

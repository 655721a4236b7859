"""Sorting a problem's variables into their kinds, and giving them values at a design."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from ..errors import ProblemError, unknown_name
from ..inputs.composed.field import Field
from ..inputs.composed.given import Given
from ..inputs.design import Choice, Design
from ..inputs.epistemic import Epistemic, observations_in
from ..inputs.labels import by_name, in_order
from ..inputs.layout import Layout
from ..inputs.marginals.distribution import Distribution
from ..inputs.marginals.from_scipy import adopted
from ..inputs.values import as_floats, fit_shape
from ..numerics.backend import Array
from .composition import Composition
from .functions import call_by_name, inputs_of, parameters_of


def _adopted(where: str, entry: Any) -> Any:
    try:
        return adopted(entry)
    except ProblemError as error:
        raise ProblemError(f"{where}: {error}") from None


def checked_variable(name: str, entry: Any) -> Any:
    """An entry of `variables` as one of our kinds of variable, a function, or floats."""
    if isinstance(entry, type):
        raise ProblemError(f"Variable {name!r} is the class {entry.__name__}; call it with its parameters.")
    entry = _adopted(f"Variable {name!r}", entry)
    if isinstance(entry, Distribution | Design | Epistemic | Given | Field) or callable(entry):
        return entry
    try:
        return as_floats(f"Variable {name!r}", entry, infinite=True)
    except ProblemError:
        raise ProblemError(
            f"Variable {name!r} must be a distribution such as rb.Normal(0, 1), an rb.Design, a number, an "
            f"array without NaN, or a function that returns a distribution, not {entry!r}."
        ) from None


def _design_name(variable: str, parameter: str) -> str:
    """The name of the design variable that is this parameter of a random variable."""
    return variable if parameter == "mean" else f"{variable}_{parameter}"


def _marginal(entry: Distribution | Field) -> Distribution:
    return entry.marginal if isinstance(entry, Field) else entry


def _designed(distribution: Distribution) -> dict[str, Design]:
    """The parameters that are design variables."""
    return {name: value for name, value in distribution.parameters.items() if isinstance(value, Design)}


class Variables:
    """A problem's variables by kind, and the layout of the design vector."""

    def __init__(self, entries: Mapping[str, Any]) -> None:
        if not entries:
            raise ProblemError("variables is empty; declare at least one, as in {'x': rb.Normal(0, 1)}.")
        self.entries = entries
        self.observed = observations_in(entries)
        self.designs: dict[str, Design] = {}
        self.constants: dict[str, Array] = {}
        self.limited: list[tuple[str, Any]] = []  # the functions that turned out to hold a fitted one
        for name, entry in entries.items():
            if isinstance(entry, Design):
                self.designs[name] = entry
            elif isinstance(entry, Distribution | Field):
                for parameter, design in _designed(_marginal(entry)).items():
                    own_name = _design_name(name, parameter)
                    if own_name != name and own_name in entries:
                        raise ProblemError(f"{own_name!r} is a variable and the {parameter} of {name!r}; rename one.")
                    self.designs[own_name] = design
            elif not callable(entry) and not isinstance(entry, Epistemic | Given):
                self.constants[name] = entry
        self.names = list({**entries, **self.designs})
        # Sorted, so that the order of declaration changes no result.
        self.layout = Layout.of({name: d.shape for name, d in self.designs.items()}, sorted(self.designs))
        # The variables that are functions, with the inputs that each asks for.
        self.computed = {name: self._nonrandom_inputs(name) for name, entry in entries.items() if callable(entry)}
        self.composition = Composition(entries, self.names)

    def _nonrandom_inputs(self, name: str) -> list[str]:
        where = f"Variable {name!r}"
        nonrandom = [*self.designs, *self.constants]
        for parameter in parameters_of(where, self.entries[name]):
            is_other_kind = parameter.name in self.entries and parameter.name not in nonrandom
            if is_other_kind and parameter.default is parameter.empty:
                raise ProblemError(
                    f"{where} names {parameter.name!r}, which is no design variable or constant. To depend on its "
                    "value, wrap the function in rb.Given."
                )
        return inputs_of(where, self.entries[name], nonrandom, "design variable or constant")

    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper bound of the design vector."""
        lower = self.layout.join({name: design.lower for name, design in self.designs.items()})
        return lower, self.layout.join({name: design.upper for name, design in self.designs.items()})

    def options(self) -> dict[int, Array]:
        """The options of each `Choice`, by its position in the design vector."""
        designs = [self.designs[name] for name in self.layout.order for _ in range(math.prod(self.layout.shape[name]))]
        return {k: design.options for k, design in enumerate(designs) if isinstance(design, Choice)}

    def design_vector(self, where: str, given: Any) -> Array:
        """The vector for a dict or a Series by name. Variables that it leaves out stay at their start."""
        given = by_name(where, given)
        if given is not None and not isinstance(given, Mapping):
            raise ProblemError(f"{where} must be a dict by design-variable name, not {type(given).__name__}.")
        values = {name: design.start for name, design in self.designs.items()}
        for name, value in (given or {}).items():
            if name not in values:
                raise unknown_name(where, name, "design variable", values)
            entry = f"{where}[{name!r}]"
            value = in_order(entry, value, name, self.designs[name]._labels)
            values[name] = fit_shape(entry, as_floats(entry, value), self.layout.shape[name])
        return self.layout.join(values)

    def at(self, design: Array) -> tuple[dict[str, Distribution], dict[str, Array]]:
        """The distributions and the fixed values at a design. Known numbers are checked on the way."""
        nonrandom = self.layout.split(design) | self.constants
        distributions: dict[str, Distribution] = {}
        fixed = dict(nonrandom)
        for name, entry in self.entries.items():
            if isinstance(entry, Distribution):
                entry = self._with_design(name, entry, nonrandom)
            elif callable(entry):
                entry = self.compute(name, nonrandom)
            elif isinstance(entry, Epistemic):
                entry = entry.values.mean(axis=0)
            if isinstance(entry, Field):
                marginal = self._with_design(name, entry.marginal, nonrandom)
                entry, numbers = self.composition.field_inputs(name, entry, marginal)
                fixed |= numbers
            if isinstance(entry, Distribution):
                distributions[name] = entry
                fixed.pop(name, None)
            elif not isinstance(entry, Design | Given):
                fixed[name] = entry
        if self.composition.given:
            distributions |= self.composition.scores({name: v.shape for name, v in (fixed | distributions).items()})
            distributions = {name: distributions[name] for name in self.entries if name in distributions}
        return distributions, fixed

    @staticmethod
    def _with_design(name: str, entry: Distribution, nonrandom: dict[str, Array]) -> Distribution:
        values = {parameter: nonrandom[_design_name(name, parameter)] for parameter in _designed(entry)}
        try:
            return entry._with(**values) if values else entry
        except ProblemError as error:
            raise ProblemError(f"Variable {name!r}, at this design: {error}") from None

    def compute(self, name: str, nonrandom: dict[str, Array]) -> Any:
        """The distribution or value of a variable that is a function of design variables and constants."""
        where = f"Variable {name!r}"
        inputs = {key: jnp.asarray(nonrandom[key]) for key in self.computed[name]}
        entry = _adopted(where, call_by_name(where, self.entries[name], inputs))
        if not isinstance(entry, Distribution | Field):
            return as_floats(f"{where} returns no distribution, so it", entry)
        if _designed(_marginal(entry)):
            raise ProblemError(f"{where} returns a Design inside a distribution; declare it in variables.")
        return entry

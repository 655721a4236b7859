"""A SciPy distribution whose warnings are dropped, while every other warning of the process is left alone.

`warnings.catch_warnings` would swap the filters of all threads. But a warning is charged to the module of the function
that caused it, and Python drops it if that module's name is None. So the methods are copied into such a module.
"""

import functools
from types import FunctionType
from typing import Any


def _in_nameless_module(function: FunctionType, modules: dict[int, dict[str, Any]]) -> FunctionType:
    own = function.__globals__
    if id(own) not in modules:
        modules[id(own)] = own | {"__name__": None}
    copy = FunctionType(function.__code__, modules[id(own)], None, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    functools.update_wrapper(copy, function)  # SciPy reads the signatures
    return copy


def frozen_quietly(family: Any, shapes: tuple[float, ...]) -> Any:
    """`family(*shapes)`, without the warnings of its root finders and integrals."""
    own = family(*shapes).dist  # freezing copies the family
    members = {name: member for base in reversed(type(own).__mro__) for name, member in vars(base).items()}
    modules: dict[int, dict[str, Any]] = {}
    methods = {
        name: _in_nameless_module(member, modules)
        for name, member in members.items()
        if isinstance(member, FunctionType) and not name.startswith("__")
    }
    own.__class__ = type(type(own).__name__, (type(own),), methods)
    return own(*shapes)

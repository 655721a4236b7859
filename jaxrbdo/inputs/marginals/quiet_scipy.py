"""A SciPy distribution whose warnings are dropped, while every other warning of the process is left alone.

`warnings.catch_warnings` would swap the filters of all threads. But a warning is charged to the module of the function
that caused it, and Python drops it if that module's name is None. So the methods are copied into such a module.
"""

import functools
from types import FunctionType
from typing import Any

from scipy import stats


class _Copies:
    """Quiet copies of classes, and of the modules that their methods belong to."""

    def __init__(self) -> None:
        self._classes: dict[type, type] = {}
        self._modules: dict[int, dict[str, Any]] = {}
        self._pending: list[tuple[dict[str, Any], str]] = []  # the global names that the methods use

    def _method(self, method: FunctionType) -> FunctionType:
        own = method.__globals__
        if id(own) not in self._modules:
            self._modules[id(own)] = own | {"__name__": None}
        module = self._modules[id(own)]
        self._pending += [(module, name) for name in method.__code__.co_names if name in module]
        copy = FunctionType(method.__code__, module, None, method.__defaults__, method.__closure__)
        copy.__kwdefaults__ = method.__kwdefaults__
        functools.update_wrapper(copy, method)  # SciPy reads the signatures
        return copy

    def _class(self, original: type) -> type:
        """Each base has its copy just before it in the order of inheritance, so that super() is quiet too."""
        if original not in self._classes:
            methods = {
                name: self._method(member)
                for name, member in vars(original).items()
                if isinstance(member, FunctionType) and not name.startswith("__")
            }
            bases = [self._class(base) for base in original.__bases__ if issubclass(base, stats.rv_continuous)]
            self._classes[original] = type(original.__name__, (original, *bases), methods)
        return self._classes[original]

    def of(self, value: Any) -> Any:
        """A family, and those that it calls, as Wald's calls the inverse Gaussian. Anything else stays as it is."""
        if value is stats:
            return _Stats(self)
        if not isinstance(value, stats.rv_continuous) or type(value) in self._classes.values():
            return value
        copy: Any = object.__new__(self._class(type(value)))
        vars(copy).update(vars(value))
        while self._pending:
            module, name = self._pending.pop()
            module[name] = self.of(module[name])
        return copy


class _Stats:
    """`scipy.stats` with quiet families."""

    def __init__(self, copies: _Copies) -> None:
        self._copies = copies

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, value := self._copies.of(getattr(stats, name)))
        return value


def frozen_quietly(family: Any, shapes: tuple[float, ...]) -> Any:
    """`family(*shapes)`, without the warnings of its root finders and integrals."""
    return _Copies().of(family)(*shapes)

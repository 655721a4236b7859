"""Digests of a solver's code, parameters and files, by which a cache tells whether it may have changed."""

import collections
import contextlib
import dataclasses
import dis
import functools
import hashlib
import inspect
import numbers
import os
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, MethodType
from typing import Any

import jax
import numpy as np

from ..errors import ProblemError
from ..inputs.labels import is_pandas
from .solver import SelfContained, Solver

_DEEPEST = 6
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


@dataclasses.dataclass(frozen=True)
class Identity:
    """Digests of a function, and of the files behind it."""

    code: str  # its source and the numbers bound to it
    state: str  # also its strings, lists and dicts, which may be no more than a scratch folder or a log
    files: dict[str, str]  # by name


def identity_of(solver: Solver, kind: int) -> Identity:
    function = solver.functions[kind]
    return Identity(
        code=_Walk(whole=False).digest(function), state=_Walk(whole=True).digest(function), files=_file_digests(solver)
    )


def source_digest(function: Any) -> str:
    """Of its own source without white space, or else of its name."""
    return _digest(_source(function))


def _digest(text: str | bytes) -> str:
    return hashlib.blake2b(text.encode() if isinstance(text, str) else text, digest_size=16).hexdigest()


def _source(item: Any) -> str:
    with contextlib.suppress(OSError, TypeError):
        return "".join(inspect.getsource(item).split())
    return getattr(item, "__qualname__", type(item).__name__)


def _file_digests(solver: Solver) -> dict[str, str]:
    """By name and not by path, so that a study can be moved."""
    contents: list[tuple[str, bytes | Path]] = [(path.name, path) for path in solver.watch or ()]
    if isinstance(solver.function, SelfContained):
        contents += solver.function.contents()
    digests: dict[str, str] = collections.defaultdict(str)
    for name, content in contents:
        digests[name] += _digest(content) if isinstance(content, bytes) else _path_digest(content)
    return dict(digests)


def _path_digest(path: Path) -> str:
    try:
        if path.is_dir():
            return _digest(repr([(entry.name, _path_digest(entry)) for entry in sorted(path.iterdir())]))
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise ProblemError(f"The watched file {str(path)!r} cannot be read ({error.strerror}).") from None


class _Walk:
    """A walk over the source and the plain values that a call could depend on.

    Unless it is `whole`, it passes over strings, lists, dicts and the attributes that methods change.
    """

    def __init__(self, whole: bool) -> None:
        self._whole = whole
        self._seen: dict[int, Any] = {}  # holding the item keeps its id from being used again

    def digest(self, function: Any) -> str:
        return _digest(repr(list(self._parts(function, _DEEPEST))))

    def _parts(self, item: Any, depth: int) -> Iterator[Any]:
        if item is None or isinstance(item, numbers.Number):
            yield repr(item)
        elif isinstance(item, str | bytes | os.PathLike):
            yield repr(item) if self._whole else ""
        elif isinstance(item, np.ndarray | jax.Array) or is_pandas(item):
            with contextlib.suppress(TypeError):  # a tracer or a random key has no such form
                array = np.asarray(item)
                yield array.shape, _digest(repr(array.tolist()) if array.dtype == object else array.tobytes())
        elif depth and id(item) not in self._seen:
            if not isinstance(item, tuple):  # Python may or may not share equal ones
                self._seen[id(item)] = item
            if isinstance(item, FunctionType):
                yield _source_of_code(item.__code__)
            for member in self._members(item):
                yield from self._parts(member, depth - 1)

    def _members(self, item: Any) -> list[Any]:
        if isinstance(item, SelfContained):
            return item.parameters()
        if isinstance(item, dict):
            return [part for pair in list(item.items()) for part in pair] if self._whole else []
        if isinstance(item, list | tuple):
            return list(item) if self._whole or isinstance(item, tuple) else []
        if isinstance(item, functools.partial):
            return [item.func, *item.args, *(item.keywords[name] for name in sorted(item.keywords))]
        if isinstance(item, FunctionType):
            return _surroundings(item)
        if isinstance(item, MethodType):
            return [item.__func__, *self._attributes(item.__self__, item.__func__)]
        if isinstance(item, type) or type(item).__module__.startswith(f"{__package__}."):
            return []
        if callable(item) and isinstance(call := type(item).__call__, FunctionType):
            return [call, *self._attributes(item, call)]
        return self._attributes(item, None) if dataclasses.is_dataclass(item) else []

    def _attributes(self, owner: Any, method: Any) -> list[Any]:
        methods = [method]
        if not self._whole:
            methods += [own for name, own in vars(type(owner)).items() if name not in ("__init__", "__post_init__")]
        attributes = dict(getattr(owner, "__dict__", {}))
        return [attributes[name] for name in sorted(set(attributes).difference(*map(_assigned_by, methods)))]


@functools.lru_cache(maxsize=1024)
def _source_of_code(code: CodeType) -> str:
    """Its bytecode stands in where there is no file, as at the prompt."""
    with contextlib.suppress(OSError):
        return "".join(inspect.getsource(code).split())
    return repr([(step.opname, step.argrepr) for step in _steps(code) if not isinstance(step.argval, CodeType)])


def _steps(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _steps(constant)


def _assigned_by(function: Any) -> set[str]:
    """The names outside itself that it assigns, such as a counter's. They are no parameters."""
    steps = _steps(function.__code__) if isinstance(function, FunctionType) else ()
    return {step.argval for step in steps if step.opname in ("STORE_DEREF", "STORE_GLOBAL", "STORE_ATTR")}


def _surroundings(function: FunctionType) -> list[Any]:
    """Its defaults, and what it reads from its closure and, unless it is of an installed package, its module."""
    steps = () if function.__code__.co_filename.startswith(_INSTALLED) else _steps(function.__code__)
    names = (step.argval for step in steps if step.opname == "LOAD_GLOBAL")
    read = {name: function.__globals__.get(name) for name in names}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            read[name] = cell.cell_contents
    assigned = _assigned_by(function)
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return defaults + [value for name, value in read.items() if name not in assigned]

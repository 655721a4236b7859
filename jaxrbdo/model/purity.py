"""Telling when a function cannot have changed since it was last traced, which spares tracing it again."""

import dis
import functools
import math
from collections.abc import Hashable
from types import CodeType, FunctionType
from typing import Any

import jax.numpy as jnp

_CONSTANT = (math, jnp, abs, enumerate, len, range, sum, zip)


class _MayChange(Exception):
    pass


@functools.lru_cache(maxsize=4096)
def _globals_of(code: CodeType) -> tuple[str, ...] | None:
    """The global names that the code reads. None if it imports, stores or looks behind an underscore."""
    names: list[str] = []
    for step in dis.get_instructions(code):
        if step.opname in ("IMPORT_NAME", "STORE_GLOBAL", "STORE_ATTR", "LOAD_NAME"):
            return None
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD") and step.argval.startswith(("_", "load", "fromfile")):
            return None
        if step.opname == "LOAD_GLOBAL":
            names.append(step.argval)
    for inner in (_globals_of(constant) for constant in code.co_consts if isinstance(constant, CodeType)):
        if inner is None:
            return None
        names += inner
    return tuple(names)


def _state(item: Any, depth: int) -> Hashable:
    """A key for a plain value, or for a function and all that it reads, down to `depth` calls."""
    if type(item) in (int, float, bool, str, type(None)):
        return repr(item)
    if any(item is constant for constant in _CONSTANT):
        return id(item)
    if type(item) is not FunctionType or item.__dict__ or depth == 0:
        raise _MayChange
    if (names := _globals_of(item.__code__)) is None:
        raise _MayChange
    seen = [item.__globals__[k] if k in item.__globals__ else item.__builtins__[k] for k in names]  # type: ignore[attr-defined]
    seen += [cell.cell_contents for cell in item.__closure__ or ()]
    defaults = item.__defaults__ or (), [part for pair in (item.__kwdefaults__ or {}).items() for part in pair]
    return item.__code__, *(tuple(_state(part, depth - 1) for part in parts) for parts in (seen, *defaults))


def state_of(function: Any) -> Hashable | None:
    """All that its result can depend on besides its arguments, if that is only code, plain numbers and `jax.numpy`."""
    try:
        return _state(function, 4)
    except (_MayChange, KeyError, ValueError):  # an unbound name is for the trace to report
        return None

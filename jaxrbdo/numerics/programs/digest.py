"""A digest of a computation that is equal in every process that poses the same one.

It covers numbers, settings, traced programs and the code of callbacks. It leaves out what differs from process to
process by itself: addresses, salted hashes, file names, and the state of objects that can change.
"""

import dataclasses
import dis
import enum
import functools
import hashlib
import numbers
from collections.abc import Iterator, Mapping
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType
from typing import Any

import jax
import numpy as np
from jax.extend import core

from .program import Structure

_PLAIN = (str, bytes, numbers.Number, enum.Enum, np.dtype, slice, range, type(None))
# Beside a function, these are likely to be a scratch folder, a log or a cache, which each process has its own of.
_PRIVATE = (str, bytes, list, dict, set)


def digest_of(item: Any) -> bytes:
    known: dict[int, tuple[Any, bytes]] = {}  # holding the item keeps its id from being used again

    def digest(item: Any) -> bytes:
        if isinstance(item, _PLAIN):
            return hashlib.blake2b(repr(item).encode(), digest_size=16).digest()
        if id(item) not in known:
            known[id(item)] = item, b"itself"  # for a function that calls itself
            parts = list(map(digest, _parts_of(item)))
            joined = b"".join(sorted(parts) if isinstance(item, set | frozenset) else parts)
            known[id(item)] = item, hashlib.blake2b(joined, digest_size=16).digest()
        return known[id(item)][1]

    return digest(item)


def _parts_of(item: Any) -> Any:
    """What decides the result of a computation that uses the item. Of an unknown object, only its class."""
    if isinstance(item, tuple | list | set | frozenset):
        return item
    if isinstance(item, Mapping):
        return [frozenset(digest_of(pair) for pair in item.items())]
    if isinstance(item, jax.core.Tracer):
        return [item.aval]
    if isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
        return [jax.random.key_data(item)]
    if isinstance(item, np.ndarray | np.generic | jax.Array) and item.dtype != object:
        array = np.asarray(item)
        return array.shape, array.dtype, hashlib.blake2b(array.tobytes()).digest()
    if isinstance(item, Structure):
        return [item.fingerprint]
    if isinstance(item, core.Primitive):
        return [item.name]
    if isinstance(item, jax.core.ShapedArray):
        return item.shape, str(item.dtype)
    if isinstance(item, jax.tree_util.PyTreeDef):
        return item.node_data(), item.children()
    if isinstance(item, type | BuiltinFunctionType | np.ufunc):
        return [item.__name__]
    if isinstance(item, CodeType):
        return item.co_code, item.co_consts, item.co_names
    if isinstance(item, FunctionType):
        return item.__code__, *_shared(_surroundings(item))
    if isinstance(item, MethodType):
        return item.__func__, item.__self__
    if isinstance(item, functools.partial):
        return item.func, *_shared([*item.args, *item.keywords.values()])
    if dataclasses.is_dataclass(item) and item.__dataclass_params__.frozen:  # type: ignore[union-attr]
        return type(item), *(getattr(item, field.name, None) for field in dataclasses.fields(item))
    return type(item), type(item).__call__ if callable(item) else None


def _shared(values: Any) -> list[Any]:
    return [value for value in values if not isinstance(value, _PRIVATE)]


def _steps(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _steps(constant)


def _surroundings(function: FunctionType) -> Iterator[Any]:
    """Its defaults, and what it reads from its closure and its module. What it assigns, such as a counter, is not."""
    steps = list(_steps(function.__code__))
    assigned = {step.argval for step in steps if step.opname in ("STORE_DEREF", "STORE_GLOBAL")}
    yield from function.__defaults__ or ()
    yield from (function.__kwdefaults__ or {}).values()
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield None if name in assigned else cell.cell_contents
        except ValueError:  # not yet assigned
            yield None
    for name in dict.fromkeys(step.argval for step in steps if step.opname == "LOAD_GLOBAL"):
        value = None if name in assigned else function.__globals__.get(name)
        is_imported = isinstance(value, FunctionType) and value.__globals__ is not function.__globals__
        yield value.__code__ if is_imported else value  # type: ignore[union-attr]

"""Numbers as users give them."""

import math
import reprlib
from collections.abc import Iterable, Iterator, Mapping, Set
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..errors import ProblemError
from ..numerics.backend import Array, is_traced


def as_floats(where: str, value: Any, *, infinite: bool = False) -> Array:
    """A float64 array of our own from a number, list, array or tracer."""
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        array = np.array(value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "iuf" or array.size == 0:
        raise ProblemError(f"{where} must be a number or an array of numbers, not {reprlib.repr(value)}.")
    array = array.astype(float)
    if np.any(np.isnan(array) if infinite else ~np.isfinite(array)):
        raise ProblemError(f"{where} must be finite, not {value!r}.")
    array.flags.writeable = False
    return array


def as_column(where: str, values: Any) -> Array:
    """Like `as_floats`, for data with its rows along the first axis. A fault is named by its row."""
    if fault := getattr(values, "fault", None):  # a column of text from `read_table`
        raise ProblemError(f"{where}: {fault}")
    if not is_traced(values) and isinstance(values, Iterable) and not isinstance(values, str | Mapping | Set):
        values = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values
        values = (
            values.tolist()
            if hasattr(values, "tolist")
            else values.to_numpy()
            if hasattr(values, "iloc")
            else list(values)
        )
        for index, value in enumerate(values if np.iterable(values) else ()):
            if not (isinstance(value, float) and math.isfinite(value)):
                as_floats(f"{where}: the value at index {index} (row {index + 1} of the data)", value)
    column = as_floats(where, values)
    if not column.ndim:
        raise ProblemError(f"{where} takes a list, an array or a pandas Series of numbers, not the one {values!r}.")
    return column


def common_shape(where: str, shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ProblemError(f"{where}: the shapes must match or be scalar, but {found}.") from None


def fit_shape(where: str, value: Array, shape: tuple[int, ...]) -> Array:
    if value.shape not in ((), shape):
        raise ProblemError(f"{where} must be one number or have shape {shape}, not shape {value.shape}.")
    return (jnp if is_traced(value) else np).broadcast_to(value, shape)


def short_text(value: Any) -> str:
    if isinstance(value, np.ndarray | np.floating):
        text = np.array2string(
            np.asarray(value), threshold=6, separator=", ", formatter={"float_kind": "{:.6g}".format}
        )
        return " ".join(text.split())
    return repr(value)


class ReadOnlyDict(Mapping[Any, Any]):
    """Like `types.MappingProxyType`, which can be neither pickled nor copied."""

    def __init__(self, entries: Mapping[Any, Any]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, key: Any) -> Any:
        return self._entries[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._entries)

    def __reversed__(self) -> Iterator[Any]:
        return reversed(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __or__(self, other: Mapping[Any, Any]) -> dict[Any, Any]:
        return {**self, **other}

    def __ror__(self, other: Mapping[Any, Any]) -> dict[Any, Any]:
        return {**other, **self}

    def copy(self) -> dict[Any, Any]:
        return dict(self._entries)

    def __repr__(self) -> str:
        return repr(self._entries)


class Immutable:
    """For classes whose `__init__` checks and converts its arguments, then stores them with `_set`."""

    def _set(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    def __setattr__(self, name: str, value: Any) -> None:
        cure = "use replace()" if hasattr(self, "replace") else "make a new one"
        raise AttributeError(f"A {type(self).__name__} is immutable; {cure}.")

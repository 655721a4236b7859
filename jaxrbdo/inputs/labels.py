"""The labels of a pandas Series or DataFrame, which say what each of its numbers belongs to.

pandas is not imported here: whoever made a Series has done that.
"""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import ProblemError, listing
from ..numerics.imports import if_imported
from ..tables import element_label
from .values import Immutable

Labels = tuple[Any, ...]  # a pandas Index for each of an array's last axes; empty if it has none

_BY_POSITION = "pass .to_numpy() to go by position"
_ELEMENT = re.compile(r"(.+)\[(\d{1,9}(?:, ?\d{1,9})*)\]")


def is_pandas(value: Any) -> bool:
    pandas = if_imported("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def labels_of(value: Any) -> Labels:
    """The labels of a Series or a DataFrame, or of a distribution or a `Design` that was made from one."""
    if is_pandas(value):
        return tuple(value.axes)
    return getattr(value, "_labels", ()) if isinstance(value, Immutable) else ()


def only_counts(index: Any) -> bool:
    """Whether the labels are row numbers in rising order, as by default or after a filter."""
    return index.dtype.kind in "iu" and index.is_monotonic_increasing


def _is_default(index: Any) -> bool:
    return only_counts(index) and np.array_equal(index, np.arange(len(index)))


def _are_alike(index: Any, other: Any) -> bool:
    """Whether both hold the same labels, in whatever order."""
    return len(index) == len(other) and set(index) == set(other)


def _text(index: Any) -> str:
    return listing(map(repr, index.tolist()))


def require_distinct(where: str, index: Any) -> None:
    if not index.is_unique:
        raise ProblemError(f"{where} has the label {index[index.duplicated()].tolist()[0]!r} twice; keep one.")


def matched(where: str, value: Any, axis: int, owner: str, wanted: Any) -> Any:
    """`value`, with one axis in the order of the labels `wanted`, which are those of `owner`."""
    index = labels_of(value)[axis]
    if index.equals(wanted):
        return value
    if _are_alike(index, wanted):
        require_distinct(where, index)
        if not is_pandas(value):
            raise ProblemError(f"{where} has the labels of {owner} in another order; use .reindex() on one.")
        return value.take(index.get_indexer(wanted), axis=axis % value.ndim)
    are_unrelated = only_counts(index) and only_counts(wanted) and index.intersection(wanted).empty
    if _is_default(index) or _is_default(wanted) or are_unrelated:
        return value
    raise ProblemError(
        f"{where} is labelled {_text(index)}, but {owner} is labelled {_text(wanted)}. "
        f"Give both the same labels, or {_BY_POSITION}."
    )


def aligned(where: str, given: Mapping[str, Any]) -> tuple[dict[str, Any], Labels]:
    """Arrays that are used together, each in the order of the first that has labels; and those labels."""
    values = {name: sorted_if_elements(value) for name, value in given.items()}
    leaders: dict[int, tuple[str, Any]] = {}  # by axis, counted from the last as in broadcasting
    for name in sorted(values, key=lambda name: is_pandas(values[name])):  # a Design cannot be reordered, so it leads
        for axis in range(-len(labels_of(values[name])), 0):
            if axis in leaders:
                values[name] = matched(f"{where}: {name}", values[name], axis, *leaders[axis])
            if axis not in leaders or _is_default(leaders[axis][1]):
                leaders[axis] = name, labels_of(values[name])[axis]
    return values, tuple(leaders[axis][1] for axis in sorted(leaders))


def rows_aligned(where: str, columns: Mapping[str, Any]) -> dict[str, Any]:
    """The columns of one table, with those that are Series in the order of the first such."""
    result = dict(columns)
    leader = None
    for name in (name for name, column in columns.items() if is_pandas(column)):
        if leader is not None:
            result[name] = matched(f"{where}: {name}", result[name], 0, leader, result[leader].index)
        if leader is None or _is_default(result[leader].index):
            leader = name
    return result


def require_one_order(labels: Mapping[str, Labels]) -> None:
    """Raise if variables share their labels but not their order, since functions see plain arrays."""
    first: dict[frozenset[Any], tuple[str, Any]] = {}
    for name, index in ((name, index) for name, axes in labels.items() for index in axes):
        other, order = first.setdefault(frozenset(index), (name, index))
        if other != name and len(index) == len(order) and not index.equals(order):
            raise ProblemError(
                f"Variables {other!r} and {name!r} have the same labels in different orders ({_text(order)} against "
                f"{_text(index)}), and functions see them as plain arrays. Use .reindex() on one, or {_BY_POSITION}."
            )


def _element(label: Any) -> tuple[Any, tuple[int, ...]]:
    """The array and the position that a label such as "x[3]" names. Any other label has an empty position."""
    found = _ELEMENT.fullmatch(label) if isinstance(label, str) else None
    return (found[1], tuple(map(int, found[2].split(",")))) if found else (label, ())


def sorted_if_elements(value: Any) -> Any:
    """With labels such as "x[1]", "x[0]" along the last axis, the value in the order of those elements."""
    if not is_pandas(value) or only_counts(value.axes[-1]):
        return value
    names, positions = zip(*map(_element, value.axes[-1]), strict=True) if value.size else ((), ())
    if len(set(names)) != 1 or not all(positions):
        return value
    return value.take(sorted(range(len(positions)), key=positions.__getitem__), axis=value.ndim - 1)


def _array_of(where: str, name: str, elements: dict[tuple[int, ...], Any]) -> np.ndarray:
    if len({len(position) for position in elements}) > 1:
        raise ProblemError(f"{where} labels {name!r} in more than one way; name all its elements alike.")
    shape = tuple((np.max(list(elements), axis=0) + 1).tolist())
    every = (tuple(map(int, np.unravel_index(k, shape))) for k in range(math.prod(shape)))
    missing = next((position for position in every if position not in elements), None)
    if missing is not None:
        raise ProblemError(f"{where} has no label {element_label(name, missing)!r}; give every element of {name!r}.")
    return np.reshape([elements[position] for position in sorted(elements)], shape)


def by_name(where: str, given: Any) -> Any:
    """A Series that is labelled by name as a dict, with elements such as "x[3]" gathered into arrays.

    Anything else comes back as it is.
    """
    if not is_pandas(given) or given.ndim != 1 or given.index.dtype.kind in "iu":
        return given
    require_distinct(where, given.index)
    named: dict[Any, dict[tuple[int, ...], Any]] = {}
    for label, value in given.items():
        name, position = _element(label)
        named.setdefault(name, {})[position] = value
    return {name: own[()] if list(own) == [()] else _array_of(where, name, own) for name, own in named.items()}


def in_order(where: str, value: Any, name: str | None = None, labels: Labels = ()) -> Any:
    """A Series or a DataFrame in the order of the elements of the array `name`, and anything else as it is.

    Its labels must be the array's own `labels`, its elements as in "x[3]", or their positions.
    """
    if not is_pandas(value):
        return value
    for axis in range(-value.ndim, 0):
        index = value.axes[axis]
        if -axis <= len(labels) and _are_alike(index, labels[axis]):
            value = matched(where, value, axis, repr(name), labels[axis])
        elif name is not None and value.ndim == 1 and {_element(label)[0] for label in index} == {name}:
            return by_name(where, value)[name]
        elif _are_alike(index, range(len(index))):
            value = value.take(np.argsort(index), axis=axis % value.ndim)
        elif -axis <= len(labels) and not _is_default(labels[axis]):
            value = matched(where, value, axis, repr(name), labels[axis])
        elif not only_counts(index):
            example = "" if name is None else f"label them as in {element_label(name, (0,))!r}, or "
            raise ProblemError(
                f"{where} has the labels {_text(index)}, which name no elements; {example}{_BY_POSITION}."
            )
    return value

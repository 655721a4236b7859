"""Correlations as users give them, arranged into one matrix."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import ProblemError, listing, unknown_name
from ...numerics.backend import Array, backend, is_traced
from ..labels import Labels, is_pandas, only_counts, require_distinct
from ..layout import Layout
from ..values import as_floats, short_text

_ROUNDING = 1e-8


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LabelledMatrix:
    """Row k and column k belong to the variable `labels[k]`."""

    labels: tuple[Any, ...]
    matrix: np.ndarray

    def __repr__(self) -> str:
        return f"{short_text(self.matrix)} over {listing(map(repr, self.labels), 12)}"


def checked_correlation(given: Any) -> dict[tuple[str, str], Array] | LabelledMatrix | Array | None:
    if given is None or isinstance(given, LabelledMatrix):
        return given
    if isinstance(given, Mapping):
        return _checked_pairs(given) or None
    if hasattr(given, "to_pandas"):  # xarray, polars and Arrow have labels too
        given = given.to_pandas()
    if not is_pandas(given):
        return _checked_matrix(given)
    return _checked_series(given) if given.ndim == 1 else _checked_frame(given)


def _checked_value(where: str, value: Any) -> Array:
    value = as_floats(where, value)
    if value.shape != () or not (is_traced(value) or abs(value) <= 1 + _ROUNDING):
        raise ProblemError(f"{where} is {short_text(value)}, but it must be one number from -1 to 1.")
    return value


def _checked_pairs(given: Mapping[Any, Any]) -> dict[tuple[str, str], Array]:
    pairs: dict[tuple[str, str], Array] = {}
    for pair, value in given.items():
        where = f"correlation[{pair!r}]"
        is_pair = isinstance(pair, tuple) and len(pair) == 2 and all(isinstance(name, str) for name in pair)
        if not is_pair or pair[0] == pair[1]:
            raise ProblemError(f"{where}: the key must be two different names, as in ('a', 'b').")
        value = _checked_value(where, value)
        twin = pairs.get(pair[::-1])
        if twin is None:
            pairs[pair] = value
        elif is_traced(twin, value) or twin != value:
            raise ProblemError(f"{where} is also given as {pair[::-1]!r}; keep one of the two.")
    return pairs


def _checked_matrix(given: Any) -> Array:
    matrix = as_floats("correlation", given)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ProblemError(f"correlation must be a dict of pairs or a square matrix, not shape {matrix.shape}.")
    if not is_traced(matrix):
        if np.abs(matrix - matrix.T).max() > _ROUNDING or np.abs(np.diag(matrix) - 1).max() > _ROUNDING:
            raise ProblemError("The correlation matrix must be symmetric, with ones on its diagonal.")
        if np.abs(matrix).max() > 1 + _ROUNDING:
            raise ProblemError("The entries of the correlation matrix must lie from -1 to 1.")
    return matrix


def _checked_frame(frame: Any) -> LabelledMatrix | Array:
    labelled = [index for index in frame.axes if not only_counts(index)]
    if not labelled:
        return _checked_matrix(frame)
    for index in labelled:
        require_distinct("correlation", index)
    if len(labelled) == 1 and labelled[0].dtype.kind not in "iu":  # as from DataFrame(matrix, columns=names)
        if _numbers(frame).shape != (len(labelled[0]),) * 2:
            raise ProblemError(f"correlation must be a square matrix, not shape {frame.shape}.")
        return _labelled(labelled[0], frame)
    unmatched = frame.index.symmetric_difference(frame.columns, sort=False)
    if len(unmatched):
        label = next(iter(unmatched))
        raise ProblemError(f"correlation has {label!r} on one axis only; rows and columns must have the same labels.")
    return _labelled(frame.index, frame.reindex(columns=frame.index))


def _checked_series(series: Any) -> LabelledMatrix:
    """Pairs, as from `DataFrame.stack`. Those that it leaves out are uncorrelated."""
    if series.index.nlevels != 2 or series.empty:
        raise ProblemError("correlation: a Series must be labelled by pairs of names, as from df.corr().stack().")
    require_distinct("correlation", series.index)
    first, second = (series.index.get_level_values(side) for side in (0, 1))
    labels = first.append(second).unique()
    rows = labels.get_indexer(first)
    columns = labels.get_indexer(second)
    matrix = np.eye(len(labels))
    matrix[columns, rows] = np.nan  # to be taken from the pair's other order
    matrix[rows, columns] = _numbers(series)
    return _labelled(labels, matrix)


def _numbers(table: Any) -> np.ndarray:
    """The cells as floats, with NaN for an empty one."""
    try:
        return table.astype(float).to_numpy() if is_pandas(table) else table
    except (TypeError, ValueError):
        raise ProblemError("correlation must hold only numbers; make a column of names the index.") from None


def _labelled(index: Any, table: Any) -> LabelledMatrix:
    """The checked table. An empty cell takes the value across the diagonal, so that one triangle is enough."""
    labels = tuple(index.tolist())
    matrix = _numbers(table)
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    matrix = np.where(np.isnan(matrix) & np.eye(len(labels), dtype=bool), 1.0, matrix)
    if len(out_of_range := np.argwhere(~(abs(matrix) <= 1 + _ROUNDING))):
        i, j = out_of_range[0]
        raise ProblemError(
            f"The correlation of {labels[i]!r} and {labels[j]!r} is {matrix[i, j]:g}; give a number from -1 to 1."
        )
    if len(not_one := np.flatnonzero(abs(np.diag(matrix) - 1) > _ROUNDING)):
        i = not_one[0]
        raise ProblemError(f"The correlation of {labels[i]!r} with itself must be 1, not {matrix[i, i]:g}.")
    if len(asymmetric := np.argwhere(abs(matrix - matrix.T) > _ROUNDING)):
        i, j = asymmetric[0]
        raise ProblemError(
            f"The correlation of {labels[i]!r} and {labels[j]!r} is given as {matrix[i, j]:.9g} and as "
            f"{matrix[j, i]:.9g}; the matrix must be symmetric."
        )
    return LabelledMatrix(labels, as_floats("correlation", matrix))


def positions_of(field: str, names: list[Any], layout: Layout, labels: Mapping[str, Labels]) -> np.ndarray:
    """Where each name is in the layout. An array made from a Series lends that Series' labels to its elements."""
    lent: dict[Any, list[int]] = {}
    for name, axes in labels.items():
        if len(axes) == 1 and layout.shape[name] == (len(axes[0]),):
            for position, label in enumerate(axes[0], layout.span[name].start):
                lent.setdefault(label, []).append(position)
    known = lent | {label: [position] for position, label in enumerate(layout.labels)}
    if all(isinstance(name, int) and name not in lent for name in names):  # they count the variables as declared
        known |= {number: [position] for number, position in enumerate(layout.declared)}
    for name in names:
        if name not in known and name in layout.names:
            first = layout.labels[layout.span[name].start]
            or_else = ", or give a matrix" if field == "correlation" else ""
            raise ProblemError(f"{field} names the array {name!r}; name elements, as in {first!r}{or_else}.")
        if name not in known:
            raise unknown_name(field, name, "random variable", [k for k in known if isinstance(k, str)])
        if len(known[name]) > 1:
            meant = listing((repr(layout.labels[position]) for position in known[name]), separator=" or ")
            raise ProblemError(f"{field} names {name!r}, which may be {meant}; name that element instead.")
    positions = np.array([known[name][0] for name in names])
    if repeated := np.flatnonzero(np.bincount(positions) > 1).tolist():
        raise ProblemError(f"{field} has two names for {layout.labels[repeated[0]]!r}; keep one.")
    return positions


def _matrix_of_pairs(names: list[str], pairs: Mapping[tuple[str, str], Array]) -> Array:
    place = {name: k for k, name in enumerate(names)}
    cells = tuple(np.array([place[pair[side]] for pair in pairs]) for side in (0, 1))
    values = list(pairs.values())
    half = np.zeros((len(names),) * 2)
    xp = backend(values)
    if xp is np:
        half[cells] = values
    else:
        half = xp.asarray(half).at[cells].set(xp.array(values))
    return half + half.T + np.eye(len(names))


def correlation_matrix(given: Any, layout: Layout, labels: Mapping[str, Labels]) -> tuple[tuple[int, ...], Array]:
    """The positions of the correlated variables in the layout, and the matrix over just those."""
    if given is None:
        return (), None
    if isinstance(given, Mapping):
        names = list(dict.fromkeys(name for pair in given for name in pair))
        positions = positions_of("correlation", names, layout, labels)
        matrix = _matrix_of_pairs(names, given)
    elif isinstance(given, LabelledMatrix):
        positions = positions_of("correlation", list(given.labels), layout, labels)
        matrix = given.matrix
    elif len(given) == layout.size:
        positions = np.array(layout.declared)
        matrix = given
    else:
        raise ProblemError(f"The correlation matrix has {len(given)} rows for {layout.size} random variables.")
    order = np.argsort(positions)
    matrix = matrix[np.ix_(order, order)]
    return tuple(positions[order].tolist()), (matrix + matrix.T) / 2

"""Correlations as users give them, arranged into one matrix."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..errors import ProblemError, unknown_name
from ..numerics.tracing import Array, is_traced
from .layout import Layout
from .values import as_floats, short_text

_RANGE = "must lie strictly between -1 and 1 (write a perfectly dependent variable as a function of the other)"


def checked_correlation(given: Any) -> dict[tuple[str, str], Array] | Array | None:
    if given is None:
        return None
    return _checked_pairs(given) or None if isinstance(given, Mapping) else _checked_matrix(given)


def _checked_pairs(given: Mapping[Any, Any]) -> dict[tuple[str, str], Array]:
    pairs: dict[tuple[str, str], Array] = {}
    for pair, value in given.items():
        where = f"correlation[{pair!r}]"
        is_pair = isinstance(pair, tuple) and len(pair) == 2 and all(isinstance(name, str) for name in pair)
        if not is_pair or pair[0] == pair[1]:
            raise ProblemError(f"{where}: the key must be two different names, as in ('a', 'b').")
        value = as_floats(where, value)
        if value.shape != () or not (is_traced(value) or abs(value) < 1):
            raise ProblemError(f"{where} is {short_text(value)}, but it is one number and {_RANGE}.")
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
        if np.abs(matrix - matrix.T).max() > 1e-8 or np.abs(np.diag(matrix) - 1).max() > 1e-8:
            raise ProblemError("The correlation matrix must be symmetric, with ones on its diagonal.")
        if np.abs(np.triu(matrix, 1)).max() >= 1:
            raise ProblemError(f"The correlation matrix, off its diagonal, {_RANGE}.")
    return matrix


def correlation_matrix(given: Any, layout: Layout) -> tuple[tuple[int, ...], Array]:
    """The positions of the correlated variables in the layout, and the matrix over just those."""
    if given is None:
        return (), None
    if not isinstance(given, Mapping):
        if len(given) != layout.size:
            raise ProblemError(f"The correlation matrix has {len(given)} rows for {layout.size} random variables.")
        declared = np.concatenate([np.arange(layout.size)[layout.span[name]] for name in layout.names])
        order = np.argsort(declared)
        matrix = given[np.ix_(order, order)]
        return tuple(range(layout.size)), (matrix + matrix.T) / 2

    position = {label: i for i, label in enumerate(layout.labels)}
    for name in (name for pair in given for name in pair if name not in position):
        if name in layout.names:
            first = layout.labels[layout.span[name].start]
            raise ProblemError(
                f"correlation names the array {name!r}; name elements, as in {first!r}, or give a matrix."
            )
        raise unknown_name("correlation", name, "random variable", layout.labels)
    involved = sorted({position[name] for pair in given for name in pair})
    rows, columns = (np.searchsorted(involved, [position[pair[side]] for pair in given]) for side in (0, 1))
    half = jnp.zeros((len(involved),) * 2).at[rows, columns].set(jnp.array(list(given.values())))
    return tuple(involved), half + half.T + jnp.eye(len(involved))

"""A table of finished runs, checked."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..errors import ProblemError, unknown_name
from ..inputs.labels import rows_aligned
from ..inputs.values import as_column

MOST_FACTORS = 40
MOST_RUNS = 10_000


def checked_names(where: str, given: Any) -> list[str]:
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    for name in names:
        if not isinstance(name, str) or not name or name != " ".join(name.split()):
            raise ProblemError(f"{where} has the name {name!r}; give text on one line, without stray spaces.")
        if names.count(name) > 1:
            raise ProblemError(f"{where} has the name {name!r} twice.")
    return names


def checked_pairs(interactions: Any, factors: Sequence[str]) -> list[tuple[int, int]]:
    """The interactions, as pairs of positions among the factors."""
    pairs: dict[frozenset[str], tuple[int, int]] = {}
    for pair in interactions if isinstance(interactions, Iterable) else [interactions]:
        if not isinstance(pair, tuple | list) or len(pair) != 2 or pair[0] == pair[1]:
            raise ProblemError(f"interactions must be a list of pairs of factors, as in [('a', 'b')], not {pair!r}.")
        for name in pair:
            if name not in factors:
                raise unknown_name("interactions", name, "factor", factors)
        pairs[frozenset(pair)] = factors.index(pair[0]), factors.index(pair[1])
    return list(pairs.values())


@dataclasses.dataclass(frozen=True)
class Runs:
    response: str
    factors: list[str]
    x: np.ndarray  # by run and factor
    y: np.ndarray

    @classmethod
    def of(cls, table: Any, response: str, factors: Any) -> "Runs":
        if not hasattr(table, "keys"):
            raise ProblemError(
                f"The table must be a dict of columns, as from rb.read_table, not {type(table).__name__}."
            )
        factors = checked_names("factors", factors)
        if not 0 < len(factors) <= MOST_FACTORS or not isinstance(response, str) or response in factors:
            raise ProblemError(f"Give one column's name as the response, and 1 to {MOST_FACTORS} others as factors.")

        for name in [response, *factors]:
            if name not in table:
                where = "response" if name == response else "factors"
                raise unknown_name(where, name, "column", map(str, table.keys()))
        given = rows_aligned("The table", {name: table[name] for name in [response, *factors]})
        y, *columns = (as_column(f"Column {name!r}", column) for name, column in given.items())
        for name, values in zip([response, *factors], [y, *columns], strict=True):
            if values.shape != (len(y),):
                raise ProblemError(f"Column {name!r} has shape {values.shape}, but there are {len(y)} runs.")
            if np.ptp(values) == 0:
                raise ProblemError(f"Column {name!r} is {values[0]:g} in every run, so there is nothing to fit.")
        if len(y) > MOST_RUNS:
            raise ProblemError(f"The table has {len(y):,} runs; the limit is {MOST_RUNS:,}.")
        order = np.lexsort([y, *columns])  # so that the order of the rows changes no digit
        return cls(response, factors, np.stack(columns, axis=1)[order], y[order])

    def levels(self, factor: int) -> np.ndarray:
        return np.unique(self.x[:, factor])

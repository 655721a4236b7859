"""The measurements of one variable, exact or censored."""

import dataclasses
from typing import Any

import numpy as np
from scipy import stats

from ..errors import ProblemError
from ..inputs.values import as_column

MOST_VALUES = 100_000
_NONE = np.zeros(0)


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """Values that are exact, known to be below or above a bound, or known to lie within an interval."""

    exact: np.ndarray
    below: np.ndarray = dataclasses.field(default_factory=_NONE.copy)
    above: np.ndarray = dataclasses.field(default_factory=_NONE.copy)
    intervals: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 2)))

    @property
    def censored(self) -> int:
        return len(self.below) + len(self.above) + len(self.intervals)

    @property
    def count(self) -> int:
        return len(self.exact) + self.censored

    @property
    def located(self) -> np.ndarray:
        """The exact values, and the middle of each interval."""
        return np.concatenate([self.exact, self.intervals.mean(axis=1)])

    @property
    def rough(self) -> np.ndarray:
        """A number for each observation, as if none were censored. For starts and for the range of a plot."""
        return np.concatenate([self.located, self.below, self.above])

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest that each value can be."""
        lower = [self.exact, np.full_like(self.below, -np.inf), self.above, self.intervals[:, 0]]
        upper = [self.exact, self.below, np.full_like(self.above, np.inf), self.intervals[:, 1]]
        return np.concatenate(lower), np.concatenate(upper)


def _check_count(where: str, count: int) -> None:
    if count == 0:
        raise ProblemError(f"{where}: there are no values.")
    if count > MOST_VALUES:
        raise ProblemError(f"{where}: there are {count:,} values; the limit is {MOST_VALUES:,}.")


def _censored(where: str, values: Any) -> Observations:
    _check_count(where, len(values))
    # SciPy has no public way to read them back.
    parts = [np.array(part, float) for part in (values._uncensored, values._left, values._right, values._interval)]
    if not all(np.isfinite(part).all() for part in parts):
        raise ProblemError(f"{where}: the censored data hold a value that is not finite.")
    return Observations(*parts)


def _uncensored(where: str, values: Any) -> Observations:
    if hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0:
        _check_count(where, len(values))
    column = np.asarray(as_column(where, values))
    if column.ndim != 1:
        raise ProblemError(f"{where} takes one column of values, or two side by side, not the shape {column.shape}.")
    _check_count(where, len(column))
    return Observations(column)


def observations_of(where: str, values: Any) -> Observations:
    """Checked observations, from a list, an array, a Series, a column of `read_table` or `CensoredData`."""
    data = _censored(where, values) if isinstance(values, stats.CensoredData) else _uncensored(where, values)
    located = data.located
    if len(located) == 0:
        raise ProblemError(f"{where}: every value is censored on one side; a fit needs exact values or intervals.")
    if len(located) > 1 and np.ptp(located) <= 1e-10 * abs(located).max():
        which = "values that are not censored" if data.below.size or data.above.size else "values"
        raise ProblemError(f"{where}: the {which} are constant, all {located[0]:g}, so they show no scatter to fit.")
    return data

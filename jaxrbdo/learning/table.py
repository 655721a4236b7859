"""Runs from a user's table, whose columns are named after a solver's inputs and outputs."""

from typing import Any

import numpy as np

from ..errors import ProblemError, listing
from ..external.runner import BARE
from ..inputs.labels import rows_aligned
from ..inputs.layout import Layout
from .emulation.emulator import Emulator

MOST_ROWS = 100_000
_WHERE = "ActiveLearning: runs"


def runs_in_table(table: Any, emulators: list[Emulator]) -> dict[Emulator, tuple[np.ndarray, np.ndarray]]:
    """The points and the values of each solver whose columns the table has. A NaN output is a run that failed."""
    runs = {}
    faults = []
    for emulator in emulators:
        assert emulator.runner.outputs is not None
        inputs = _column_names(table, emulator.runner.inputs)
        outputs = _column_names(table, emulator.runner.outputs)
        others = [name for name in table.keys() if name not in inputs]  # noqa: SIM118
        if BARE in emulator.runner.outputs.names and (len(others) == 1 or len(others) == len(outputs)):
            outputs = others
        if lacking := [name or "(the output)" for name in inputs + outputs if name not in table]:
            faults.append(f"{emulator.runner.external!r} needs {listing(map(repr, lacking), 12)}")
        else:
            runs[emulator] = _checked(table, inputs, outputs, emulator)
    if not runs:
        raise ProblemError(
            f"{_WHERE} lacks columns: {listing(faults, separator='; ')}. Name one after each input and each output of "
            "the solver. If it returns no dict, the table must have no other column than its output."
        )
    return runs


def _column_names(table: Any, layout: Layout) -> list[str]:
    """An array has one column of arrays, or a column for each element, as in "x[0]"."""
    return [own for name in layout.order for own in ([name] if name in table else layout.labels[layout.span[name]])]


def _checked(table: Any, inputs: list[str], outputs: list[str], emulator: Emulator) -> tuple[np.ndarray, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for name, column in rows_aligned(_WHERE, {name: table[name] for name in inputs + outputs}).items():
        try:
            values = np.asarray(list(column), float)
        except (TypeError, ValueError):
            raise ProblemError(f"{_WHERE}: column {name!r} must hold a number, or an array, for each run.") from None
        if not 0 < len(values) <= MOST_ROWS or len(values) != len(next(iter(columns.values()), values)):
            raise ProblemError(f"{_WHERE}: the columns must have one length, up to {MOST_ROWS:,}, unlike {name!r}.")
        if name in inputs and not np.isfinite(values).all():
            raise ProblemError(f"{_WHERE}: the input {name!r} is missing or infinite in some run; drop that row.")
        columns[name] = values.reshape(len(values), -1)
    points, values = (np.hstack([columns[name] for name in names]) for names in (inputs, outputs))
    if (points.shape[1], values.shape[1]) != (emulator.points.shape[1], emulator.output_count):
        raise ProblemError(f"{_WHERE}: the arrays in its columns are not of the sizes of {emulator.runner.external!r}.")
    return points, values

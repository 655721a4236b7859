"""A solver's results at many points, for one call of a verb: each point is run once, counted and kept."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..budget import Budget
from ..errors import Error, ProblemError, listing
from ..inputs.labels import Labels
from ..inputs.layout import Layout
from ..inputs.values import short_text
from .cache import Cache
from .launcher import Launcher, Outcome, Task
from .outputs import BARE, arrays_by_name, flat_jacobian, flat_values
from .solver import GRADIENT, VALUE, Solver

__all__ = ["BARE", "GRADIENT", "VALUE", "Runner", "Runs", "StandIn"]

_SUSPICIOUS_STREAK = 8  # runs that raise in a row, after which the solver itself is tested

# From points of shape (..., inputs), and a mask of the inputs for each differentiation, to the outputs' derivatives.
StandIn = Callable[[np.ndarray, tuple[np.ndarray, ...]], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Runs:
    """Finished runs, one to a row. The layouts name the columns. A run that failed has NaN values."""

    inputs: Layout
    outputs: Layout
    points: np.ndarray
    values: np.ndarray


def _key_of(point: np.ndarray) -> bytes:
    return (point + 0.0).astype("<f8").tobytes()  # the sum turns -0.0 into 0.0


class Runner:
    """Points and results are flat vectors. A point that holds a NaN is not run: kernels mark unwanted ones so."""

    def __init__(
        self, external: Any, solver: Solver, inputs: Layout, budget: Budget, launcher: Launcher, cache: Cache | None
    ) -> None:
        self.external = external  # the `External` that it serves
        self.functions = solver.functions
        self.inputs = inputs
        self.outputs: Layout | None = None
        self.labels: dict[str, Labels] = {}
        self.budget = budget
        self.cache = cache
        self.known: dict[tuple[int, bytes], np.ndarray] = {}
        self.stand_in: StandIn | None = None  # while there is one, it answers compiled kernels and the solver does not
        self._launcher = launcher
        self._are_outputs_stored = False
        self._has_worked = False
        self._raised_in_a_row = 0
        if cache is not None:
            cache.store.require("inputs", inputs.shape)
            if stored := cache.store.fact("outputs"):
                self.outputs = Layout.of({name: tuple(shape) for name, shape in stored.items()})

    @property
    def has_gradient(self) -> bool:
        return self.functions[GRADIENT] is not None

    @property
    def workers(self) -> int:
        """How many runs the executor makes at once."""
        return self._launcher.workers

    def at(self, points: np.ndarray, kind: int = VALUE) -> np.ndarray:
        """The result at each point, from memory, the cache or a new run; NaN where the run failed."""
        is_wanted = ~np.isnan(points).any(axis=1)
        keys = [_key_of(point) for point in points[is_wanted]]
        if new := [key for key in dict.fromkeys(keys) if (kind, key) not in self.known]:
            self.budget.spend(len(new))
            if self.cache is not None:
                self.cache.open(kind, self)
            self._launch(kind, self._unstored(kind, new), functools.partial(self._receive, kind))
            self._require_working_solver()
        results = np.full((len(points), self._width(kind)), np.nan)
        if keys:
            results[is_wanted] = [self.known[kind, key] for key in keys]
        return results

    def are_stored(self, points: np.ndarray) -> np.ndarray:
        """For each point, whether its value is in memory or in the cache. Nothing is run."""

        def is_stored(key: bytes) -> bool:
            return (VALUE, key) in self.known or (self.cache is not None and self.cache.peek(VALUE, key) is not None)

        return np.array([is_stored(_key_of(point)) for point in points], bool)

    def runs(self) -> Runs:
        """Those that this call has used."""
        made = {key: values for (kind, key), values in self.known.items() if kind == VALUE}
        return self._as_runs(list(made), list(made.values()))

    def stored_runs(self) -> Runs:
        """Every good run in the cache. They count in no budget."""
        return self._as_runs([], []) if self.cache is None else self._as_runs(*self.cache.rows(VALUE))

    def rerun(self, kind: int, key: bytes) -> np.ndarray | None:
        """The result of a new run at a known point, or None if it fails. It is counted, but not kept."""
        outcomes: list[Outcome] = []
        self._launch(kind, iter([key]), lambda _, outcome: outcomes.append(outcome), keeps_late_runs=False)
        if outcomes[0].failure:
            return None
        self._has_worked = True
        return self._flat(kind, outcomes[0].returned)

    def describe(self, key: bytes) -> str:
        named = self._arguments(key)
        return listing((f"{name}={short_text(x) if np.ndim(x) else repr(x)}" for name, x in named.items()), 30)

    def doubt(self, message: str) -> None:
        self.budget.doubt(message)

    def _as_runs(self, keys: list[bytes], values: Any) -> Runs:
        assert self.outputs is not None
        points = np.frombuffer(b"".join(keys), "<f8").reshape(-1, self.inputs.size)
        return Runs(self.inputs, self.outputs, points, np.reshape(values, (-1, self.outputs.size)))

    def _width(self, kind: int) -> int:
        assert self.outputs is not None
        return self.outputs.size * (self.inputs.size if kind == GRADIENT else 1)

    def _arguments(self, key: bytes) -> dict[str, Any]:
        named = self.inputs.split(np.frombuffer(key, "<f8").copy())
        return {name: value if value.ndim else float(value) for name, value in named.items()}

    def _unstored(self, kind: int, keys: list[bytes]) -> Iterator[bytes]:
        """Those that need a run. The cache is asked at the last moment, since another process may be filling it."""
        for key in keys:
            # Until one run has shown the outputs' shapes, a stored vector could not be named.
            stored = None if self.cache is None or self.outputs is None else self.cache.get(kind, key, self)
            if stored is None:
                yield key
            else:
                self.known[kind, key] = stored

    def _launch(
        self, kind: int, keys: Iterator[bytes], receive: Callable[[Task, Outcome], None], keeps_late_runs: bool = True
    ) -> None:
        def count() -> None:
            self.budget.runs += kind == VALUE
            self.budget.gradient_runs += kind == GRADIENT

        def receive_late(task: Task, outcome: Outcome) -> None:
            if keeps_late_runs and self.cache is not None and not outcome.failure:
                self.cache.put(kind, task.key, self._flat(kind, outcome.returned), outcome.seconds)

        def run(key: bytes) -> Callable[[], functools.partial]:
            return lambda: functools.partial(self.functions[kind], **self._arguments(key))

        self._launcher.run((Task(key, run(key)) for key in keys), count, receive, receive_late)

    def _receive(self, kind: int, task: Task, outcome: Outcome) -> None:
        if outcome.failure:
            self._fail(
                task.key, outcome.failure if kind == VALUE else f"had a gradient that {outcome.failure}", outcome
            )
            self._raised_in_a_row += kind == VALUE
            self.known[kind, task.key] = np.full(self._width(kind), np.nan)
            return
        result = self._flat(kind, outcome.returned)
        if self.cache is not None:
            self.cache.put(kind, task.key, result, outcome.seconds)
        if kind == VALUE:
            self._has_worked = True
            self._raised_in_a_row = 0
            if np.isnan(result).any():
                self._fail(task.key, "gave NaN", outcome)
        self.known[kind, task.key] = result

    def _flat(self, kind: int, returned: Any) -> np.ndarray:
        if kind == GRADIENT:
            assert self.outputs is not None
            return flat_jacobian(returned, self.inputs, self.outputs)
        arrays = arrays_by_name(returned, self.labels)
        if self.outputs is None:
            self.outputs = Layout.of({name: array.shape for name, array in arrays.items()})
        values = flat_values(arrays, self.outputs)
        if self.cache is not None and not self._are_outputs_stored and not np.isnan(values).any():
            self.cache.store.require("outputs", self.outputs.shape)
            self.cache.store.require("order of the outputs", self.outputs.order)
            self._are_outputs_stored = True
        return values

    def _fail(self, key: bytes, what: str, outcome: Outcome) -> None:
        failure = f"at {self.describe(key)} it {what}"
        if self.outputs is None:
            raise ProblemError(f"The external function must work at its first point, but {failure}") from outcome.cause
        if self.budget.raise_on_nan:
            cure = "Mend it, or count such runs as failures with on_nan='fail'."
            raise ProblemError(f"An external run failed: {failure}. {cure}") from outcome.cause
        self.budget.failures.append(failure)

    def _require_working_solver(self) -> None:
        """Tell a solver that has broken down, as without its licence, from a region in which the structure fails."""
        if self._raised_in_a_row < (_SUSPICIOUS_STREAK if self._has_worked else 1):
            return
        self._raised_in_a_row = 0
        good = (key for (kind, key), result in self.known.items() if kind == VALUE and not np.isnan(result).any())
        key = next(good, None)
        if key is not None and self.rerun(VALUE, key) is None:
            raise Error(
                f"The external function has stopped working: it now fails at {self.describe(key)}, where it "
                "worked before. Mend the solver; with cache=, a new call resumes from here."
            )

"""Running a user's function at many points: each once, on an executor, and kept."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Executor, as_completed
from typing import Any

import numpy as np

from ..budget import Budget
from ..errors import Error, ProblemError, listing
from ..inputs.labels import Labels, in_order, is_pandas, labels_of, matched
from ..inputs.layout import Layout
from ..inputs.values import short_text
from .store import Store

VALUE, GRADIENT = 0, 1
BARE = ""  # the name of an output that is not in a dict

Outcome = Callable[[], Any]  # returns what the run returned, or raises what it raised
# From points of shape (..., inputs), and a mask of the inputs for each differentiation, to the outputs' derivatives.
StandIn = Callable[[np.ndarray, tuple[np.ndarray, ...]], np.ndarray]


def _by_name(returned: Any, labels: dict[str, Labels]) -> dict[str, np.ndarray]:
    """An output that is a pandas Series keeps the order of its first run, which `labels` remembers."""
    named = dict(returned) if isinstance(returned, Mapping) else {BARE: returned}
    for name in [name for name, value in named.items() if is_pandas(value)]:
        first = labels.setdefault(name, labels_of(named[name]))
        for axis, index in enumerate(first[: named[name].ndim]):
            named[name] = matched("An external function's output", named[name], axis, "that of its first run", index)
    try:
        arrays = {name: np.asarray(value) for name, value in named.items()}
    except ValueError:
        arrays = {}
    if not arrays or not all(isinstance(k, str) and v.dtype.kind in "iuf" and v.size for k, v in arrays.items()):
        raise ProblemError(f"An external function must return a number, an array or a dict of those, not {returned!r}.")
    return arrays


@dataclasses.dataclass(frozen=True)
class Runs:
    """Finished runs, one to a row. The layouts name the columns. A run that failed has NaN values."""

    inputs: Layout
    outputs: Layout
    points: np.ndarray
    values: np.ndarray


class Runner:
    """Points and results are flat vectors. A point that holds a NaN is not run: kernels mark unwanted ones so."""

    def __init__(
        self, external: Any, functions: tuple[Any, Any], inputs: Layout, executor: Executor | None, store: Store | None
    ) -> None:
        self.external = external  # the `External` that it serves
        self.functions, self.inputs, self.executor, self.store = functions, inputs, executor, store
        self.outputs: Layout | None = None
        self.labels: dict[str, Labels] = {}
        self.known: dict[tuple[int, bytes], np.ndarray] = {}
        self.budget = Budget(is_open=False)
        self.stand_in: StandIn | None = None  # while there is one, it answers compiled kernels and the solver does not
        if store is not None:
            store.require("inputs", inputs.shape)
            if stored := store.fact("outputs"):
                self.outputs = Layout.of({name: tuple(shape) for name, shape in stored.items()})

    @property
    def has_gradient(self) -> bool:
        return self.functions[GRADIENT] is not None

    @property
    def workers(self) -> int:
        """How many runs the executor makes at once."""
        if (client := getattr(self.executor, "_client", None)) is not None:  # Dask's
            return max(sum(client.nthreads().values()), 1)
        return getattr(self.executor, "_max_workers", 1)

    def are_stored(self, points: np.ndarray) -> np.ndarray:
        """For each point, whether its value is in memory or in the cache. Nothing is run."""

        def is_stored(key: bytes) -> bool:
            return (VALUE, key) in self.known or (self.store is not None and self.store.get(VALUE, key) is not None)

        return np.array([is_stored((point + 0.0).astype("<f8").tobytes()) for point in points], bool)

    def stored_runs(self) -> Runs:
        """Every good run in the cache. They count in no budget."""
        assert self.outputs is not None
        rows = [] if self.store is None else self.store.all(VALUE)
        points = np.frombuffer(b"".join(point for point, _ in rows), "<f8").reshape(-1, self.inputs.size)
        values = np.frombuffer(b"".join(result for _, result in rows), "<f8").reshape(-1, self.outputs.size)
        is_good = ~np.isnan(values).any(axis=1)
        return Runs(self.inputs, self.outputs, points[is_good], values[is_good])

    def at(self, points: np.ndarray, kind: int = VALUE) -> np.ndarray:
        is_wanted = ~np.isnan(points).any(axis=1)
        keys = [(point + 0.0).astype("<f8").tobytes() for point in points[is_wanted]]
        new = [key for key in dict.fromkeys(keys) if (kind, key) not in self.known]
        self.budget.spend(len(new))
        for key, outcome in self._outcomes(kind, new):
            self.known[kind, key] = self._result(kind, key, outcome)
        results = np.full((len(points), self._width(kind)), np.nan)
        if keys:
            results[is_wanted] = [self.known[kind, key] for key in keys]
        return results

    def runs(self) -> Runs:
        assert self.outputs is not None
        made = {key: values for (kind, key), values in self.known.items() if kind == VALUE}
        points = np.frombuffer(b"".join(made), "<f8").reshape(-1, self.inputs.size)
        return Runs(self.inputs, self.outputs, points, np.reshape(list(made.values()), (-1, self.outputs.size)))

    def _width(self, kind: int) -> int:
        assert self.outputs is not None
        return self.outputs.size * (self.inputs.size if kind == GRADIENT else 1)

    def _arguments(self, key: bytes) -> dict[str, Any]:
        named = self.inputs.split(np.frombuffer(key, "<f8").copy())
        return {name: value if value.ndim else float(value) for name, value in named.items()}

    def _outcomes(self, kind: int, keys: list[bytes]) -> Iterator[tuple[bytes, Outcome]]:
        """As they finish. The store is asked at the last moment, since another process may be filling it."""
        futures = {}
        try:
            for key in keys:
                if self.store is not None and (stored := self.store.get(kind, key)) is not None:
                    self.known[kind, key] = self._checked(kind, key, stored)
                    continue
                run = functools.partial(self.functions[kind], **self._arguments(key))
                if self.executor is None:
                    yield key, run
                else:
                    futures[self.executor.submit(run)] = key
            yield from ((futures[future], future.result) for future in as_completed(futures))
        finally:
            for future in futures:
                future.cancel()

    def _result(self, kind: int, key: bytes, outcome: Outcome) -> np.ndarray:
        self.budget.runs += kind == VALUE
        self.budget.gradient_runs += kind == GRADIENT
        try:
            returned = outcome()
        except (BrokenExecutor, CancelledError) as error:
            raise Error(f"The executor stopped ({error!r}). With cache=, a new call resumes from here.") from error
        except Exception as error:  # not stored, since it may not happen again
            self._fail(key, f"raised {type(error).__name__}: {str(error)[:300]}", error)
            return np.full(self._width(kind), np.nan)
        result = self._jacobian(returned) if kind == GRADIENT else self._values(returned)
        if self.store is not None:
            self.store.put(kind, key, result)
        return self._checked(kind, key, result)

    def _checked(self, kind: int, key: bytes, result: np.ndarray) -> np.ndarray:
        if kind == VALUE and np.isnan(result).any():
            self._fail(key, "gave NaN", None)
        return result

    def _fail(self, key: bytes, what: str, error: Exception | None) -> None:
        inputs = (f"{k}={short_text(v) if np.ndim(v) else repr(v)}" for k, v in self._arguments(key).items())
        failure = f"at {listing(inputs, 30)} it {what}"
        if self.outputs is None:
            raise ProblemError(f"The external function must work at its first point, but {failure}") from error
        if self.budget.raise_on_nan:
            cure = "Mend it, or count such runs as failures with on_nan='fail'."
            raise ProblemError(f"An external run failed: {failure}. {cure}") from error
        self.budget.failures.append(failure)

    def _values(self, returned: Any) -> np.ndarray:
        arrays = _by_name(returned, self.labels)
        shapes = {name: array.shape for name, array in arrays.items()}
        if self.outputs is not None and BARE in arrays and np.isnan(arrays[BARE]).all():
            return np.full(self.outputs.size, np.nan)
        if self.outputs is None and self.store is not None:
            self.store.require("outputs", shapes)
        self.outputs = self.outputs or Layout.of(shapes)
        if shapes != self.outputs.shape:
            raise ProblemError(
                f"An external function returned the shapes {shapes}, where {self.outputs.shape} were expected. They "
                "must not change, also within a cache. Before use under jit or vmap, call it once with plain numbers."
            )
        return self.outputs.join(arrays).astype(float)

    def _jacobian(self, returned: Any) -> np.ndarray:
        """NaN for what the user left out."""
        assert self.outputs is not None
        jacobian = np.full((self.outputs.size, self.inputs.size), np.nan)
        try:
            for output, slopes in ({BARE: returned} if BARE in self.outputs.names else returned).items():
                for name, slope in slopes.items():
                    block = jacobian[self.outputs.span[output], self.inputs.span[name]]
                    block[:] = np.reshape(np.asarray(in_order("gradient", slope, name)), block.shape)
        except ProblemError:
            raise
        except (AttributeError, KeyError, TypeError, ValueError):
            raise ProblemError(
                "gradient must return a dict of derivatives by input name; for a function that returns a dict, one "
                f"such dict for each output. It returned {returned!r}."
            ) from None
        return jacobian.ravel()

"""The verb `external`: a black box as a JAX function."""

import collections
import contextlib
import copy
import functools
import hashlib
import inspect
import itertools
import math
import os
import sys
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ..budget import current_budget
from ..errors import ProblemError, number_between, warn, whole_number
from ..inputs.layout import Layout
from ..model.functions import parameters_of
from ..numerics.backend import Array, is_traced, known
from ..numerics.cores import require_float64_in_every_thread
from ..numerics.programs.tracing_context import NeedsDryRun, current_context
from .differences import Differences
from .runner import BARE, Runner, Runs
from .store import Store
from .substitutes import current_substitute

# A kernel gets the box by its number, so that a new one compiles nothing.
_boxes: weakref.WeakValueDictionary[int, Differences] = weakref.WeakValueDictionary()
_recent: collections.deque[Differences] = collections.deque(maxlen=16)  # for those made inside a user's jit
_numbers, _lock = itertools.count(), threading.RLock()

Movings = tuple[tuple[bool, ...], ...]  # for each differentiation, the inputs that it is in


def _answer(outputs: int, movings: Movings, number: Array, points: Array) -> np.ndarray:
    box, points = _boxes[int(np.ravel(number)[0])], np.asarray(points)
    budget, shape = box.runner.budget, (*points.shape[:-1], outputs, *map(sum, movings))
    try:
        if not (budget.is_open and budget.stop):
            masks = tuple(map(np.array, movings))
            with _lock, np.errstate(all="ignore"):
                if box.runner.stand_in is not None:
                    return box.runner.stand_in(points, masks).reshape(shape)
                return box.derivatives(points.reshape(-1, points.shape[-1]), masks).reshape(shape)
    except BaseException as error:
        if not budget.is_open:
            raise
        budget.stop = error
    return np.full(shape, np.nan)


@functools.cache
def _derivative(outputs: int, sizes: tuple[int, ...], movings: Movings) -> Callable[..., Array]:
    """A function of the box's number and its flat inputs. Its own derivative is the next higher one."""
    answer, shape = functools.partial(_answer, outputs, movings), (outputs, *map(sum, movings))

    @jax.custom_jvp
    def derivative(number: Array, *inputs: Array) -> Array:
        result = jax.ShapeDtypeStruct(shape, float)
        return jax.pure_callback(answer, result, number, jnp.concatenate(inputs), vmap_method="broadcast_all")

    def rule(primals: tuple, changes: tuple) -> tuple[Array, Array]:
        moves = [not isinstance(change, SymbolicZero) for change in changes[1:]]
        if not any(moves):
            return derivative(*primals), jnp.zeros(shape)
        higher = _derivative(outputs, sizes, (*movings, tuple(np.repeat(moves, sizes).tolist())))
        # Waiting for the value fixes the order of the two callbacks, and with it the points that are run.
        value = derivative(*primals)
        inputs = (jnp.where(jnp.isnan(value).all(), np.nan, x) for x in primals[1:])
        return value, higher(primals[0], *inputs) @ jnp.concatenate(list(itertools.compress(changes[1:], moves)))

    derivative.defjvp(rule, symbolic_zeros=True)
    return derivative


class External:
    """Takes the inputs of the function that it wraps, by name."""

    def __init__(self, functions: tuple, executor: Any, store: Store | None, noise: float, budget: int | None) -> None:
        self._functions, self._executor, self._store = functions, executor, store
        self._noise, self._budget = noise, budget
        self.__signature__, self.__name__ = (
            inspect.signature(functions[0]),
            getattr(functions[0], "__name__", "external"),
        )
        self._boxes: dict[Layout, tuple[int, Differences]] = {}

    def __repr__(self) -> str:
        return f"external({self.__name__})"

    def __reduce__(self) -> tuple[Any, ...]:
        """An executor belongs to its process, so a pickled copy makes its runs itself."""
        self._keep_picklable()
        return External, (self._functions, None, self._store, self._noise, self._budget)

    def __copy__(self) -> "External":
        return External(self._functions, self._executor, self._store, self._noise, self._budget)

    def __deepcopy__(self, memo: dict[int, Any]) -> "External":
        functions, store = copy.deepcopy((self._functions, self._store), memo)
        return External(functions, self._executor, store, self._noise, self._budget)

    @property
    def _function(self) -> Callable[..., Any]:
        return self._functions[0]

    def _keep_picklable(self) -> None:
        """`pickle` finds a function by its name. As a decorator this has taken that name, so lead it one step on."""
        function = self._function
        if inspect.isfunction(function):
            holder = getattr(sys.modules.get(function.__module__), function.__qualname__, None)
            if isinstance(holder, External) and holder._function is function:
                function.__qualname__ += "._function"

    def _named(self, args: tuple, inputs: dict[str, Any]) -> dict[str, Any]:
        parameters = self.__signature__.parameters
        if len(args) > len(parameters):
            raise ProblemError(f"{self!r} takes {len(parameters)} inputs, not {len(args)}.")
        takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        named = dict(zip(parameters, args, strict=False)) | inputs
        return {name: named[name] for name in sorted(named) if takes_all or name in parameters}

    def _box(self, inputs: Layout) -> tuple[int, Differences]:
        """Its memory lasts for one verb, since the solver may have changed by the next."""
        if inputs not in self._boxes:
            if self._executor is not None:
                self._keep_picklable()
            box = Differences(Runner(self, self._functions, inputs, self._executor, self._store), self._noise)
            self._boxes[inputs] = next(_numbers), box
        (number, box), budget = self._boxes[inputs], current_budget()
        _boxes[number] = box
        if box.runner.budget is not budget:
            box.forget()
            box.runner.budget = budget
            budget.runners.append(box.runner)
            budget.user_limits += [] if self._budget is None else [self._budget]
        return number, box

    def _runs(self) -> list[Runs]:
        """Those of the present or the last call of a verb, for each shape of inputs that it was called with."""
        return [box.runner.runs() for _, box in self._boxes.values() if box.runner.outputs is not None]

    def __call__(self, /, *args: Any, **inputs: Any) -> Any:
        inputs = self._named(args, inputs)
        substitute = current_substitute()
        if substitute is not None and (answer := substitute(self, inputs)) is not None:
            return answer
        context = current_context()
        if context.phase == "first":
            raise NeedsDryRun
        layout = Layout.of({name: np.shape(value) for name, value in inputs.items()})
        if not layout.size:
            raise ProblemError(f"{self!r} has no inputs.")
        (number, box), values = self._box(layout), known(inputs)
        point = None if values is None else layout.join({k: np.asarray(v, float) for k, v in values.items()})
        context.inputs.setdefault(box, []).append(point)
        if context.phase == "nominal" and point is not None:
            box.runner.outputs = box.runner.outputs if box.runner.known or self._store else None  # it may have changed
        if point is not None and context.phase != "dry":
            result = box.runner.at(point[None])[0]
        outputs = box.runner.outputs = box.runner.outputs or Layout.of({BARE: ()})
        if context.phase != "ready" and (context.phase == "dry" or point is None):
            result = np.ones(outputs.size)
        elif is_traced(inputs):
            require_float64_in_every_thread(repr(self))
            _recent.append(box)
            flat = [jnp.ravel(jnp.asarray(value, float)) for value in inputs.values()]
            result = _derivative(outputs.size, tuple(map(math.prod, layout.shapes)), ())(np.float64(number), *flat)
        named = outputs.split(result)
        return named.get(BARE, named)


def _store(cache: Any, function: Any, version: Any) -> Store | None:
    if cache is None and version is None:
        return None
    if not isinstance(cache, str | os.PathLike):
        raise ProblemError(f"external: cache must be the path of a file, which version= labels, not {cache!r}.")
    store, source = Store(Path(cache).expanduser()), getattr(function, "__qualname__", type(function).__name__)
    store.require("versions", "" if version is None else str(version))
    with contextlib.suppress(OSError, TypeError):
        source = "".join(inspect.getsource(function).split())
    digest = hashlib.blake2b(source.encode(), digest_size=16).hexdigest()
    if version is None and store.fact("source", digest) != digest:
        warn(f"The cache {str(cache)!r} was filled by a function with other code. Give a new path if results differ.")
    return store


def external(
    function: Callable[..., Any],
    *,
    executor: Executor | None = None,
    cache: str | os.PathLike[str] | None = None,
    version: str | None = None,
    gradient: Callable[..., Any] | None = None,
    noise: float = 0.0,
    budget: int | None = None,
) -> Callable[..., Any]:
    """Any Python function as a limit state or an objective, or for use inside one.

    Args:
        function: It gets floats and NumPy arrays by name, and returns a number, an array or a dict of those.
        executor: A `concurrent.futures.Executor` or a Dask client, for the runs of a batch.
        cache: The path of an SQLite file that keeps every finished run.
        version: A label of the model behind the function. A cache with another one is refused.
        gradient: Takes the same inputs, and returns the derivatives in a dict by input name; for several outputs, a
            dict of those. What it leaves out is found by finite differences.
        noise: The outputs' noise or rounding as a share of their standard deviation, such as 1e-3. It widens the
            differences, makes them central, and loosens the searches to match.
        budget: The most runs for one call of a verb. By default 20,000, plus any count of samples that you give.
    """
    for where, own in {"function": function, "gradient": gradient or function}.items():
        if any(p.kind in (p.POSITIONAL_ONLY, p.VAR_POSITIONAL) for p in parameters_of(f"external: {where}", own)):
            raise ProblemError(f"external: {where} must take its inputs by name; wrap it in a function that does.")
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)  # type: ignore[union-attr]
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise ProblemError(f"external: executor must be one such as ThreadPoolExecutor(8), not {executor!r}.")
    noise = 0.0 if noise == 0 else number_between("external: noise", noise, 0, 0.1)
    budget = None if budget is None else whole_number("external: budget", budget, 1, 10**12)
    return External((function, gradient), executor, _store(cache, function, version), noise, budget)

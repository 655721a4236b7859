"""Refusing a function that is not the same from one trace to the next.

Tracing runs the Python code once. A random draw, a clock or a counter inside it becomes a constant of the program,
and every sample and search would then see that one value.
"""

import random
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from ...errors import ProblemError, warn
from ...numerics.programs import cache_keys
from ...numerics.programs.program import Program, have_same_numbers

T = TypeVar("T")
Traced = tuple[Program, T]

_MOST_KEPT = 4096
_checked: set[Hashable] = set()

_CURE = (
    "Declare each random quantity as a variable, such as 'noise': rb.Normal(2, 1), and take it as an argument. "
    "Draw what is meant to stay fixed outside the function."
)


def traced_repeatably(where: str, functions: Sequence[Any], tracing: Callable[[], Traced[T]]) -> Traced[T]:
    """`tracing()`, which runs the functions. A program that is new is traced a second time, and compared."""
    generators = [np.random, random, *(own for function in functions for own in _generators_of(function))]
    states = _states(generators)
    program, other = tracing()
    key = tuple(map(_code_of, functions)), program.structure
    if key not in _checked or _states(generators) != states:
        _compare_with_second_trace(where, program, tracing, generators)
        if len(_checked) >= _MOST_KEPT:
            _checked.clear()
        _checked.add(key)
    if "random_bits" in program.structure.primitives:
        warn(f"{where} draws with jax.random from a fixed key, so every sample sees the same draw. {_CURE}")
    return program, other


def _compare_with_second_trace(where: str, first: Program, tracing: Callable[[], Traced[T]], generators: list) -> None:
    states = _states(generators)
    with cache_keys.second_trace(True):  # so that a function under the user's own jit or scan is really run again
        second = tracing()[0]
    if not have_same_numbers(first, second):
        raise ProblemError(
            f"{where} differs from one run to the next, as when it draws random numbers, reads a clock or keeps a "
            f"count. JAX would freeze one outcome for every sample. {_CURE}"
        )
    # Two draws of a die, or of a rare event, can agree by chance.
    if _states(generators) != states and not _advance_by_themselves(generators):
        raise ProblemError(f"{where} draws random numbers. JAX would freeze one draw for every sample. {_CURE}")


def _code_of(function: Any) -> Any:
    return getattr(getattr(function, "func", function), "__code__", type(function))


def _generators_of(function: Any) -> list[Any]:
    """The random generators that the function names or closes over."""
    named = []
    if (code := getattr(function, "__code__", None)) is not None:
        named += [function.__globals__.get(name) for name in code.co_names]
        named += function.__defaults__ or ()
        for cell in function.__closure__ or ():
            try:
                named.append(cell.cell_contents)
            except ValueError:
                continue  # not yet bound, which is for the trace to report
    kinds = np.random.Generator | np.random.RandomState | random.Random
    return [item for item in named if isinstance(item, kinds) and not isinstance(item, random.SystemRandom)]


def _states(generators: list[Any]) -> list[Any]:
    def state_of(generator: Any) -> Any:
        if isinstance(generator, np.random.Generator):
            return repr(generator.bit_generator.state)
        if hasattr(generator, "getstate"):
            return generator.getstate()
        state = generator.get_state(legacy=False)
        return [leaf.tobytes() if isinstance(leaf, np.ndarray) else leaf for leaf in jax.tree.leaves(state)]

    return [state_of(generator) for generator in generators]


def _advance_by_themselves(generators: list[Any]) -> bool:
    """Whether another thread is drawing from them."""
    states = _states(generators)
    time.sleep(0.1)
    return _states(generators) != states

"""The one driver of batched iterations.

Out of a trace only the user's model is compiled. The algorithm around it runs on NumPy, which saves
seconds of compilation, and members that have finished leave the batch. In a trace it is a JAX loop.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .backend import Array, backend, is_traced, select, take

RUNNING = -1


def first_outcome(*outcomes: tuple[Array, int]) -> Array:
    """For each member, the code of the first condition that holds, else RUNNING."""
    code: Array = np.int64(RUNNING)
    for happened, outcome in reversed(outcomes):
        code = backend(happened, code).where(happened, outcome, code)
    return code


def batched_while(
    advance: Callable[[Any, Any], tuple[Any, Any]], record: Any, memory_of: Callable[[Array], Any], at_once: int
) -> Any:
    """Repeat `advance(record, memory)` for each member until its `record.code` is not RUNNING.

    The record is what is returned. The memory is what only the next step needs: `memory_of(index)` makes
    it for some members, at most `at_once` of them out of a trace.
    """
    if is_traced(record):
        return _traced_while(advance, record, memory_of(np.arange(len(record.code))))

    record = jax.tree.map(np.array, record)
    waiting = np.flatnonzero(record.code == RUNNING)
    for first in range(0, len(waiting), at_once):
        index = waiting[first : first + at_once]
        live = take(record, index)
        memory = memory_of(index)
        while len(index):
            live, memory = advance(live, memory)
            running = live.code == RUNNING
            if not running.all():
                for whole, part in zip(jax.tree.leaves(record), jax.tree.leaves(live), strict=True):
                    whole[index] = part
                index, live, memory = take((index, live, memory), running)
    return record


def _traced_while(advance: Callable[[Any, Any], tuple[Any, Any]], record: Any, memory: Any) -> Any:
    """The same as a JAX loop. Every member takes every step, and one that has finished discards it."""

    def is_running(state: tuple[Any, Any]) -> Array:
        record, _ = state
        return record.code == RUNNING

    def step(state: tuple[Any, Any]) -> tuple[Any, Any]:
        return select(is_running(state), advance(*state), state)

    record, _ = jax.lax.while_loop(lambda state: is_running(state).any(), step, (record, memory))
    return record

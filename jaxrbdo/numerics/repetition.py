"""Telling when a loop has run so often on NumPy that it is worth compiling.

Compiling a loop costs as much as a thousand or two of its steps. So no single call of a verb compiles it, nor does the
second; but a process that keeps coming back, as a sweep does, is likely to go on. It goes by counts, never by a clock.
"""

import dataclasses
import functools
import weakref
from collections.abc import Hashable

from ..budget import Budget, current_budget

LEAST_CALLS = 2
LEAST_STEPS = 200


@dataclasses.dataclass
class Usage:
    """How much one program has been looped over in this process."""

    steps: int = 0
    calls: weakref.WeakSet[Budget] = dataclasses.field(default_factory=weakref.WeakSet)  # those under way
    call_count: int = 0
    is_frequent: bool = False


@functools.lru_cache(maxsize=256)
def _usage(program: Hashable) -> Usage:
    return Usage()


def usage_of(program: Hashable) -> Usage:
    """The program's record, with the present call of a verb entered. `is_frequent` goes by the calls before it."""
    usage = _usage(program)
    call = current_budget()
    if call.is_open and call not in usage.calls:
        usage.is_frequent = usage.call_count >= LEAST_CALLS and usage.steps >= LEAST_STEPS
        usage.calls.add(call)
        usage.call_count += 1
    return usage


def forget_usage() -> None:
    _usage.cache_clear()

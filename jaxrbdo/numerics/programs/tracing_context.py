"""How a function that is called somewhere inside a user's own makes itself known to the lowering.

A fitted surface cannot tell while it is traced whether it is outside its data, so its caller is run once more at the
design. An external function needs a rehearsal, which shows the shapes of its outputs and the spreads of its inputs.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, Literal


class NeedsDryRun(BaseException):
    """Ends a trace that has met an external function. No user's handler is to catch it."""


@dataclasses.dataclass
class TracingContext:
    phase: Literal["first", "nominal", "dry", "ready"] = "first"
    has_limited_range: bool = False
    inputs: dict[Any, list[Any]] = dataclasses.field(default_factory=dict)  # of each external function, call by call


_current: ContextVar[TracingContext | None] = ContextVar("context", default=None)


def current_context() -> TracingContext:
    return _current.get() or TracingContext("ready")


@contextlib.contextmanager
def new_context() -> Iterator[TracingContext]:
    token = _current.set(context := TracingContext())
    try:
        yield context
    finally:
        _current.reset(token)

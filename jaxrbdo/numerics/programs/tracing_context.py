"""How a function that is called somewhere inside a user's own makes itself known to the lowering.

A fitted surface cannot tell while it is traced whether it is outside its data, so its caller is run once more at the
design. An external function needs a dry run, which shows the shapes of its outputs and the spreads of its inputs.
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
    """What the lowering is doing with one user function, and what the functions inside it have reported.

    The phases, in order: "first" is a trace that an external function breaks off; "nominal" is a real run at the
    means; "dry" are runs at the other probe points, in which external functions only note their inputs; "ready" is
    the final trace, and every call outside a lowering.
    """

    phase: Literal["first", "nominal", "dry", "ready"] = "first"
    has_limited_range: bool = False
    inputs: dict[Any, list[Any]] = dataclasses.field(default_factory=dict)  # of each external function, call by call


_current: ContextVar[TracingContext | None] = ContextVar("tracing_context", default=None)


def current_context() -> TracingContext:
    """That of the function being lowered; outside a lowering, one that nobody reads."""
    return _current.get() or TracingContext("ready")


@contextlib.contextmanager
def new_context() -> Iterator[TracingContext]:
    """A fresh context, which is the current one inside the block."""
    context = TracingContext()
    token = _current.set(context)
    try:
        yield context
    finally:
        _current.reset(token)

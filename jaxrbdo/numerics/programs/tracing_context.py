"""How a function that is called somewhere inside a user's own makes itself known to the lowering.

A fitted surface cannot tell while it is traced whether it is outside its data, so its caller is run once more at the
design. An external function needs a rehearsal, which shows the shapes of its outputs and the spreads of its inputs.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, Literal


class Unrehearsed(BaseException):
    """Ends a trace that has met an external function. No user's handler is to catch it."""


@dataclasses.dataclass
class Heard:
    phase: Literal["first", "nominal", "dry", "ready"] = "first"
    has_limited_range: bool = False
    inputs: dict[Any, list[Any]] = dataclasses.field(default_factory=dict)  # of each external function, call by call


_heard: ContextVar[Heard | None] = ContextVar("heard", default=None)


def listener() -> Heard:
    return _heard.get() or Heard("ready")


@contextlib.contextmanager
def listening() -> Iterator[Heard]:
    token = _heard.set(heard := Heard())
    try:
        yield heard
    finally:
        _heard.reset(token)

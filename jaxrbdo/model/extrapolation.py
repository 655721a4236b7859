"""Fitted functions warn when they are called outside their data, which they cannot tell while they are traced.

So each one announces itself to the trace, and the user's functions that did so are called once more at the design.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

_announced: ContextVar[list[bool] | None] = ContextVar("announced", default=None)


def announce_limited_range() -> None:
    if (announced := _announced.get()) is not None:
        announced.append(True)


@contextlib.contextmanager
def listening() -> Iterator[list[bool]]:
    announced: list[bool] = []
    token = _announced.set(announced)
    try:
        yield announced
    finally:
        _announced.reset(token)

"""Keeping BLAS to one thread while the surrogates are worked on.

Their matrices are small, so more threads only slow them down. They also round differently, which would lead a study to
other runs on a machine with more cores. The setting is the whole process's, so it is lifted while a solver runs.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _Limit:
    """It holds while any thread asks for it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._requests = 0
        self._limiter: Any = None

    def change_by(self, requests: int) -> None:
        with self._lock:
            self._requests += requests
            if self._requests > 0 and self._limiter is None:
                self._limiter = _controller().limit(limits=1, user_api="blas")
            elif self._requests <= 0 and self._limiter is not None:
                self._limiter.restore_original_limits()
                self._limiter = None


_limit = _Limit()


@contextlib.contextmanager
def _changed_by(requests: int) -> Iterator[None]:
    _limit.change_by(requests)
    try:
        yield
    finally:
        _limit.change_by(-requests)


def one_thread() -> contextlib.AbstractContextManager[None]:
    return _changed_by(1)


def usual_threads() -> contextlib.AbstractContextManager[None]:
    """For a solver's runs, inside `one_thread`."""
    return _changed_by(-1)

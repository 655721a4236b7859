"""Running one sampling kernel on every core."""

import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

# These wait on XLA's own pool of threads, so several of them at once can hold every thread and never end.
_SELF_THREADED = {
    *("cholesky", "eig", "eigh", "hessenberg", "lu", "qr", "schur", "svd", "triangular_solve", "tridiagonal_solve"),
    *("fft", "ffi_call", "io_callback", "pure_callback"),
}


def worker_count(primitives: frozenset[str]) -> int:
    """Threads worth starting for a program. An accelerator fills itself from one."""
    if jax.default_backend() != "cpu" or primitives & _SELF_THREADED:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_every_core(function: Callable[[Any], T], items: Iterable[Any], workers: int) -> list[T]:
    items = list(items)
    if len(items) == 1 or workers == 1:
        return list(map(function, items))
    with ThreadPoolExecutor(workers, initializer=functools.partial(np.seterr, **np.geterr())) as pool:
        return list(pool.map(function, items))

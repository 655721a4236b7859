"""Running one sampling kernel on every core."""

import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


def worker_count() -> int:
    """Threads worth starting. An accelerator fills itself from one."""
    if jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_every_core(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    items = list(items)
    if len(items) == 1:
        return [function(items[0])]
    with ThreadPoolExecutor(worker_count(), initializer=functools.partial(np.seterr, **np.geterr())) as pool:
        return list(pool.map(function, items))

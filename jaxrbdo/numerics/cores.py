"""Running one sampling kernel on every core."""

import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from .tracing import is_traced, keyword_names, to_host

T = TypeVar("T")

_TUNED = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 3}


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


def sampling_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """`jit`, with the CPU's widest vectors. Keyword-only arguments are static; results come to the host.

    XLA takes the option only on an outermost `jit`. Inside a trace some argument is always a tracer,
    because every kernel takes limit states, which are themselves the output of a `jit`.
    """
    names = keyword_names(function)
    inner = jax.jit(function, static_argnames=names)
    outer = jax.jit(function, static_argnames=names, compiler_options=_TUNED)

    @functools.wraps(function)
    def run(*args: Any, **settings: Any) -> T:
        return to_host((inner if is_traced(args) else outer)(*args, **settings))

    return run

"""Compiling kernels on another core, while the caller is busy with the ones that it needs first."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

from .cores import core_count, with_callers_settings


class Call(NamedTuple):
    """A kernel, and arguments of the shapes that it will get."""

    kernel: Callable[..., Any]
    args: tuple[Any, ...]


@contextlib.contextmanager
def compiling_ahead(calls: list[Call]) -> Iterator[None]:
    """Compile for these calls during the block. Nothing is run, and a fault is left for the real call to report."""

    def compile_all() -> None:
        for kernel, args in calls:
            kernel.outermost().lower(*args).compile()  # type: ignore[attr-defined]

    if core_count() == 1 or jax.device_count() > 1:
        yield
        return
    with ThreadPoolExecutor(1) as pool:
        pool.submit(with_callers_settings(compile_all))
        yield

"""`jit` with the compiler's options for two kinds of kernel. Keyword-only arguments are static.

XLA takes options only on an outermost `jit`. Inside a trace some argument is always a tracer, because every
kernel takes limit states, which are themselves the output of a `jit`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from ..budget import raise_if_stopped
from .backend import is_traced, keyword_names, known, to_host

T = TypeVar("T")


def _wide_vectors() -> dict[str, Any]:
    """Options for speed on one core. Each runs its own copy of the kernel, so XLA is not to split its operations."""
    return {
        "xla_cpu_prefer_vector_width": 512,
        "xla_backend_optimization_level": 3,
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }


@functools.cache
def _quick_compilation() -> dict[str, Any]:
    """Options for XLA's older code generator, which takes half the time, in the versions that still have it."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None, compiler_options=options)()
    except (RuntimeError, ValueError):
        return {}
    return options


def _kernel(function: Callable[..., T], options: Callable[[], dict[str, Any]]) -> Callable[..., T]:
    names = keyword_names(function)
    inner = jax.jit(function, static_argnames=names)
    outer = functools.cache(lambda: jax.jit(function, static_argnames=names, compiler_options=options()))

    @functools.wraps(function)
    def run(*args: Any, **settings: Any) -> T:
        result = to_host((inner if is_traced(args) else outer())(*args, **settings))
        raise_if_stopped()
        return result

    return run


def computed_once(compute: Callable[[], T]) -> T:
    """Inside a kernel: `compute()`, kept in memory. XLA would otherwise compute it again for each of its uses.

    On a CPU, XLA fuses across an optimization barrier, but not across a branch whose condition a barrier hides.
    """
    if jax.default_backend() != "cpu":
        return jax.lax.optimization_barrier(compute())
    compute = jax.jit(compute)  # so that it is traced once
    shapes = jax.eval_shape(compute)
    return jax.lax.cond(jax.lax.optimization_barrier(True), compute, lambda: jax.tree.map(jnp.zeros_like, shapes))


def sampling_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """`jit` for a loop that runs long. Results come to the host."""
    return _kernel(function, _wide_vectors)


def quick_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """`jit` for a function that costs more to compile than to run. Results come to the host."""
    return _kernel(function, _quick_compilation)


def long_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """`jit` for a whole method under a transformation. It compiles quickly, unless it is inside a user's own `jit`."""
    names = keyword_names(function)
    inner = jax.jit(function, static_argnames=names)
    outer = functools.cache(lambda: jax.jit(inner, static_argnames=names, compiler_options=_quick_compilation()))

    @functools.wraps(function)
    def run(*args: Any, **settings: Any) -> T:
        return (inner if _is_staging() else outer())(*args, **settings)

    return run


def _is_staging() -> bool:
    """Whether operations are being recorded for a later compilation, as under `jit`, and not run."""
    return is_traced(jax.lax.optimization_barrier(False))


def derivative_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """`jit` for a function of traced numbers with many results, of which a user differentiates few.

    Under `grad` alone, each operation would be compiled on its own. Here the values are one program, and the derivative
    is another. `checkpoint` moves all its work into that one, from which XLA drops what no one asked for.
    """
    in_program = jax.jit(function)
    on_its_own = jax.jit(jax.checkpoint(function))

    @functools.wraps(function)
    def run(*args: Any) -> T:
        return (in_program if known(args) is None else on_its_own)(*args)

    return run

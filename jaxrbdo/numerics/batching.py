"""`vmap` over any number of items, with bounded memory and one compilation."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .backend import is_traced, take, to_host
from .kernels import quick_kernel

T = TypeVar("T")


def _padded_index(count: int, batch: int) -> np.ndarray:
    """Indices of shape (batches, batch), with the last item repeated to fill the last batch."""
    batches = -(-count // batch)
    return np.minimum(np.arange(batches * batch), count - 1).reshape(batches, batch)


def map_in_batches(function: Callable[[Any], T], items: Any, batch: int) -> T:
    """`vmap(function)(items)` inside a trace, `batch` at a time. Padding the last lets `function` be traced once."""
    count = len(jax.tree.leaves(items)[0])
    if count <= batch:
        return jax.vmap(function)(items)
    batches = -(-count // batch)
    even_batch = -(-count // batches)
    mapped = jax.lax.map(jax.vmap(function), take(items, _padded_index(count, even_batch)))
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[0] * even_batch, *leaf.shape[2:])[:count], mapped)


def for_each(function: Callable[[Any, Any], T]) -> Callable[[Any, Any, int], T]:
    """Turn `function(shared, item)` into one of `(shared, items, batch)`, in or out of a trace.

    Out of a trace the batch is the compiled shape, so a new count of items compiles nothing.
    """

    @quick_kernel
    def compiled(shared: Any, items: Any, *, batch: int) -> T:
        return map_in_batches(functools.partial(function, shared), items, batch)

    def run(shared: Any, items: Any, batch: int) -> T:
        if is_traced(shared, items):
            return compiled(shared, items, batch=batch)
        items = to_host(items)
        count = len(jax.tree.leaves(items)[0])
        parts = [compiled(shared, take(items, index), batch=batch) for index in _padded_index(count, batch)]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)

    return run

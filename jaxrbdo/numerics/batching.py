"""`vmap` over any number of items, with bounded memory and one compilation."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .backend import Array, is_traced, take, to_host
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


def _map_in_turn(function: Callable[[Any], T], items: Any, count: Array) -> T:
    """`function` of the first `count` items, one after another, inside a trace. The other results are zero."""
    function = jax.jit(function)  # so that it is traced once

    def result_of(k: Array) -> T:
        return function(jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, k, keepdims=False), items))

    def with_result(k: Array, results: T) -> T:
        return jax.tree.map(lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, k, 0), results, result_of(k))

    size = len(jax.tree.leaves(items)[0])
    zeros = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), jax.eval_shape(result_of, count))
    return jax.lax.fori_loop(0, count, with_result, zeros)


def _on_host(kernel: Callable[[Any, int], T], items: Any, batch: int) -> T:
    """`kernel(items, count)` for one batch after another. Each is padded, and `count` leaves the padding out."""
    items = to_host(items)
    count = len(jax.tree.leaves(items)[0])
    parts = [kernel(take(items, index), min(batch, count - index[0])) for index in _padded_index(count, batch)]
    if len(parts) == 1:
        return jax.tree.map(lambda leaf: leaf[:count].copy(), parts[0])
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def for_each_in_turn(function: Callable[[Any, Any], T]) -> Callable[[Any, Any, int], T]:
    """As `for_each`, but with a loop over the items in place of `vmap`.

    Each item then runs only its own branch of a `switch` and its own turns of a loop, and padding costs nothing.
    """

    @quick_kernel
    def compiled(shared: Any, items: Any, count: Array) -> T:
        return _map_in_turn(functools.partial(function, shared), items, count)

    def run(shared: Any, items: Any, batch: int) -> T:
        if is_traced(shared, items):
            return jax.lax.map(functools.partial(function, shared), items)
        return _on_host(lambda part, count: compiled(shared, part, np.int64(count)), items, batch)

    return run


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
        return _on_host(lambda part, _: compiled(shared, part, batch=batch), items, batch)

    return run

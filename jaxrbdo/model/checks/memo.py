"""Keeping the outcome of a check, so that a repeated call does not pay for it."""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax
import numpy as np

T = TypeVar("T")


class Memo(Generic[T]):
    """Values by key. It forgets them all when it is full. Two threads may compute the same one twice."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, T] = {}

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        try:
            return self._values[key]
        except KeyError:
            pass
        value = compute()
        if len(self._values) >= self._size:
            self._values = {}
        self._values[key] = value
        return value


def numbers_key(tree: Any) -> Hashable:
    """Equal for trees of equal structure and equal numbers."""
    leaves, structure = jax.tree.flatten(tree)
    digest = hashlib.blake2b()
    for leaf in leaves:
        is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes())
    return structure, digest.digest()

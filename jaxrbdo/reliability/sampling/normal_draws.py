"""Standard normal draws of any shape, from one small kernel that every problem shares."""

import math

import jax.numpy as jnp
import numpy as np

from ...numerics import draws
from ...numerics.backend import Array, is_traced
from ...numerics.kernels import sampling_kernel

_PAIRS = 2**13


@sampling_kernel
def _block(key: Array, first: Array) -> Array:
    return draws.stored_normals(key, first, _PAIRS, 2)


def standard_normals(key: Array, *shape: int) -> Array:
    """Independent draws, in float32, which is all the precision that the draws have."""
    size = math.prod(shape)
    blocks = -(-size // (2 * _PAIRS))
    if is_traced(key):
        pairs = size if size < _PAIRS else blocks * _PAIRS  # a few draws need no whole block
        halves = draws.stored_normals(key, 0, pairs, 2)
        normals: Array = jnp.concatenate([half.reshape(blocks, min(pairs, _PAIRS)) for half in halves], axis=1)
    else:
        normals = np.concatenate([_block(key, np.int64(k * _PAIRS)) for k in range(blocks)])
    return normals.ravel()[:size].reshape(shape)

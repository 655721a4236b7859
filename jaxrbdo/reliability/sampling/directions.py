"""Where the failed samples of crude Monte Carlo lie."""

import operator

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ...model.limit_states import LimitStates
from ...numerics.backend import Array
from ...numerics.batching import map_in_batches
from ...numerics.draws import substream
from ...numerics.kernels import quick_kernel
from ...numerics.tally import add_pieces
from .accelerator import device_loop
from .normal_draws import standard_normals


@quick_kernel
def _sums(g: LimitStates, normals: Array, remaining: Array) -> Array:
    """For each row, the count of failures among its `remaining` samples, and then the sum of their u."""
    u = normals.astype(float)
    index = jnp.arange(len(u))[:, None]
    values = map_in_batches(g, g.only(index < remaining.max(), u), g.batch)
    failed = ~(values > 0) & (index < remaining)
    return failed.T.astype(float) @ jnp.concatenate([jnp.ones((len(u), 1)), u], axis=1)


def _chunk_size(g: LimitStates) -> int:
    return int(np.clip(2**19 // max(g.dimension, g.rows.size), 16, g.cost.sizes.direction_chunk))


def _chunk_sums(g: LimitStates, key: Array, samples: Array, k: Array) -> Array:
    size = _chunk_size(g)
    return _sums(g, standard_normals(substream(key, k), size, g.dimension), samples - k * size)


def failure_directions(g: LimitStates, key: Array, samples: Array) -> tuple[Array, Array]:
    """Each row's failures among its count of `samples`, and the mean of their u."""
    size = _chunk_size(g)
    chunks = -(-samples.max() // size)
    sums, _ = add_pieces(
        Partial(_chunk_sums, g, key, samples),
        operator.add,
        lambda *_: chunks,
        np.zeros((g.rows.size, g.dimension + 1)),
        workers=g.workers,
        work=(g, key),
        traced=False,
        loop=device_loop(g, size, held=size),
    )
    failures = sums[:, 0]
    return failures, sums[:, 1:] / np.maximum(failures[:, None], 1)

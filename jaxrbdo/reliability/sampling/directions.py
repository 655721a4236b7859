"""Where the failed samples of crude Monte Carlo lie."""

import jax.numpy as jnp
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array
from ...numerics.batching import map_in_batches
from ...numerics.draws import substream
from ...numerics.kernels import quick_kernel
from ...numerics.tally import add_pieces
from .normal_draws import standard_normals


@quick_kernel
def _sums(g: LimitStates, normals: Array, remaining: Array) -> Array:
    """For each row, the count of failures among its `remaining` samples, and then the sum of their u."""
    u = normals.astype(float)
    index = jnp.arange(len(u))[:, None]
    values = map_in_batches(g, g.only(index < remaining.max(), u), g.batch)
    failed = ~(values > 0) & (index < remaining)
    return failed.T.astype(float) @ jnp.concatenate([jnp.ones((len(u), 1)), u], axis=1)


def failure_directions(g: LimitStates, key: Array, samples: Array) -> tuple[Array, Array]:
    """Each row's failures among its count of `samples`, and the mean of their u."""
    size = int(np.clip(2**19 // max(g.dimension, g.rows.size), 16, g.cost.sizes.direction_chunk))
    chunks = -(-samples.max() // size)

    def chunk(k: Array) -> Array:
        return _sums(g, standard_normals(substream(key, k), size, g.dimension), samples - k * size)

    none = np.zeros((g.rows.size, g.dimension + 1))
    sums, _ = add_pieces(chunk, np.add, lambda *_: chunks, none, workers=g.workers, work=(g, key), traced=False)
    failures = sums[:, 0]
    return failures, sums[:, 1:] / np.maximum(failures[:, None], 1)

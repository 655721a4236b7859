"""Means over many samples, kept apart by replicate so that their scatter gives the error."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..model.limit_states import LimitStates
from ..numerics import draws
from ..numerics.backend import Array, is_traced, stop_gradient
from ..numerics.kernels import sampling_kernel
from ..numerics.stratified import REPLICATES, T95, Stratified
from ..numerics.tally import add_pieces

Terms = Callable[[LimitStates, Array, Array], Array]  # from g, a centre of its rows, and one draw


@sampling_kernel
def _normals(key: Array, first: Array, plan: Stratified | None, *, size: int, dimension: int) -> Array:
    return (draws.normals if plan is None else plan.normals)(key, first, size, dimension).astype(float)


@sampling_kernel
def _sums(g: LimitStates, centre: Array, u: Array, remaining: Array, *, terms: Terms) -> Array:
    """The terms summed over the first `remaining` columns of u, by replicate."""
    wanted = jnp.arange(u.shape[1]) < remaining
    of_columns = jax.vmap(functools.partial(terms, g, centre), in_axes=1, out_axes=-1)
    values = jnp.where(wanted, of_columns(g.only(wanted, u)), 0.0)
    return values.reshape(*values.shape[:-1], -1, REPLICATES).sum(axis=-2)


@jax.jit
def _typical(g: LimitStates) -> Array:
    """A rough mean of each row."""
    return jnp.nanmean(jax.vmap(g)(np.random.RandomState(0).standard_normal((REPLICATES, g.dimension))), axis=0)


def replicate_means(
    g: LimitStates, key: Array, terms: Terms, samples: int, kind: str, dimension: int, runs: int = 1
) -> tuple[Array, Array]:
    """A centre, from which sums of powers lose no digits; and the mean terms, with the replicates on the last axis.

    `terms` runs the limit states `runs` times. The mean over the replicates is that over all samples.
    """
    plan = None if kind == "random" else Stratified.of(kind, dimension, samples, samples)
    most = int(np.clip(min(g.batch // (4 * runs), 2 * samples), REPLICATES, g.cost.sizes.replicate_chunk))
    size = 1 << (most.bit_length() - 1)  # the power of two below it
    centre = _typical(stop_gradient(g))
    count = -(-samples // size)

    def chunk(k: Array) -> Array:
        u = _normals(key, k * size, plan, size=size, dimension=dimension)
        return _sums(g, centre, u, samples - k * size, terms=terms)

    if is_traced(g, key):
        sums = jax.lax.map(jax.checkpoint(chunk), np.arange(count)).sum(axis=0)
    else:
        centre = np.asarray(centre)
        sums, _ = add_pieces(
            chunk, np.add, lambda *_: count, np.zeros(()), workers=g.workers, work=(g, key), traced=False
        )
    return centre, sums * (REPLICATES / samples)


def jackknife(statistic: Callable[[Array], Array], means: Array) -> tuple[Array, Array]:
    """The statistic of the mean over the last axis, and the half-width of its 95% interval."""
    total = means.sum(axis=-1, keepdims=True)
    without_one = statistic(stop_gradient(total - means) / (REPLICATES - 1))
    return statistic(total / REPLICATES)[..., 0], T95 * (REPLICATES - 1) ** 0.5 * without_one.std(axis=-1)

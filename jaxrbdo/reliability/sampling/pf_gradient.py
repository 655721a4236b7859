"""The gradient of a sampled probability, in everything that the limit states hold.

In standard normal space a parameter can only move the boundary of the failure region, so d pf is the integral of
-dg / |grad g| over that boundary, weighted by the density. The path u cos t + z sin t is standard normal at every t,
and by Rice's formula it leaves the region at a rate of 1 / sqrt(2 pi) for each unit of that weighted area. So short
paths from samples of the region, bisected where they leave it, sample the integral. Subset simulation starts them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, host_or_jit, is_traced, pytree
from ...numerics.batching import map_in_batches
from ...numerics.draws import substream
from ...numerics.kernels import quick_kernel
from ...numerics.special import norm
from ...numerics.tally import add_pieces
from .estimate import failing_values
from .normal_draws import standard_normals
from .subset import Levels, default_samples_a_level, more_witnesses, run_subset

REPLICATES = 8
_HALVINGS = 12


@pytree
class _Side:
    """The limit states, or their negatives where survival is the rarer outcome."""

    g: LimitStates
    sign: Array

    @property
    def dimension(self) -> int:
        return self.g.dimension

    @property
    def batch(self) -> int:
        return self.g.batch

    def value(self, row: Array, u: Array) -> Array:
        return self.sign * self.g.value(row, u)


def float_leaves(g: LimitStates) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(g) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)]


def _with_float_leaves(g: LimitStates, floats: list[Array]) -> LimitStates:
    new = dict(zip(map(id, float_leaves(g)), floats, strict=True))
    return jax.tree.map(lambda leaf: new.get(id(leaf), leaf), g)


@quick_kernel
def _log_slopes(side: _Side, row: Array, u: Array, noise: Array, turn: Array) -> tuple[list[Array], Array]:
    """The gradient of log pf, and the share of the boundary at which g jumps or has no slope."""
    g, batch, samples = side.g, max(1, side.batch // 4), len(u)  # a gradient keeps what an evaluation can forget

    def along(t: Array) -> Array:
        return u * jnp.cos(t)[..., None] + noise * jnp.sin(t)[..., None]

    def is_outside(t: Array) -> Array:
        return failing_values(side, row, along(t)) > 0  # type: ignore[arg-type]

    leaves = is_outside(turn)
    count, (index,) = leaves.sum(), jnp.nonzero(leaves, size=samples // 4, fill_value=leaves.argmax())
    u, noise, is_taken = u[index], noise[index], jnp.arange(len(index)) < count

    def halve(k: Array, inside: Array) -> Array:
        middle = inside + turn / 2.0 ** (k + 1)
        return jnp.where(is_outside(middle), inside, middle)

    # Where branches of g differ in scale, the one that vanishes here may show on one side only.
    inside = jax.lax.fori_loop(0, _HALVINGS, halve, jnp.zeros(len(u)))
    ends = jnp.concatenate([along(inside), along(inside + turn / 2**_HALVINGS)])
    value, gradient = map_in_batches(lambda u: g.value_and_gradient(row, u), ends, batch)
    distance = jnp.nan_to_num(abs(value) / norm(gradient), nan=np.inf)
    nearer = distance.reshape(2, -1).argmin(axis=0) * len(u) + jnp.arange(len(u))
    is_smooth = is_taken & (distance[nearer] < 10 * turn / 2**_HALVINGS)
    area = np.sqrt(2 * np.pi) / turn * count / samples / jnp.maximum(is_taken.sum(), 1)
    # The rate is exact at t = 0 only, and this kernel takes out its linear drift along the paths.
    weights = jnp.where(is_smooth, area * (4 - 6 * inside / turn) / norm(gradient[nearer]), 0.0)
    u = ends[jnp.where(is_smooth, nearer, nearer[is_smooth.argmax()])]

    def weighted_sum(floats: list[Array]) -> Array:
        moved = _with_float_leaves(g, floats)
        return -weights @ map_in_batches(jax.checkpoint(lambda u: moved.value(row, u)), u, batch)

    return jax.grad(weighted_sum)(float_leaves(g)), 1 - is_smooth.sum() / jnp.maximum(is_taken.sum(), 1)


def _stacked(function: Callable[[Array], Any], count: int, traced: bool) -> Any:
    if traced:
        return jax.lax.map(function, np.arange(count))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, np.arange(count)))


@host_or_jit
def pf_gradients(g: LimitStates, key: Array, pf: Array, cov: Array, wanted: Array) -> tuple[list[Array], Array]:
    """For each float leaf of g, the gradient of pf, of shape (rows, REPLICATES, ...); and which rows' are sound.

    The finer `cov` is, the more runs there are and the shorter are the paths, so the estimate is consistent.
    """
    xp, traced, size = backend(g, key, pf, cov), is_traced(g, key, pf, cov), default_samples_a_level(g)

    def of_row(row: Array) -> tuple[list[Array], Array]:
        own_pf, own_cov, is_wanted = (xp.asarray(field)[row] for field in (pf, cov, wanted))
        side, rare = _Side(g, xp.where(own_pf > 0.5, -1.0, 1.0)), xp.minimum(own_pf, 1 - own_pf)
        error = xp.where(rare > 0, own_cov * own_pf / rare, np.inf)
        effort = xp.clip((0.005 / error) ** 2, 2, 256)
        runs = xp.ceil(effort * min(20_000 / size, 4)).astype(np.int64) * is_wanted
        floor = xp.where(rare > 0, xp.maximum(1e-3 * rare, 1e-100), 1e-12)

        def one_run(key: Array) -> tuple[list[Array], Array]:
            run = run_subset(side, row, key, floor, Levels(size // 10))  # type: ignore[arg-type]
            u = more_witnesses(side, row, substream(key, 0xFFFF), run)  # type: ignore[arg-type]
            turn = 0.3 * run.last.spread * effort**-0.2  # a longer path could leave and come back unseen
            slopes, unsloped = _log_slopes(side, row, u, standard_normals(substream(key, 0xFFFE), *u.shape), turn)
            slopes = [xp.where(run.pf > 0, run.pf * slope, 0.0) for slope in slopes]
            return slopes, xp.stack([run.pf, run.log_variance, run.pf * unsloped])

        def replicate(number: Array) -> Any:
            own_key = substream(substream(key, row), number)
            none = ([np.zeros(np.shape(leaf)) for leaf in float_leaves(g)], np.zeros(3))
            add = lambda *sums: jax.tree.map(lambda a, b: a + b, *sums)  # noqa: E731
            return add_pieces(
                lambda k: one_run(substream(own_key, k)),
                add,
                lambda *_: runs,
                none,
                workers=g.workers,
                work=(g, key),
                traced=traced,
            )[0]

        sums, tallies = _stacked(replicate, REPLICATES, traced)
        reached, log_variance, unsloped = tallies.mean(axis=0) / xp.maximum(runs, 1)
        # Chains that disagree with the sampler about pf have not seen the same region.
        noise = xp.sqrt(error**2 + xp.expm1(log_variance) / (REPLICATES * xp.maximum(runs, 1)))
        agrees = (rare == 0) | (abs(xp.log(reached / rare)) < 0.05 + 5 * noise)
        is_sound = agrees & (unsloped <= 0.01 * reached)
        scale = xp.where(rare > 0, rare / xp.maximum(tallies[:, 0], 1e-300), 1 / xp.maximum(runs, 1))
        return [xp.where(is_sound, (total.T * scale).T, 0.0) for total in sums], is_sound

    return _stacked(of_row, g.rows.size, traced)


def change_along(slopes: list[Array], g: LimitStates, leading: int) -> Array:
    """A linear function of g's numbers that has these slopes, whose first `leading` axes are kept."""
    pairs = zip(slopes, float_leaves(g), strict=True)
    return sum(jnp.tensordot(slope, leaf, np.ndim(slope) - leading) for slope, leaf in pairs)

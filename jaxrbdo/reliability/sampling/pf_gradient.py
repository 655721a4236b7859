"""The gradient of a sampled probability, in everything that the limit states hold.

In standard normal space a parameter can only move the boundary of the failure region, so d pf is the integral of
-dg / |grad g| over that boundary, weighted by the density. The path u cos t + z sin t is standard normal at every t,
and by Rice's formula it leaves the region at a rate of 1 / sqrt(2 pi) for each unit of that weighted area. So short
paths from samples of the region, bisected where they leave it, sample the integral. Subset simulation starts them.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.cost import Cost
from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, host_or_jit, is_traced, pytree
from ...numerics.batching import map_in_batches
from ...numerics.draws import substream
from ...numerics.kernels import quick_kernel
from ...numerics.special import norm
from ...numerics.tally import add_pieces
from .estimate import failing_values
from .normal_draws import standard_normals
from .subset import Levels, default_samples_a_level, more_failure_samples, run_subset

GRADIENT_REPLICATES = 8  # independent estimates of each gradient, whose scatter gives its error
_HALVINGS = 12  # of a path, in the bisection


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

    @property
    def work(self) -> int:
        return self.g.work

    @property
    def cost(self) -> Cost:
        return self.g.cost

    def value(self, row: Array, u: Array) -> Array:
        return self.sign * self.g.value(row, u)


def float_leaves(g: LimitStates) -> list[Array]:
    """The numbers in the limit states that pf can be differentiated in."""
    return [leaf for leaf in jax.tree.leaves(g) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)]


def with_float_leaves(g: LimitStates, floats: list[Array]) -> LimitStates:
    new = dict(zip(map(id, float_leaves(g)), floats, strict=True))
    return jax.tree.map(lambda leaf: new.get(id(leaf), leaf), g)


class _Crossings(NamedTuple):
    """Samples of the failure boundary."""

    u: Array
    weights: Array  # the weighted area that each stands for, over pf and over |grad g|
    nonsmooth_share: Array  # of the boundary, at which g jumps or has no slope


def _gradient_batch(g: LimitStates) -> int:
    return max(1, g.batch // 4)  # a gradient keeps what an evaluation can forget


def _crossings(side: _Side, row: Array, u: Array, z: Array, angle: Array) -> _Crossings:
    """Where the paths u cos t + z sin t, from the failure samples u, leave the region before t = `angle`."""
    g = side.g
    samples = len(u)

    def along(u: Array, z: Array, t: Array) -> Array:
        return u * jnp.cos(t)[..., None] + z * jnp.sin(t)[..., None]

    def is_outside(points: Array) -> Array:
        return failing_values(side, row, points) > 0  # type: ignore[arg-type]

    # Shapes are fixed in a kernel, so the paths that leave are padded or cut to a quarter of all.
    leaves = is_outside(along(u, z, angle))
    leaving = leaves.sum()
    paths = samples // 4
    (index,) = jnp.nonzero(leaves, size=paths, fill_value=leaves.argmax())
    u = u[index]
    z = z[index]
    is_taken = jnp.arange(paths) < leaving
    taken = jnp.maximum(is_taken.sum(), 1)

    def halve(k: Array, inside: Array) -> Array:
        middle = inside + angle / 2.0 ** (k + 1)
        return jnp.where(is_outside(along(u, z, middle)), inside, middle)

    inside = jax.lax.fori_loop(0, _HALVINGS, halve, jnp.zeros(paths))

    # Where branches of g differ in scale, the one that vanishes here may show at one end of the bracket only.
    ends = jnp.concatenate([along(u, z, inside), along(u, z, inside + angle / 2**_HALVINGS)])
    value, gradient = map_in_batches(lambda u: g.value_and_gradient(row, u), ends, _gradient_batch(g))
    distance = jnp.nan_to_num(abs(value) / norm(gradient), nan=np.inf)
    nearer = distance.reshape(2, -1).argmin(axis=0) * paths + jnp.arange(paths)
    is_smooth = is_taken & (distance[nearer] < 10 * angle / 2**_HALVINGS)

    area = np.sqrt(2 * np.pi) / angle * leaving / samples / taken
    drift_correction = 4 - 6 * inside / angle  # Rice's rate is exact at t = 0 only; this removes its linear drift
    return _Crossings(
        u=ends[jnp.where(is_smooth, nearer, nearer[is_smooth.argmax()])],
        weights=jnp.where(is_smooth, area * drift_correction / norm(gradient[nearer]), 0.0),
        nonsmooth_share=1 - is_smooth.sum() / taken,
    )


@quick_kernel
def _log_pf_gradient(side: _Side, row: Array, u: Array, z: Array, angle: Array) -> tuple[list[Array], Array]:
    """The gradient of log pf, and the share of the boundary at which g jumps or has no slope."""
    g = side.g
    crossings = _crossings(side, row, u, z, angle)

    def boundary_integral(floats: list[Array]) -> Array:
        moved = with_float_leaves(g, floats)
        values = map_in_batches(jax.checkpoint(lambda u: moved.value(row, u)), crossings.u, _gradient_batch(g))
        return -crossings.weights @ values

    return jax.grad(boundary_integral)(float_leaves(g)), crossings.nonsmooth_share


class _RunSums(NamedTuple):
    """Sums over subset simulations."""

    gradients: list[Array]
    checks: Array  # of pf, its log variance, and pf times the nonsmooth share

    def plus(self, other: "_RunSums") -> "_RunSums":
        return jax.tree.map(operator.add, self, other)


def _one_run(side: _Side, row: Array, key: Array, floor: Array, effort: Array) -> _RunSums:
    """The gradient from the failure samples of one subset simulation."""
    xp = backend(side, row, key, floor, effort)
    levels = Levels(default_samples_a_level(side.g) // 10)
    run = run_subset(side, row, key, floor, levels)  # type: ignore[arg-type]
    u = more_failure_samples(side, row, substream(key, 0xFFFF), run)  # type: ignore[arg-type]
    z = standard_normals(substream(key, 0xFFFE), *u.shape)
    angle = 0.3 * run.last.step_size * effort**-0.2  # a longer path could leave and come back unseen
    of_log_pf, nonsmooth_share = _log_pf_gradient(side, row, u, z, angle)
    return _RunSums(
        gradients=[xp.where(run.pf > 0, run.pf * gradient, 0.0) for gradient in of_log_pf],
        checks=xp.stack([run.pf, run.log_variance, run.pf * nonsmooth_share]),
    )


def stacked(function: Callable[[Array], Any], count: int, traced: bool) -> Any:
    """`function` of 0, 1, ... up to `count`, stacked along a new first axis."""
    if traced:
        return jax.lax.map(function, np.arange(count))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, np.arange(count)))


def _of_row(
    g: LimitStates, row: Array, key: Array, pf: Array, cov: Array, is_wanted: Array
) -> tuple[list[Array], Array]:
    """One row's replicates of the gradient, and whether they are sound."""
    traced = is_traced(g, row, key, pf, cov)
    xp = backend(g, row, key, pf, cov)
    side = _Side(g, xp.where(pf > 0.5, -1.0, 1.0))
    rare = xp.minimum(pf, 1 - pf)  # the probability of that side
    rare_cov = xp.where(rare > 0, cov * pf / rare, np.inf)
    effort = xp.clip((0.005 / rare_cov) ** 2, 2, 256)
    runs = xp.ceil(effort * min(20_000 / default_samples_a_level(g), 4)).astype(np.int64)
    runs = xp.where(is_wanted, runs, np.int64(0))[()]
    floor = xp.where(rare > 0, xp.maximum(1e-3 * rare, 1e-100), 1e-12)

    def replicate(number: Array) -> _RunSums:
        own_key = substream(substream(key, row), number)

        def run(k: Array) -> _RunSums:
            return _one_run(side, row, substream(own_key, k), floor, effort)

        none = _RunSums([np.zeros(np.shape(leaf)) for leaf in float_leaves(g)], np.zeros(3))
        sums, _ = add_pieces(run, _RunSums.plus, lambda *_: runs, none, workers=g.workers, work=(g, key), traced=traced)
        return sums

    sums = stacked(replicate, GRADIENT_REPLICATES, traced)
    runs_made = xp.maximum(runs, 1)
    chains_pf, log_variance, nonsmooth = sums.checks.mean(axis=0) / runs_made
    # Chains that disagree with the sampler about pf have not seen the same region.
    error = xp.sqrt(rare_cov**2 + xp.expm1(log_variance) / (GRADIENT_REPLICATES * runs_made))
    agrees = (rare == 0) | (abs(xp.log(chains_pf / rare)) < 0.05 + 5 * error)
    # Only a weight moves a jump in a variable, and the derivative in a weight is NaN of itself.
    only_variables_jump = bool(g.joint.marginals.have_jumps.any()) and not g.has_steps
    is_sound = agrees & ((nonsmooth <= 0.01 * chains_pf) | only_variables_jump)
    # The sampler's pf is the more precise, so it takes the place of each replicate's own.
    scale = xp.where(rare > 0, rare / xp.maximum(sums.checks[:, 0], 1e-300), 1 / runs_made)
    return [xp.where(is_sound, (total.T * scale).T, 0.0) for total in sums.gradients], is_sound


@host_or_jit
def pf_gradients(g: LimitStates, key: Array, pf: Array, cov: Array, wanted: Array) -> tuple[list[Array], Array]:
    """For each float leaf of g, the gradient of pf, of shape (rows, replicates, ...); and which rows' are sound.

    The finer `cov` is, the more runs there are and the shorter are the paths, so the estimate is consistent.
    """
    xp = backend(g, key, pf, cov)

    def of_row(row: Array) -> tuple[list[Array], Array]:
        return _of_row(g, row, key, xp.asarray(pf)[row], xp.asarray(cov)[row], xp.asarray(wanted)[row])

    return stacked(of_row, g.rows.size, is_traced(g, key, pf, cov))


def change_along(gradients: list[Array], g: LimitStates, leading: int) -> Array:
    """A linear function of g's numbers that has these gradients, whose first `leading` axes are kept."""
    pairs = zip(gradients, float_leaves(g), strict=True)
    return sum(jnp.tensordot(gradient, leaf, np.ndim(gradient) - leading) for gradient, leaf in pairs)

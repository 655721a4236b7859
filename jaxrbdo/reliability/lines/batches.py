"""Batches of lines: where scrambled Sobol points place them, and the kernel that follows them and adds them up."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, pytree
from ...numerics.kernels import computed_once, quick_kernel
from ...numerics.special import dot
from ...numerics.stratified import REPLICATES, SobolSets
from ..sampling.estimate import failing_values
from .cones import Cones
from .crossings import Crossings, find_crossings, window
from .curvature import AXES

_WIDENING = 1.5  # of the variance across the lines, summed over the dimensions
_EDGE = 1 - 2.0**-24  # the last float32 below one
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_BEYOND_REACH = 18.0  # added to the squared reach, it leaves a coordinate too improbable to matter


def batch_size() -> int:
    """The lines that are followed together. Line i of a batch belongs to replicate i % REPLICATES."""
    return 128 if jax.default_backend() == "cpu" else 4096


def sobol_sets(g: LimitStates, key: Array) -> SobolSets:
    """A point's coordinates are for the principal axes, the grid, the random point, and then every variable."""
    return SobolSets.of(key, AXES + 2 + g.dimension)


@pytree
class Lines:
    """The lines z + t e of one batch."""

    z: Array
    e: Array
    cone: Array
    weight: Array  # the density of z, over that from which it is drawn
    crossings: Crossings

    def at(self, t: Array) -> Array:
        return self.z + t[..., None] * self.e


class _Placed(NamedTuple):
    """Where the lines of a batch lie."""

    cone: Array
    z: Array
    grid_offset: Array
    random_share: Array  # of the window, at which the random point lies
    given_t: Array  # of that point instead, unless it is NaN


def _widening(g: LimitStates) -> float:
    """A factor on every variance, so that more lines meet a part of the boundary that the MPP does not show."""
    return 1 + _WIDENING / max(g.dimension - 1, 1)


def _by_sobol(g: LimitStates, cones: Cones, sobol: SobolSets, cone: Array, batch: Array) -> _Placed:
    """The lines of batch number `batch` in a cone."""
    size = batch_size()
    uniforms = computed_once(lambda: sobol.uniforms(cone, batch * size, size))
    normals = math.sqrt(2 * _widening(g)) * jax.lax.erf_inv((2 * uniforms - 1).clip(-_EDGE, _EDGE).astype(np.float32))
    normals = normals.astype(float)
    on_axes = normals[:, :AXES] * jnp.sqrt(cones.variances[cone])
    others = normals[:, AXES + 2 :]
    taken = jnp.concatenate([cones.directions[cone, None], cones.axes[cone]])
    z = others - others @ taken.T @ taken + on_axes @ cones.axes[cone]
    return _Placed(jnp.full(size, cone), z, uniforms[:, AXES], uniforms[:, AXES + 1], jnp.full(size, np.nan))


def _through(cones: Cones, u: Array) -> _Placed:
    """The lines through these points, each in the direction of its own cone."""
    cone = cones.cone_of(u)
    t = dot(u, cones.directions[cone])
    offset = (np.arange(len(u)) * _GOLDEN_RATIO) % 1
    return _Placed(cone, u - t[:, None] * cones.directions[cone], offset, offset, t)


def _weight(g: LimitStates, cones: Cones, cone: Array, z: Array) -> Array:
    """The standard normal density of z, over that from which `_by_sobol` draws it."""
    widening = _widening(g)
    variances = cones.variances[cone]
    squares = dot(z, z) + dot(dot(cones.axes[cone], z[:, None]) ** 2, 1 / variances - 1)
    volume = widening ** ((g.dimension - 1) / 2) * jnp.sqrt(variances.prod(axis=1))
    return volume * jnp.exp((squares / widening - dot(z, z)) / 2)


def _follow(g: LimitStates, row: Array, cones: Cones, placed: _Placed) -> Lines:
    z = placed.z
    e = cones.directions[placed.cone]
    entry = cones.entry(placed.cone, z)
    first, length = window(entry, cones.reach)
    random_t = jnp.where(jnp.isnan(placed.given_t), first + length * placed.random_share, placed.given_t)

    def along(t: Array) -> Array:
        u = z + t[:, None] * e
        if g.may_not_return:  # a loop or a solver, from a point far out in the tails
            limit = jnp.sqrt(cones.reach**2 + _BEYOND_REACH)
            u = u.clip(-limit, limit)
        return failing_values(g, row, u)

    crossings = find_crossings(along, entry, cones.reach, placed.grid_offset, random_t)
    return Lines(z, e, placed.cone, _weight(g, cones, placed.cone, z), crossings)


def follow_batch(g: LimitStates, row: Array, cones: Cones, sobol: SobolSets, cone: Array, batch: Array) -> Lines:
    """Inside a kernel: the lines of batch number `batch` in a cone."""
    return _follow(g, row, cones, _by_sobol(g, cones, sobol, cone, batch))


def cone_and_batch(index: Array, done: Array, wanted: Array) -> tuple[Array, Array]:
    """The `index`-th of the batches that bring each cone's count from `done` to `wanted`."""
    xp = backend(index, done, wanted)
    ends = xp.cumsum(wanted - done)
    cone = (index >= ends).sum()
    return cone, xp.asarray(wanted)[cone] - (ends[cone] - index)


def by_replicate(of_lines: Array) -> Array:
    """Sums over the lines of each replicate, which run along the first axis."""
    return of_lines.reshape(-1, REPLICATES, *of_lines.shape[1:]).sum(axis=0)


@pytree
class Sums:
    """Sums over the lines so far, by cone."""

    batches: Array
    totals: Array  # of the terms in `plus`, shape (cones, replicates, terms)
    nan_point: Array  # on the line that had the most probability of NaN
    most_nan: Array
    evaluations: Array

    @classmethod
    def none(cls, cones: Cones) -> "Sums":
        places, dimension = cones.directions.shape
        zeros = np.zeros((places, REPLICATES, 5))
        return cls(np.zeros(places, np.int64), zeros, np.zeros(dimension), np.float64(0), np.int64(0))

    def plus(self, cone: Array, lines: Lines) -> "Sums":
        crossings = lines.crossings
        is_own = np.arange(len(self.batches)) == cone
        nan = lines.weight * crossings.nan_probability
        probability = lines.weight * crossings.probability
        terms = jnp.stack([lines.weight, probability, lines.weight**2, lines.weight * probability, nan], axis=1)
        return Sums(
            batches=self.batches + is_own,
            totals=self.totals + is_own[:, None, None] * by_replicate(terms),
            nan_point=jnp.where(nan.max() > self.most_nan, lines.at(crossings.nan_t)[nan.argmax()], self.nan_point),
            most_nan=jnp.maximum(nan.max(), self.most_nan),
            evaluations=self.evaluations + crossings.evaluations,
        )


@quick_kernel
def _add_batches(
    g: LimitStates, row: Array, cones: Cones, sobol: SobolSets, sums: Sums, wanted: Array, through: Array
) -> tuple[Sums, Lines]:
    """The sums with more batches, and the last of them. One kernel serves the three functions below.

    The lines go `through` those points, or are placed by Sobol points if that is NaN.
    """
    done = sums.batches

    def add(index: Array, state: tuple[Sums, Lines]) -> tuple[Sums, Lines]:
        cone, batch = cone_and_batch(index, done, wanted)
        by_sobol = functools.partial(_by_sobol, g, cones, sobol, cone, batch)
        placed = jax.lax.cond(jnp.isnan(through[0, 0]), by_sobol, functools.partial(_through, cones, through))
        lines = _follow(g, row, cones, placed)
        return state[0].plus(cone, lines), lines

    return jax.lax.fori_loop(0, (wanted - done).sum(), add, (sums, _no_lines(g)))


def _no_lines(g: LimitStates) -> Lines:
    size = batch_size()
    points = np.zeros((size, g.dimension))
    return Lines(points, points, np.zeros(size, np.int64), np.zeros(size), Crossings.none(size))


def _sobol_lines(g: LimitStates) -> Array:
    return np.full((batch_size(), g.dimension), np.nan)


def add_batches(g: LimitStates, row: Array, cones: Cones, sobol: SobolSets, sums: Sums, wanted: Array) -> Sums:
    """The sums, with as many batches in each cone as are `wanted`."""
    return _add_batches(g, row, cones, sobol, sums, wanted, _sobol_lines(g))[0]


def one_batch(g: LimitStates, row: Array, cones: Cones, sobol: SobolSets, cone: int, batch: int) -> Lines:
    """Out of a trace: the lines of one batch."""
    before = Sums.none(cones)
    before.batches[cone] = batch
    wanted = before.batches + (np.arange(len(before.batches)) == cone)
    return _add_batches(g, row, cones, sobol, before, wanted, _sobol_lines(g))[1]


def lines_through(g: LimitStates, row: Array, cones: Cones, sobol: SobolSets, u: Array) -> Lines:
    """The lines through a batch of points, each of which is the random point of its own line."""
    none = Sums.none(cones)
    just_one = (np.arange(len(none.batches)) == 0).astype(np.int64)
    return _add_batches(g, row, cones, sobol, none, just_one, u)[1]

"""Batches of lines: where scrambled Sobol points place them, and the kernel that follows them and adds them up."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, pytree
from ...numerics.kernels import quick_kernel
from ...numerics.special import dot
from ...numerics.stratified import REPLICATES, SobolSets
from ..sampling.estimate import failing_values
from .cones import Cones
from .crossings import Crossings, find_crossings, window

_WIDENING = 1.5  # of the variance across the lines, summed over the dimensions
_BEYOND_REACH = 18.0  # added to the squared reach, it leaves a coordinate too improbable to matter


def batch_size() -> int:
    """The lines that are followed together. Line i of a batch belongs to replicate i % REPLICATES."""
    return 128 if jax.default_backend() == "cpu" else 4096


def sobol_sets(g: LimitStates, key: Array) -> SobolSets:
    """A point has a coordinate for each dimension across its line, one for the random point, and one for the grid."""
    return SobolSets.of(key, g.dimension + 1)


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


def _variance_across(g: LimitStates) -> float:
    """Lines are drawn a little wide, so that more meet a boundary that curves towards the origin."""
    return 1 + _WIDENING / max(g.dimension - 1, 1)


def _across(e: Array, w: Array) -> Array:
    """Points w of one dimension less, as points across e, by the reflection that turns the last axis along e."""
    mirror = e.at[-1].add(jnp.where(e[-1] > -0.5, 1.0, -1.0))
    w = jnp.pad(w, ((0, 0), (0, 1)))
    return w - 2 / dot(mirror, mirror) * dot(w, mirror)[:, None] * mirror


def follow_batch(
    g: LimitStates, row: Array, cones: Cones, sobol: SobolSets, cone: Array, batch: Array, through: Array = None
) -> Lines:
    """Inside a kernel: the lines of batch number `batch` in a cone.

    Unless `through` is None or NaN, they go through those points instead, each in the direction of its own cone.
    """
    size = batch_size()
    variance = _variance_across(g)
    uniforms = sobol.uniforms(cone, batch * size, size)
    z = _across(cones.directions[cone], math.sqrt(2 * variance) * jax.lax.erf_inv(2 * uniforms[:, :-2] - 1))
    cone = jnp.full(size, cone)
    if through is not None:
        is_given = ~jnp.isnan(through[0, 0])
        cone = jnp.where(is_given, cones.cone_of(through), cone)
        given_t = dot(through, cones.directions[cone])
        z = jnp.where(is_given, through - given_t[:, None] * cones.directions[cone], z)

    e = cones.directions[cone]
    entry = cones.entry(cone, z)
    first, length = window(entry, cones.reach)
    random_t = first + length * uniforms[:, -2]
    if through is not None:
        random_t = jnp.where(is_given, given_t, random_t)

    def along(t: Array) -> Array:
        u = z + t[:, None] * e
        if g.may_not_return:  # a loop or a solver, from a point far out in the tails
            limit = jnp.sqrt(cones.reach**2 + _BEYOND_REACH)
            u = u.clip(-limit, limit)
        return failing_values(g, row, u)

    weight = variance ** ((g.dimension - 1) / 2) * jnp.exp(dot(z, z) * (1 / variance - 1) / 2)
    return Lines(z, e, cone, weight, find_crossings(along, entry, cones.reach, uniforms[:, -1], random_t))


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
    """Weighted sums over the lines so far. The first axis is the cone, and the second the replicate."""

    batches: Array
    weight: Array
    probability: Array
    nan_probability: Array
    nan_point: Array  # on the line that had the most of it
    most_nan: Array
    evaluations: Array

    @classmethod
    def none(cls, cones: Cones) -> "Sums":
        places, dimension = cones.directions.shape
        zeros = np.zeros((places, REPLICATES))
        return cls(np.zeros(places, np.int64), zeros, zeros, zeros, np.zeros(dimension), np.float64(0), np.int64(0))

    def plus(self, cone: Array, lines: Lines) -> "Sums":
        crossings = lines.crossings
        is_own = np.arange(len(self.batches)) == cone
        nan = lines.weight * crossings.nan_probability
        return Sums(
            batches=self.batches + is_own,
            weight=self.weight + is_own[:, None] * by_replicate(lines.weight),
            probability=self.probability + is_own[:, None] * by_replicate(lines.weight * crossings.probability),
            nan_probability=self.nan_probability + is_own[:, None] * by_replicate(nan),
            nan_point=jnp.where(nan.max() > self.most_nan, lines.at(crossings.nan_t)[nan.argmax()], self.nan_point),
            most_nan=jnp.maximum(nan.max(), self.most_nan),
            evaluations=self.evaluations + crossings.evaluations,
        )


@quick_kernel
def _add_batches(
    g: LimitStates, row: Array, cones: Cones, sobol: SobolSets, sums: Sums, wanted: Array, through: Array
) -> tuple[Sums, Lines]:
    """The sums with more batches, and the last of them. One kernel serves the three functions below."""
    done = sums.batches

    def add(index: Array, state: tuple[Sums, Lines]) -> tuple[Sums, Lines]:
        cone, batch = cone_and_batch(index, done, wanted)
        lines = follow_batch(g, row, cones, sobol, cone, batch, through)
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

"""Crude Monte Carlo: the tuned loop that counts failures.

Sample i is a function of the key and i alone, so counts do not depend on the chunk size or the cores. The draws
are independent unless a `plan` stratifies them.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics import draws
from ...numerics.backend import Array, backend, is_traced, pytree, repeat_while, take, to_host
from ...numerics.cores import has_accelerator, is_sharded, on_every_core, over_devices, over_processes, terms_of
from ...numerics.kernels import computed_once, sampling_kernel
from ...numerics.progress import progress
from ...numerics.special import Z95
from ...numerics.stratified import FIRST_LOOK, REPLICATES, Stratified
from ...status import Code
from .accelerator import evaluations_a_call
from .estimate import Estimate, nan_example

_NO_CHUNK = np.iinfo(np.int64).max
_NAN_BIT = 32  # a tally holds the failures in its low bits and the NaNs from here up
_NAN_MARK = 1 << _NAN_BIT
_POISSON_LOWER_BOUNDS = (0.0, 0.0513, 0.3554, 0.8177)  # one-sided 95%, on the mean, for 0 to 3 events


@pytree
class Counts:
    """What the samples so far have shown."""

    samples: Array
    failures: Array  # by row; under a plan, by row and replicate
    nans: Array
    nan_chunk: Array  # no earlier one holds a NaN

    @classmethod
    def none(cls, rows: int, plan: Stratified | None = None) -> "Counts":
        zeros = np.zeros(rows, np.int64)
        failures = zeros if plan is None else np.zeros((rows, REPLICATES), np.int64)
        return cls(np.int64(0), failures, zeros, zeros + _NO_CHUNK)

    def __add__(self, other: "Counts") -> "Counts":
        first = backend(self, other).minimum(self.nan_chunk, other.nan_chunk)
        return Counts(self.samples + other.samples, self.failures + other.failures, self.nans + other.nans, first)


def chunk_size(g: LimitStates, plan: Stratified | None = None) -> int:
    """The samples that are evaluated together: a power of two, so that no chunk straddles a multiple of 2^32.

    A CPU wants it to fit its cache. An accelerator wants as many as fit a small share of its memory.
    """
    if g.cost.is_external:
        most = 256
    elif not has_accelerator():
        most = min(2048, max(64, 2**18 // g.width), g.batch)
    else:
        memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**32)
        most = g.batch * max(1, memory // 2**31)  # an array of a batch is 32 MB
    if plan is not None:
        most = min(max(most, REPLICATES), FIRST_LOOK)
    return 1 << (min(most, 2**22).bit_length() - 1)


def _normals(g: LimitStates, key: Array, plan: Stratified | None, chunk: Array) -> Array:
    """The samples of u in the chunk of this number, as columns."""
    size = chunk_size(g, plan)
    if plan is None:
        return draws.stored_normals(key, chunk * size, size, g.dimension).astype(float)
    return computed_once(lambda: plan.normals(key, chunk * size, size, g.dimension))


def _responses(g: LimitStates, u: Array) -> list[Array]:
    """The limit states at the columns of u: an array of shape (rows, samples) for each name."""
    joint = jax.tree.map(lambda x: x.astype(g.dtype) if x.dtype == float else x, g.joint)
    with jax.default_matmul_precision("highest"):  # a GPU would round the factors of a float32 product to 11 bits
        x = joint.of_columns(u.astype(g.dtype))
    named = jax.vmap(g.named, in_axes=1, out_axes=-1)(x)
    return [named[name].reshape(-1, u.shape[1]) for name in g.rows.order]


def _count_span(shared: tuple[LimitStates, Array, Stratified | None], span: tuple[Array, Array]) -> Counts:
    """The counts among the samples from `span[0]` up to `span[1]`."""
    g, key, plan = shared
    first, stop = span
    size = chunk_size(g, plan)
    first_chunk = first // size

    def add_chunk(chunk: Array, tallies: list[Array]) -> list[Array]:
        """The tallies with this chunk added, lane by lane: a sum across lanes would be slower."""
        index = chunk * size + jnp.arange(size)
        in_span = computed_once(lambda: ((index >= first) & (index < stop)).astype(int))  # 1 or 0
        responses = _responses(g, g.only(in_span == 1, _normals(g, key, plan, chunk)))
        marks = (jnp.where(v > 0, 0, jnp.where(v <= 0, in_span, in_span * (_NAN_MARK + 1))) for v in responses)
        return [tally + mark for tally, mark in zip(tallies, marks, strict=True)]

    zeros = [jnp.zeros((math.prod(shape), size), int) for shape in g.rows.shapes]
    tallies = jax.lax.fori_loop(first_chunk, -(-stop // size), add_chunk, zeros)
    by_lane = jnp.concatenate(tallies).reshape(g.rows.size, -1, 1 if plan is None else REPLICATES)
    # Both in one sum, since each sum is several small programs to compile.
    failures, nans = jnp.stack([by_lane & (_NAN_MARK - 1), by_lane >> _NAN_BIT]).sum(axis=2)
    nans = nans.sum(axis=1)
    nan_chunk = jnp.where(nans > 0, first_chunk, _NO_CHUNK)
    return Counts(stop - first, failures[:, 0] if plan is None else failures, nans, nan_chunk)


_count = sampling_kernel(_count_span)


@sampling_kernel
def _count_on_devices(shared: Any, spans: tuple[Array, Array]) -> Counts:
    return over_devices(_count_span, shared, spans)


class _NanSearch(NamedTuple):
    chunk: Array  # the next to draw again
    is_sought: Array  # whether each row still lacks its example
    points: Array


@sampling_kernel
def _nan_points(g: LimitStates, key: Array, counts: Counts, plan: Stratified | None) -> Array:
    """For each row that met a NaN, the first u that gave one. Counting keeps no samples, so they are drawn again."""
    size = chunk_size(g, plan)
    last_chunk = (counts.samples - 1) // size

    def look(state: _NanSearch) -> _NanSearch:
        first = state.chunk * size
        u = g.only(first + jnp.arange(size) < counts.samples, _normals(g, key, plan, state.chunk))
        is_nan = jnp.isnan(jnp.concatenate(_responses(g, u)))
        points = jnp.where(state.is_sought[:, None], nan_example(u.T, is_nan.T), state.points)
        is_sought = state.is_sought & ~is_nan.any(axis=1)
        next_chunk = jnp.maximum(state.chunk + 1, jnp.where(is_sought, counts.nan_chunk, _NO_CHUNK).min())
        return _NanSearch(next_chunk, is_sought, points)

    start = _NanSearch(counts.nan_chunk.min(), counts.nans > 0, jnp.zeros((g.rows.size, g.dimension)))
    return jax.lax.while_loop(lambda state: state.chunk <= last_chunk, look, start).points


def _cuts(first: Array, stop: Array, parts: int) -> np.ndarray:
    """The ends of nearly equal parts of a span."""
    return np.array([int(first) + (int(stop) - int(first)) * part // parts for part in range(parts + 1)])


def _count_here(g: LimitStates, key: Array, plan: Stratified | None, first: Array, stop: Array) -> Counts:
    """The counts of a span, shared among this process's devices, or its cores if it has one device."""
    if is_sharded(g.workers):
        cuts = _cuts(first, stop, jax.local_device_count())
        stacked = _count_on_devices(to_host((g, key, plan)), (cuts[:-1], cuts[1:]))
        parts = [take(stacked, device) for device in range(len(cuts) - 1)]
    else:
        cuts = _cuts(first, stop, max(1, min(g.workers, (stop - first) // (8 * chunk_size(g, plan)))))
        parts = on_every_core(functools.partial(_count, (g, key, plan)), list(itertools.pairwise(cuts)), g.workers)
    return sum(parts[1:], parts[0])


def count_failures(
    g: LimitStates, key: Array, wanted: Callable[[Counts], Array], counts: Counts, plan: Stratified | None = None
) -> Counts:
    """Add samples to `counts` until there are as many as `wanted(counts)` asks for."""
    traced = is_traced(g, key, counts)
    processes = jax.process_count()
    size = chunk_size(g, plan)
    at_once = max(size, evaluations_a_call(g)) * (g.workers if processes == 1 else 8 * processes)
    terms = b"" if traced else terms_of(g, key, plan, wanted)

    def stretch(first: Array, stop: Array) -> list[Counts]:
        cuts = _cuts(first, stop, processes)
        return over_processes(lambda k: _count_here(g, key, plan, *cuts[k : k + 2]), (terms, cuts))

    def extend(counts: Counts) -> Counts:
        stop = wanted(counts)
        if traced:
            return counts + _count((g, key, plan), (counts.samples, stop))
        while counts.samples < stop and not (g.raise_on_nan and counts.nans.any()):
            end = (counts.samples + at_once) // size * size  # of a chunk, so that the next call does not draw it again
            counts = sum(stretch(counts.samples, min(stop, end)), counts)
            report(int(counts.samples), int(stop))
        return counts

    def goes_on(counts: Counts) -> Array:
        return (counts.samples < wanted(counts)) & ~(counts.nans.any() & g.raise_on_nan)

    with progress("Sampling") as report:
        return repeat_while(goes_on, extend, counts, traced=traced)


def samples_for(counts: Counts, cov: Array, most: Array, least: int = 2**14) -> Array:
    """For each row, how many samples to have by the next look, on the way to this CoV of pf."""
    xp = backend(counts, cov)
    n = counts.samples
    failures = xp.maximum(counts.failures, 0.5)
    needed = xp.maximum(n - counts.failures, 1) / (failures * cov**2)
    enough = (counts.failures > 0) & (needed <= n)
    # A tenth more than seems needed, so that stopping hardly depends on the luck of the last stretch.
    next_look = xp.minimum(xp.clip(1.1 * needed, least, xp.maximum(16.0 * n, least)), most)
    return xp.where(enough, n, xp.ceil(next_look).astype(np.int64))


def binomial_interval(failures: Array, samples: Array) -> tuple[Array, Array]:
    """Wilson's 95% interval, with Poisson bounds for up to three events (Brown, Cai and DasGupta 2001)."""
    xp = backend(failures, samples)

    def lower(k: Array) -> Array:
        half_width = Z95 * xp.sqrt(k * (1 - k / samples) + Z95**2 / 4)
        wilson = (k + Z95**2 / 2 - half_width) / (samples + Z95**2)
        poisson = xp.asarray(_POISSON_LOWER_BOUNDS)[xp.minimum(k, 3)] / samples
        return xp.where(k <= 3, poisson, wilson)

    return lower(failures), 1 - lower(samples - failures)


def crude_estimate(g: LimitStates, key: Array, counts: Counts, plan: Stratified | None = None) -> Estimate:
    """Every row's pf, as the fraction of the samples that failed."""
    xp = backend(counts)
    n = counts.samples
    pf = counts.failures / n
    cov = xp.where(pf > 0, xp.sqrt((1 - pf) / xp.maximum(counts.failures, 1)), np.inf)
    code = xp.where(pf > 0, Code.CONVERGED, Code.NO_FAILURES_SEEN)
    find_nans = is_traced(counts) or counts.nans.any()
    nan_point = _nan_points(g, key, counts, plan) if find_nans else np.zeros((g.rows.size, g.dimension))
    low, high = binomial_interval(counts.failures, n)
    return Estimate(pf, low, high, cov, code, counts.nans / n, nan_point, evaluations=n, gradient_evaluations=0 * n)

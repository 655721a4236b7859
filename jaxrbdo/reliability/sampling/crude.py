"""Crude Monte Carlo: the tuned loop that counts failures.

Sample i is a function of the key and i alone, so counts do not depend on the chunk size or the cores. The draws
are independent unless a `plan` stratifies them.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics import draws
from ...numerics.backend import Array, backend, is_traced, pytree, repeat_while, take, to_host
from ...numerics.cores import is_sharded, on_every_core, over_devices, over_processes, terms_of
from ...numerics.kernels import sampling_kernel
from ...numerics.progress import progress
from ...numerics.special import Z95
from ...numerics.stratified import FIRST_LOOK, REPLICATES, Stratified
from ...status import Code
from .estimate import Estimate

_WORK_PER_CALL = 2**32  # about a quarter of a second, so that Ctrl-C and the progress bar respond
_COSTLY = 5000  # operations, from which it pays to skip the model while the pipeline fills
_NONE = np.iinfo(np.int64).max


@pytree
class Counts:
    samples: Array
    failures: Array  # by row; under a plan, by row and replicate
    nans: Array
    nan_chunk: Array  # no earlier one holds a NaN

    @classmethod
    def none(cls, rows: int, plan: Stratified | None = None) -> "Counts":
        zeros = np.zeros(rows, np.int64)
        failures = zeros if plan is None else np.zeros((rows, REPLICATES), np.int64)
        return cls(np.int64(0), failures, zeros, zeros + _NONE)

    def __add__(self, other: "Counts") -> "Counts":
        first = backend(self, other).minimum(self.nan_chunk, other.nan_chunk)
        return Counts(self.samples + other.samples, self.failures + other.failures, self.nans + other.nans, first)


def chunk_size(g: LimitStates, plan: Stratified | None = None) -> int:
    """A power of two, so that no chunk straddles a multiple of 2^32.

    A CPU wants it to fit its cache. An accelerator wants as many as fit a small share of its memory.
    """
    if g.cost.is_external:
        most = 256
    elif jax.default_backend() == "cpu":
        most = min(2048, max(64, 2**18 // g.width), g.batch)
    else:
        memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**32)
        most = g.batch * max(1, memory // 2**31)  # an array of a batch is 32 MB
    if plan is not None:
        most = min(max(most, REPLICATES), FIRST_LOOK)
    return 1 << (min(most, 2**22).bit_length() - 1)


def _responses(g: LimitStates, u: Array) -> list[Array]:
    """For the columns of u: an array of shape (rows, samples) for each name."""
    joint = jax.tree.map(lambda x: x.astype(g.dtype) if x.dtype == float else x, g.joint)
    named = jax.vmap(g.named, in_axes=1, out_axes=-1)(joint.of_columns(u.astype(g.dtype)))
    return [named[name].reshape(-1, u.shape[1]) for name in g.rows.order]


def _count_span(shared: tuple[LimitStates, Array, Stratified | None], span: tuple[Array, Array]) -> Counts:
    """A pipeline: each turn makes words, turns the last turn's into normals, and evaluates the normals before those.

    XLA would otherwise run the generator again for each use of a variable. The first two turns only fill it.
    """
    (g, key, plan), (first, stop) = shared, span
    size, opening = chunk_size(g, plan), first // chunk_size(g, plan)

    def source(chunk: Array) -> Any:
        if plan is None:
            return draws.random_words(key, chunk * size, size, (g.dimension + 1) // 2)
        return plan.normals(key, chunk * size, size, g.dimension)

    def normals(drawn: Any) -> Any:
        return draws.box_muller(*drawn) if plan is None else drawn

    def marked(chunk: Array, drawn: Any, tallies: list[Array]) -> list[Array]:
        """Failures in the low bits and NaNs in the high, lane by lane: a sum across lanes would be slower."""
        index = chunk * size + jnp.arange(size)
        wanted = (index >= first) & (index < stop)
        u = g.only(wanted, draws.join_halves(drawn, g.dimension) if plan is None else drawn)
        marks = (jnp.where((v > 0) | ~wanted, 0, jnp.where(v <= 0, 1, 2**32 + 1)) for v in _responses(g, u))
        return [tally + mark for tally, mark in zip(tallies, marks, strict=True)]

    def turn(chunk: Array, carry: tuple[Any, Any, list[Array]]) -> tuple[Any, Any, list[Array]]:
        words, drawn, tallies = carry
        mark = functools.partial(marked, chunk, drawn, tallies)
        tallies = mark() if g.work < _COSTLY else jax.lax.cond(chunk >= opening, mark, lambda: carry[2])
        return source(chunk + 2), normals(words), tallies

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: (source(first), normals(source(first)))))
    zeros = [jnp.zeros((math.prod(shape), size), int) for shape in g.rows.shapes]
    tallies = jax.lax.fori_loop(opening - 2, -(-stop // size), turn, (*blank, zeros))[2]
    nans, failures = jnp.divmod(jnp.concatenate(tallies), 2**32)
    failures = failures.sum(axis=1) if plan is None else failures.reshape(len(nans), -1, REPLICATES).sum(axis=1)
    return Counts(stop - first, failures, nans.sum(axis=1), jnp.where(nans.any(axis=1), opening, _NONE))


_count = sampling_kernel(_count_span)


@sampling_kernel
def _count_on_devices(shared: Any, spans: tuple[Array, Array]) -> Counts:
    return over_devices(_count_span, shared, spans)


@sampling_kernel
def _nan_points(g: LimitStates, key: Array, counts: Counts, plan: Stratified | None) -> Array:
    size, normals = chunk_size(g, plan), draws.normals if plan is None else plan.normals

    def look(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        chunk, is_sought, points = state
        u = g.only(chunk * size + jnp.arange(size) < counts.samples, normals(key, chunk * size, size, g.dimension))
        is_nan = jnp.isnan(jnp.concatenate(_responses(g, u)))
        points = jnp.where(is_sought[:, None], u.T[is_nan.argmax(axis=1)], points)
        is_sought &= ~is_nan.any(axis=1)
        return jnp.maximum(chunk + 1, jnp.where(is_sought, counts.nan_chunk, _NONE).min()), is_sought, points

    start = counts.nan_chunk.min(), counts.nans > 0, jnp.zeros((g.rows.size, g.dimension))
    return jax.lax.while_loop(lambda state: state[0] <= (counts.samples - 1) // size, look, start)[2]


def _cuts(first: Array, stop: Array, parts: int) -> np.ndarray:
    return np.array([int(first) + (int(stop) - int(first)) * part // parts for part in range(parts + 1)])


def _count_here(g: LimitStates, key: Array, plan: Stratified | None, first: Array, stop: Array) -> Counts:
    """On this process's devices, or on its cores if it has one device."""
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
    traced, processes = is_traced(g, key, counts), jax.process_count()
    at_once = max(chunk_size(g, plan), _WORK_PER_CALL // g.work) * (g.workers if processes == 1 else 8 * processes)
    terms = b"" if traced else terms_of(g, key, plan, wanted)

    def stretch(first: Array, stop: Array) -> list[Counts]:
        cuts = _cuts(first, stop, processes)
        return over_processes(lambda k: _count_here(g, key, plan, *cuts[k : k + 2]), (terms, cuts))

    def extend(counts: Counts) -> Counts:
        stop = wanted(counts)
        if traced:
            return counts + _count((g, key, plan), (counts.samples, stop))
        while counts.samples < stop and not (g.raise_on_nan and counts.nans.any()):
            counts = sum(stretch(counts.samples, min(stop, counts.samples + at_once)), counts)
            report(int(counts.samples), int(stop))
        return counts

    def goes_on(counts: Counts) -> Array:
        return (counts.samples < wanted(counts)) & ~(counts.nans.any() & g.raise_on_nan)

    with progress("Sampling") as report:
        return repeat_while(goes_on, extend, counts, traced=traced)


def samples_for(counts: Counts, cov: Array, most: Array, least: int = 2**14) -> Array:
    """For each row, how many samples to have by the next look, on the way to this CoV of pf."""
    xp, n = backend(counts, cov), counts.samples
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
        poisson = xp.asarray([0.0, 0.0513, 0.3554, 0.8177])[xp.minimum(k, 3)] / samples
        return xp.where(k <= 3, poisson, wilson)

    return lower(failures), 1 - lower(samples - failures)


def crude_estimate(g: LimitStates, key: Array, counts: Counts, plan: Stratified | None = None) -> Estimate:
    xp, n = backend(counts), counts.samples
    pf = counts.failures / n
    cov = xp.where(pf > 0, xp.sqrt((1 - pf) / xp.maximum(counts.failures, 1)), np.inf)
    code = xp.where(pf > 0, Code.CONVERGED, Code.NO_FAILURES_SEEN)
    find_nans = is_traced(counts) or counts.nans.any()
    nan_point = _nan_points(g, key, counts, plan) if find_nans else np.zeros((g.rows.size, g.dimension))
    return Estimate(pf, *binomial_interval(counts.failures, n), cov, code, counts.nans / n, nan_point, n, 0 * n)

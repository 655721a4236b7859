"""Crude Monte Carlo: the tuned loop that counts failures.

Sample i is a function of the key and i alone, so counts do not depend on the chunk size or the cores. The draws
are independent unless a `plan` stratifies them.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics import draws
from ...numerics.cores import on_every_core
from ...numerics.kernels import sampling_kernel
from ...numerics.progress import progress
from ...numerics.special import Z95
from ...numerics.stratified import FIRST_LOOK, REPLICATES, Stratified
from ...numerics.tracing import Array, backend, is_traced, pytree, repeat_while
from ...status import Code
from .estimate import Estimate

_WORK_PER_CALL = 2**32  # about a quarter of a second, so that Ctrl-C and the progress bar respond
_NONE = np.iinfo(np.int64).max


@pytree
class Counts:
    samples: Array
    failures: Array  # by row; under a plan, by row and replicate
    nans: Array
    nan_chunk: Array  # the first chunk that held a NaN

    @classmethod
    def none(cls, rows: int, plan: Stratified | None = None) -> "Counts":
        zeros = np.zeros(rows, np.int64)
        failures = zeros if plan is None else np.zeros((rows, REPLICATES), np.int64)
        return cls(np.int64(0), failures, zeros, zeros + _NONE)

    def __add__(self, other: "Counts") -> "Counts":
        first = backend(self, other).minimum(self.nan_chunk, other.nan_chunk)
        return Counts(self.samples + other.samples, self.failures + other.failures, self.nans + other.nans, first)


def chunk_size(g: LimitStates, plan: Stratified | None = None) -> int:
    """A power of two, so that no chunk straddles a multiple of 2^32. A CPU wants it to fit its cache."""
    most = min(4096, max(64, 2**18 // g.width), g.batch) if jax.default_backend() == "cpu" else 16 * g.batch
    if plan is not None:
        most = min(max(most, REPLICATES), FIRST_LOOK)
    return 1 << (min(most, 2**20).bit_length() - 1)


@sampling_kernel
def _count(g: LimitStates, key: Array, first: Array, stop: Array, plan: Stratified | None = None) -> Counts:
    size = chunk_size(g, plan)

    def draw(chunk: Array) -> Array:
        return (draws.normal_halves if plan is None else plan.normals)(key, chunk * size, size, g.dimension)

    def one_chunk(chunk: Array, carry: tuple[Array, Counts]) -> tuple[Array, Counts]:
        drawn, counts = carry
        index = chunk * size + jnp.arange(size)
        wanted = (index >= first) & (index < stop)
        u = draws.join_halves(drawn, g.dimension) if plan is None else drawn.astype(float)
        responses = jax.vmap(lambda u: g.named(g.joint(u)), in_axes=1, out_axes=-1)(u)

        def tally(values: Array) -> Array:  # failures in the low bits and NaNs in the high: one pass for both
            marks = jnp.where(values > 0, 0, jnp.where(values <= 0, 1, 2**32 + 1))
            marks = jnp.where(wanted, marks, 0)
            return marks.sum(-1).ravel() if plan is None else marks.reshape(-1, size // REPLICATES, REPLICATES).sum(1)

        nans, failures = jnp.divmod(jnp.concatenate([tally(responses[name]) for name in g.rows.order]), 2**32)
        nans = nans if plan is None else nans.sum(axis=1)
        counts += Counts(0, failures, nans, jnp.where(nans > 0, chunk, _NONE))
        # Drawn here and carried over: otherwise XLA runs the generator again for each use of a variable.
        return draw(chunk + 1), counts

    # The first turn only draws, which spares the program a second copy of the generator.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(draw, first))
    start = (blank, Counts.none(g.rows.size, plan))
    counts = jax.lax.fori_loop(first // size - 1, -(-stop // size), one_chunk, start)[1]
    return Counts(stop - first, counts.failures, counts.nans, counts.nan_chunk)


@sampling_kernel
def _nan_points(g: LimitStates, key: Array, counts: Counts, plan: Stratified | None) -> Array:
    size, normals = chunk_size(g, plan), draws.normals if plan is None else plan.normals

    def of_row(item: tuple[Array, Array]) -> Array:
        row, chunk = item
        u = normals(key, chunk * size, size, g.dimension).T.astype(float)
        return u[jnp.argmax(jnp.isnan(jax.vmap(lambda u: g.value(row, u))(u)))]

    return jax.lax.map(of_row, (jnp.arange(g.rows.size), jnp.where(counts.nans > 0, counts.nan_chunk, 0)))


def count_failures(
    g: LimitStates, key: Array, wanted: Callable[[Counts], Array], counts: Counts, plan: Stratified | None = None
) -> Counts:
    """Add samples to `counts` until there are as many as `wanted(counts)` asks for."""
    traced = is_traced(g, key, counts)

    def extend(counts: Counts) -> Counts:
        stop = wanted(counts)
        if traced:
            return counts + _count(g, key, counts.samples, stop, plan)
        size, workers = chunk_size(g, plan), g.workers
        while counts.samples < stop and not (g.raise_on_nan and counts.nans.any()):
            first = int(counts.samples)
            end = min(int(stop), first + workers * max(size, _WORK_PER_CALL // g.work))
            parts = max(1, min(workers, (end - first) // (4 * size)))
            cuts = [np.int64(first + (end - first) * part // parts) for part in range(parts + 1)]
            counts = sum(
                on_every_core(lambda span: _count(g, key, span[0], span[1], plan), itertools.pairwise(cuts), workers),
                counts,
            )
            report(end, int(stop))
        return counts

    def goes_on(counts: Counts) -> Array:
        return (counts.samples < wanted(counts)) & ~(counts.nans.any() & g.raise_on_nan)

    with progress("Sampling") as report:
        return repeat_while(goes_on, extend, counts, traced=traced)


def samples_for(counts: Counts, cov: Array, most: Array) -> Array:
    """For each row, how many samples to have by the next look, on the way to this CoV of pf."""
    xp, n = backend(counts, cov), counts.samples
    failures = xp.maximum(counts.failures, 0.5)
    needed = xp.maximum(n - counts.failures, 1) / (failures * cov**2)
    enough = (counts.failures > 0) & (needed <= n)
    # A tenth more than seems needed, so that stopping hardly depends on the luck of the last stretch.
    next_look = xp.minimum(xp.clip(1.1 * needed, 2**14, xp.maximum(16.0 * n, 2**14)), most)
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

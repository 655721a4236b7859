"""Subset simulation (Au and Beck 2001): pf as a product of conditional probabilities, each from Markov chains.

Chains move by u' = sqrt(1 - s^2) u + s z, which keeps the standard normal distribution in any dimension.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, is_traced, pytree, repeat_while
from ...numerics.draws import substream
from ...numerics.kernels import quick_kernel
from ...numerics.special import ndtr
from ...numerics.tally import add_pieces, pieces_for
from ...status import Code
from .estimate import Estimate, failing_values, row_estimate
from .normal_draws import standard_normals
from .precision import Precision

_MOST_LEVELS = 300
_ACCEPTANCE = 0.4
_GENERATIONS = 5  # how many levels back the variance follows the chains' ancestry


@dataclasses.dataclass(frozen=True)
class Levels:
    """A level has `chains * steps` samples, and passes one in `steps` on to the next."""

    chains: int
    steps: int = 10


def default_samples_a_level(g: LimitStates) -> int:
    return int(np.clip(min(2**28 // g.work, 2**22 // g.dimension), 1000, 20_000))


@pytree
class SubsetRun:
    pf: Array  # 0 if no failure was reached
    log_variance: Array  # log(1 + cov^2)
    bound: Array  # on pf, if no failure was reached
    nan_share: Array
    nan_point: Array
    evaluations: Array
    last: "_Level"

    @property
    def witnesses(self) -> Array:
        """Samples of u given failure."""
        return self.last.seeds


@pytree
class _Level:
    number: Array
    probability: Array  # of the region that the seeds lie in
    threshold: Array  # that region is g <= threshold
    seeds: Array
    values: Array
    ancestry: Array  # each chain's forebear 0, 1, ... levels ago
    spread: Array
    log_variance: Array
    is_last: Array


def _evenly(kept: Array, count: int, offset: Array) -> Array:
    """`count` indices of kept entries, each entry as often as the others."""
    xp, ranks = backend(kept, offset), kept.cumsum()
    return xp.minimum(xp.searchsorted(ranks, (np.arange(count) + offset) / count * ranks[-1]), len(kept) - 1)


def _inbreeding(forebears: Array, weights: Array) -> Array:
    """-log P(two samples have different forebears). Its growth is that of log(1 + cov^2) (Lee and Whiteley 2018)."""
    xp = backend(forebears, weights)
    length = {"minlength" if xp is np else "length": len(forebears)}
    shares = xp.bincount(forebears, weights / weights.sum(), **length)
    return -xp.log1p(-xp.minimum(shares @ shares, 0.9))


@quick_kernel
def _run_chains(g: LimitStates, row: Array, level: _Level, noise: Array) -> tuple[Array, Array, Array]:
    """Every state, g there, and the size of step that keeps the acceptance near its ideal."""

    def move(state: tuple[Array, Array, Array], noise: Array) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        u, values, spread = state
        trial = jnp.sqrt(1 - spread**2) * u + spread * noise.astype(float)
        trial_values = failing_values(g, row, trial)
        accept = trial_values <= level.threshold
        u, values = jnp.where(accept[:, None], trial, u), jnp.where(accept, trial_values, values)
        return (u, values, jnp.minimum(spread * jnp.exp(accept.mean(dtype=float) - _ACCEPTANCE), 1.0)), (u, values)

    (_, _, spread), (u, values) = jax.lax.scan(move, (level.seeds, level.values, level.spread), noise)
    return u.reshape(-1, g.dimension), values.ravel(), spread


def run_subset(g: LimitStates, row: Array, key: Array, floor: Array, levels: Levels) -> SubsetRun:
    xp, chains, steps = backend(g, row, key, floor), levels.chains, levels.steps

    def advance(level: _Level) -> _Level:
        noise = standard_normals(substream(key, level.number), steps * chains + 1, g.dimension)
        u, values, spread = _run_chains(g, row, level, noise[1:].reshape(steps, chains, -1))

        # Strictly below the next value up, which makes the product unbiased; at or below it, on a plateau.
        cut = xp.sort(values)[chains]
        threshold = xp.maximum(xp.where(values.min() < cut, xp.nextafter(cut, -np.inf), cut), 0.0)
        kept = values <= threshold
        share, forebears = kept.sum() / len(kept), level.ancestry[-1]
        growth = _inbreeding(forebears, kept.reshape(steps, chains).sum(axis=0))
        growth -= _inbreeding(forebears, np.ones(chains))
        seeds, probability = _evenly(kept, chains, ndtr(noise[0, 0].astype(float))), level.probability * share
        return _Level(
            level.number + 1,
            probability,
            threshold,
            u[seeds],
            values[seeds],
            xp.concatenate([np.arange(chains)[None], level.ancestry[:-1, seeds % chains]]),
            spread,
            level.log_variance + xp.maximum(growth, (1 - share) / kept.sum()),
            (threshold == 0) | kept.all() | (probability < floor) | (level.number >= _MOST_LEVELS),
        )

    ancestry, seeds = np.tile(np.arange(chains), (_GENERATIONS, 1)), np.zeros((chains, g.dimension))
    zero = np.float64(0)
    first = _Level(np.int64(0), zero + 1, zero + np.inf, seeds, seeds[:, 0], ancestry, zero + 1, zero, np.False_)
    last = repeat_while(lambda level: ~level.is_last, advance, first, traced=xp is not np)
    pf, is_nan = xp.where(last.threshold == 0, last.probability, 0.0), last.values == -np.inf
    bound = xp.minimum(last.probability * xp.exp(2 * xp.sqrt(last.log_variance)) * 3 / chains, 1.0)
    nans = pf * is_nan.sum() / chains, last.seeds[is_nan.argmax()]
    return SubsetRun(pf, last.log_variance, bound, *nans, last.number * chains * steps, last)


def more_witnesses(g: LimitStates, row: Array, key: Array, run: SubsetRun) -> Array:
    """Ten for each of the run's own."""
    return _run_chains(g, row, run.last, standard_normals(key, 10, *run.witnesses.shape))[0]


@pytree
class _Sums:
    """Over independent runs, but for `bound` and `nan_point`."""

    pf: Array
    square: Array
    log_variance: Array
    nan_share: Array
    evaluations: Array
    bound: Array
    nan_point: Array

    def plus(self, run: SubsetRun) -> "_Sums":
        xp = backend(self, run)
        return _Sums(
            self.pf + run.pf,
            self.square + run.pf**2,
            self.log_variance + run.log_variance,
            self.nan_share + run.nan_share,
            self.evaluations + run.evaluations,
            xp.maximum(self.bound, run.bound),
            xp.where(self.nan_share > 0, self.nan_point, run.nan_point),
        )

    def estimate(self, runs: Array) -> Estimate:
        """The variance within the runs, or that between them where it is larger and there are enough to tell."""
        xp = backend(self, runs)
        runs = xp.maximum(runs, 1)
        pf = self.pf / runs
        between = xp.where(runs >= 8, (self.square / runs / pf**2 - 1) * runs / (runs - 1), 0.0)
        cov = xp.sqrt(xp.maximum(xp.expm1(self.log_variance / runs), between) / runs)
        unseen = (Code.NOT_REACHED, self.bound)
        return row_estimate(pf, cov, self.evaluations, unseen, self.nan_share / runs, self.nan_point)


def subset_estimate(
    g: LimitStates, row: Array, key: Array, levels: Levels, precision: Precision, most: Array
) -> Estimate:
    """The mean of as many runs as the precision needs, within about `most` evaluations."""
    xp = backend(g, row, key, precision, most)

    def wanted(sums: _Sums, runs: Array) -> Array:
        estimate = sums.estimate(runs)
        affordable = xp.where(sums.pf > 0, most * runs // xp.maximum(sums.evaluations, 1), 0)
        needed = pieces_for(runs, estimate.cov, precision(estimate.pf, estimate.high), 1, affordable)
        return xp.maximum(needed, 1)

    def run(k: Array) -> SubsetRun:
        return run_subset(g, row, substream(key, k), precision.floor, levels)

    zero = np.float64(0)
    none = _Sums(zero, zero, zero, zero, np.int64(0), zero, np.zeros(g.dimension))
    sums, runs = add_pieces(
        run, _Sums.plus, wanted, none, workers=g.workers, work=(g, key), traced=is_traced(g, row, key, precision, most)
    )
    return sums.estimate(runs)

"""Subset simulation: pf as a product of conditional probabilities, each estimated by Markov chains.

After Au and Beck (2001), "Estimation of small failure probabilities in high dimensions by subset simulation". Each
level samples the region g <= threshold, and its lowest values set the next threshold, until that is zero.

The chains move by conditional sampling (Papaioannou et al. 2015), u' = sqrt(1 - s^2) u + s z with z standard normal,
which keeps the standard normal distribution in any dimension.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, is_traced, pytree, repeat_while
from ...numerics.draws import substream
from ...numerics.kernels import quick_kernel, sampling_kernel
from ...numerics.special import ndtr
from ...numerics.tally import DeviceLoop, add_pieces, pieces_for
from .accelerator import device_loop, one_call_on_accelerator
from .estimate import Estimate, failing_values, nan_example, row_estimate
from .normal_draws import standard_normals
from .precision import Precision

_MOST_LEVELS = 300
_TYPICAL_LEVELS = 10  # by which a run's work is judged beforehand
_IDEAL_ACCEPTANCE = 0.4
_GENERATIONS = 5  # how many levels back the variance follows the chains' ancestors
_RUNS_TO_COMPARE = 8  # from this many, their scatter is an estimate of the variance


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Levels:
    """A level has `chains * steps` samples, and passes one in `steps` on to the next."""

    chains: int
    steps: int = 10


def default_samples_a_level(g: LimitStates) -> int:
    return int(np.clip(min(2**28 // g.work, 2**22 // g.dimension), 1000, 20_000))


@pytree
class _Level:
    """The state between levels."""

    number: Array
    probability: Array  # of the region that the seeds lie in
    threshold: Array  # that region is g <= threshold
    seeds: Array  # the first state of each chain
    values: Array  # of g at the seeds
    ancestors: Array  # the index of the chain that each one descends from, 0, 1, ... levels ago
    step_size: Array  # s
    log_variance: Array  # log(1 + cov^2) of the probability
    is_last: Array


@pytree
class SubsetRun:
    """One subset simulation of one row."""

    pf: Array  # 0 if no failure was reached
    log_variance: Array  # log(1 + cov^2)
    bound: Array  # on pf, if no failure was reached
    nan_share: Array
    nan_point: Array
    evaluations: Array
    last: _Level

    @property
    def failure_samples(self) -> Array:
        """Samples of u given failure."""
        return self.last.seeds


def run_subset(g: LimitStates, row: Array, key: Array, floor: Array, levels: Levels) -> SubsetRun:
    """One subset simulation. It gives up when the probability of a level falls below `floor`."""
    run = _run_levels if _device_loop(g, levels) is None else _run_levels_on_device
    return run(g, row, key, floor, levels)


def _device_loop(g: LimitStates, levels: Levels) -> DeviceLoop | None:
    samples = levels.chains * levels.steps
    return device_loop(g, _TYPICAL_LEVELS * samples, held=samples)


def _run_levels(g: LimitStates, row: Array, key: Array, floor: Array, levels: Levels) -> SubsetRun:
    xp = backend(g, row, key, floor)
    chains = levels.chains

    def advance(level: _Level) -> _Level:
        return _next_level(g, row, substream(key, level.number), floor, levels, level)

    # With a step size of 1 and no threshold, the first level is crude Monte Carlo.
    first = _Level(
        number=np.int64(0),
        probability=np.float64(1),
        threshold=np.float64(np.inf),
        seeds=np.zeros((chains, g.dimension)),
        values=np.zeros(chains),
        ancestors=np.tile(np.arange(chains), (_GENERATIONS, 1)),
        step_size=np.float64(1),
        log_variance=np.float64(0),
        is_last=np.False_,
    )
    last = repeat_while(lambda level: ~level.is_last, advance, first, traced=is_traced(g, row, key, floor))
    pf = xp.where(last.threshold == 0, last.probability, 0.0)
    is_nan = last.values == -np.inf
    return SubsetRun(
        pf=pf,
        log_variance=last.log_variance,
        bound=xp.minimum(last.probability * xp.exp(2 * xp.sqrt(last.log_variance)) * 3 / chains, 1.0),
        nan_share=pf * is_nan.sum() / chains,
        nan_point=nan_example(last.seeds, is_nan),
        evaluations=last.number * chains * levels.steps,
        last=last,
    )


_run_levels_on_device = sampling_kernel(_run_levels)


def _next_level(g: LimitStates, row: Array, key: Array, floor: Array, levels: Levels, level: _Level) -> _Level:
    """Run the chains from the seeds, lower the threshold, and take the new seeds from the samples under it."""
    xp = backend(g, row, key, floor, level)
    chains = levels.chains
    steps = levels.steps
    normals = standard_normals(key, steps * chains + 1, g.dimension)
    u, values, step_size = _run_chains(g, row, level, normals[1:].reshape(steps, chains, -1))

    # Strictly below the next value up, which makes the product unbiased; at or below it, on a plateau.
    quantile = xp.sort(values)[chains]
    threshold = xp.maximum(xp.where(values.min() < quantile, xp.nextafter(quantile, -np.inf), quantile), 0.0)
    kept = values <= threshold
    conditional_probability = kept.sum() / len(kept)
    probability = level.probability * conditional_probability

    oldest = level.ancestors[-1]
    kept_by_chain = kept.reshape(steps, chains).sum(axis=0)
    added_variance = _coalescence(oldest, kept_by_chain) - _coalescence(oldest, np.ones(chains))
    if_independent = (1 - conditional_probability) / kept.sum()

    seeds = _systematic_resample(kept, chains, offset=ndtr(normals[0, 0].astype(float)))
    return _Level(
        number=level.number + 1,
        probability=probability,
        threshold=threshold,
        seeds=u[seeds],
        values=values[seeds],
        ancestors=xp.concatenate([np.arange(chains)[None], level.ancestors[:-1, seeds % chains]]),
        step_size=step_size,
        log_variance=level.log_variance + xp.maximum(added_variance, if_independent),
        is_last=(threshold == 0) | kept.all() | (probability < floor) | (level.number >= _MOST_LEVELS),
    )


@quick_kernel
def _run_chains(g: LimitStates, row: Array, level: _Level, normals: Array) -> tuple[Array, Array, Array]:
    """Every state of the chains, g there, and the step size that keeps the acceptance rate near its ideal."""

    def move(state: tuple[Array, Array, Array], z: Array) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        u, values, step_size = state
        proposal = jnp.sqrt(1 - step_size**2) * u + step_size * z.astype(float)
        proposal_values = failing_values(g, row, proposal)
        accept = proposal_values <= level.threshold
        u = jnp.where(accept[:, None], proposal, u)
        values = jnp.where(accept, proposal_values, values)
        step_size = jnp.minimum(step_size * jnp.exp(accept.mean(dtype=float) - _IDEAL_ACCEPTANCE), 1.0)
        return (u, values, step_size), (u, values)

    (_, _, step_size), (u, values) = jax.lax.scan(move, (level.seeds, level.values, level.step_size), normals)
    return u.reshape(-1, g.dimension), values.ravel(), step_size


def _systematic_resample(kept: Array, count: int, offset: Array) -> Array:
    """`count` indices of kept entries, each entry as often as the others. `offset` is uniform on (0, 1)."""
    xp = backend(kept, offset)
    ranks = kept.cumsum()
    return xp.minimum(xp.searchsorted(ranks, (np.arange(count) + offset) / count * ranks[-1]), len(kept) - 1)


def _coalescence(ancestors: Array, weights: Array) -> Array:
    """-log P(two samples have different ancestors). Its growth is that of log(1 + cov^2) (Lee and Whiteley 2018)."""
    xp = backend(ancestors, weights)
    if is_traced(ancestors, weights):
        descendants = jnp.bincount(ancestors, weights / weights.sum(), length=len(ancestors))
    else:
        descendants = xp.bincount(ancestors, weights / weights.sum(), minlength=len(ancestors))
    return -xp.log1p(-xp.minimum(descendants @ descendants, 0.9))


@one_call_on_accelerator
def more_failure_samples(g: LimitStates, row: Array, key: Array, run: SubsetRun) -> Array:
    """Ten more samples of u given failure for each of the run's own."""
    u, _, _ = _run_chains(g, row, run.last, standard_normals(key, 10, *run.failure_samples.shape))
    return u


@pytree
class _Sums:
    """Sums over independent runs, but for `bound` and `nan_point`."""

    pf: Array
    pf_square: Array
    log_variance: Array
    nan_share: Array
    evaluations: Array
    bound: Array
    nan_point: Array

    @classmethod
    def none(cls, dimension: int) -> "_Sums":
        zero = np.float64(0)
        return cls(zero, zero, zero, zero, evaluations=np.int64(0), bound=zero, nan_point=np.zeros(dimension))

    def plus(self, other: "_Sums") -> "_Sums":
        xp = backend(self, other)
        return _Sums(
            pf=self.pf + other.pf,
            pf_square=self.pf_square + other.pf_square,
            log_variance=self.log_variance + other.log_variance,
            nan_share=self.nan_share + other.nan_share,
            evaluations=self.evaluations + other.evaluations,
            bound=xp.maximum(self.bound, other.bound),
            nan_point=xp.where(self.nan_share > 0, self.nan_point, other.nan_point),
        )

    def estimate(self, runs: Array) -> Estimate:
        """The mean pf. Its variance is that within the runs, or that between them if larger and known."""
        xp = backend(self, runs)
        runs = xp.maximum(runs, 1)
        pf = self.pf / runs
        within = xp.expm1(self.log_variance / runs)
        between = xp.where(runs >= _RUNS_TO_COMPARE, (self.pf_square / runs / pf**2 - 1) * runs / (runs - 1), 0.0)
        cov = xp.sqrt(xp.maximum(within, between) / runs)
        return row_estimate(pf, cov, self.evaluations, self.bound, self.nan_share / runs, self.nan_point)


def _sums_of_run(g: LimitStates, row: Array, key: Array, floor: Array, levels: Levels, k: Array) -> _Sums:
    """What run number `k` adds."""
    run = run_subset(g, row, substream(key, k), floor, levels)
    return _Sums(run.pf, run.pf**2, run.log_variance, run.nan_share, run.evaluations, run.bound, run.nan_point)


def subset_estimate(
    g: LimitStates, row: Array, key: Array, levels: Levels, precision: Precision, most: Array
) -> Estimate:
    """The mean of as many runs as the precision needs, within about `most` evaluations."""
    traced = is_traced(g, row, key, precision, most)
    xp = backend(g, row, key, precision, most)

    def wanted(sums: _Sums, runs: Array) -> Array:
        estimate = sums.estimate(runs)
        affordable = xp.where(sums.pf > 0, most * runs // xp.maximum(sums.evaluations, 1), 0)
        needed = pieces_for(runs, estimate.cov, precision(estimate.pf, estimate.high), 1, affordable)
        return xp.maximum(needed, 1)

    sums, runs = add_pieces(
        Partial(_sums_of_run, g, row, key, precision.floor, levels),
        _Sums.plus,
        wanted,
        _Sums.none(g.dimension),
        workers=g.workers,
        work=(g, key),
        traced=traced,
        loop=_device_loop(g, levels),
    )
    return sums.estimate(runs)

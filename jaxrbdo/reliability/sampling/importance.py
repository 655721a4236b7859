"""Importance sampling (Melchers 1989): pf is the mean of 1[g <= 0] phi(u) / q(u) over samples of a density q.

The error of the estimate allows for failure regions that q misses.
"""

import numpy as np
from jax.tree_util import Partial

from ...model.limit_states import LimitStates
from ...numerics import draws
from ...numerics.backend import Array, backend, is_traced, pytree
from ...numerics.kernels import quick_kernel
from ...numerics.special import ndtr
from ...numerics.tally import add_pieces, pieces_for
from ...status import Code
from .accelerator import device_loop, one_call_on_accelerator
from .estimate import Estimate, failing_values, nan_example, row_estimate
from .mixture import ImportanceDensity
from .normal_draws import standard_normals
from .precision import Precision
from .subset import SubsetRun

_HOPELESS_WEIGHT = 5000  # over pf: from here subset simulation is the cheaper way
_CHUNKS_BEFORE_GIVING_UP = 16
_MOST_MISSED = 0.05  # the share of the failure region that may be out of the samples' range without a warning
_NEGLIGIBLE = 1e-4  # of pf: the wide components meet NaNs that are too improbable to matter


@pytree
class _Sums:
    """Sums of importance weights. The first three are in units of a guess of pf, so that no square underflows."""

    failing: Array
    failing_square: Array
    nan: Array
    safe: Array
    safe_square: Array
    nan_point: Array

    @classmethod
    def none(cls, dimension: int) -> "_Sums":
        zero = np.float64(0)
        return cls(zero, zero, zero, zero, zero, nan_point=np.zeros(dimension))

    def plus(self, other: "_Sums") -> "_Sums":
        return _Sums(
            failing=self.failing + other.failing,
            failing_square=self.failing_square + other.failing_square,
            nan=self.nan + other.nan,
            safe=self.safe + other.safe,
            safe_square=self.safe_square + other.safe_square,
            nan_point=backend(self, other).where(self.nan > other.nan, self.nan_point, other.nan_point),
        )


@pytree
class _Check:
    """What an independent subset simulation saw of the failure region."""

    pf: Array  # 0 if it reached no failure, or was not run
    bound: Array  # on pf, in that case
    weights: Array  # the importance weights of its failure samples, in units of the guess of pf


def importance_estimate(
    g: LimitStates,
    row: Array,
    key: Array,
    density: ImportanceDensity,
    log_guess: Array,
    check_run: SubsetRun | None,
    precision: Precision,
    samples: tuple[Array, Array],
) -> Estimate:
    """The row's pf, from as many samples as the precision needs, between the least and the most `samples`.

    The weights' own scatter says nothing of a region that no sample has hit. The failure samples of `check_run`,
    which had no part in fitting the density, do: their mean weight over pf is the estimator's second moment.
    """
    traced = is_traced(g, row, key, density, precision)
    xp = backend(g, row, key, density, precision)
    size = chunk_size(g)
    most_samples = samples[1]
    least_chunks, most_chunks = (-(-count // size) for count in samples)
    if check_run is None:
        check = _Check(pf=np.float64(0), bound=np.float64(1), weights=np.zeros(1))
    else:
        weights = xp.exp(density.log_weights(check_run.failure_samples) - log_guess)
        check = _Check(check_run.pf, check_run.bound, weights)

    def estimate(sums: _Sums, chunks: Array) -> tuple[Estimate, Array]:
        return _estimate(sums, xp.clip(chunks * size, 1, most_samples), log_guess, check)

    def wanted(sums: _Sums, chunks: Array) -> Array:
        current, _ = estimate(sums, chunks)
        is_neglected = (check.pf > 0) & (check.weights > _HOPELESS_WEIGHT * sums.failing / (chunks * size))
        misses_much = is_neglected.sum() > _MOST_MISSED * len(is_neglected)
        is_hopeless = (chunks >= _CHUNKS_BEFORE_GIVING_UP) & (misses_much | (current.pf == 0))
        most = xp.where(is_hopeless, least_chunks, most_chunks)
        return pieces_for(chunks, current.cov, precision(current.pf, current.high), least_chunks, most)

    sums, chunks = add_pieces(
        Partial(_chunk_sums, g, row, key, density, log_guess, most_samples),
        _Sums.plus,
        wanted,
        _Sums.none(g.dimension),
        workers=g.workers,
        work=(g, key),
        traced=traced,
        loop=device_loop(g, size, held=size),
    )
    result, missed = estimate(sums, chunks)
    return result.marked(missed > _MOST_MISSED, Code.UNCONFIRMED)


def _chunk_sums(
    g: LimitStates, row: Array, key: Array, density: ImportanceDensity, log_guess: Array, most_samples: Array, k: Array
) -> _Sums:
    """The sums over chunk number `k`, without the samples from `most_samples` on."""
    size = chunk_size(g)
    u, log_weights, values = draw_chunk(g, row, density, draws.substream(key, k))
    xp = backend(values, log_guess, most_samples)
    log_weights = xp.where(k * size + np.arange(size) < most_samples, log_weights, -np.inf)
    failing = xp.exp(xp.where(values <= 0, log_weights - log_guess, -np.inf))
    safe = xp.exp(log_weights) * (values > 0)
    nan = failing * (values == -np.inf)
    return _Sums(failing.sum(), failing @ failing, nan.sum(), safe.sum(), safe @ safe, nan_example(u, nan))


def _estimate(sums: _Sums, n: Array, log_guess: Array, check: _Check) -> tuple[Estimate, Array]:
    """The estimate from `n` samples, and the share of the failure region that so many are unlikely to hit."""
    xp = backend(sums, n, log_guess, check)
    guess = xp.exp(log_guess)
    mean = sums.failing / n
    relative_weights = xp.where(check.pf > 0, check.weights / mean, 0.0)
    is_missed = relative_weights > xp.maximum(0.01 * n, 100)
    missed = xp.minimum(is_missed.sum() / len(is_missed), 0.99)
    second_moment = xp.maximum(sums.failing_square / n / mean**2, xp.where(is_missed, 0.0, relative_weights).mean())
    cov = xp.sqrt(xp.maximum(second_moment - 1, 0.0) / n + (missed / (1 - missed)) ** 2)

    # Above one half, the safe side is the smaller and so the better known.
    is_large = guess * mean > 0.5
    safe = sums.safe / n
    safe_error = xp.sqrt(xp.maximum(sums.safe_square / n - safe**2, 0.0) / n)
    estimate = row_estimate(
        pf=xp.where(is_large, 1 - safe, guess * mean),
        cov=xp.where(is_large, safe_error / (1 - safe), cov),
        evaluations=n,
        bound=xp.maximum(check.bound, 10 * check.pf),
        nan_share=xp.where(sums.nan > _NEGLIGIBLE * sums.failing, guess * sums.nan / n, 0.0),
        nan_point=sums.nan_point,
    )
    return estimate, missed


def chunk_size(g: LimitStates) -> int:
    """The samples that are drawn from one key: a power of two."""
    most = int(np.clip(2**21 // g.dimension, 16, g.cost.sizes.importance_chunk))
    return 1 << (most.bit_length() - 1)


@one_call_on_accelerator
def draw_chunk(g: LimitStates, row: Array, density: ImportanceDensity, key: Array) -> tuple[Array, Array, Array]:
    """Samples of u, the logs of their importance weights, and g there."""
    return _place(g, row, density, standard_normals(key, chunk_size(g), g.dimension + 1))


@quick_kernel
def _place(g: LimitStates, row: Array, density: ImportanceDensity, normals: Array) -> tuple[Array, Array, Array]:
    u = density.place(normals[:, 1:].astype(float), ndtr(normals[:, 0].astype(float)))
    # The wide components draw points far out in the tails, from which a loop or a solver may not return.
    evaluated = u.clip(-density.limit, density.limit) if g.may_not_return else u
    return u, density.log_weights(u), failing_values(g, row, evaluated)

"""Importance sampling from a mixture, with an error that allows for regions that the mixture misses."""

import jax
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics import draws
from ...numerics.backend import Array, backend, pytree
from ...numerics.kernels import quick_kernel
from ...numerics.special import ndtr
from ...numerics.tally import add_pieces, pieces_for
from ...status import Code
from .estimate import Estimate, failing_values, row_estimate
from .mixture import ImportanceDensity
from .normal_draws import standard_normals
from .precision import Precision
from .subset import SubsetRun

_HOPELESS = 5000  # a weight, over pf, at which subset simulation is the cheaper way
_NEGLIGIBLE = 1e-4  # of pf: the wide parts of a mixture meet NaNs that are too improbable to matter


def chunk_size(g: LimitStates) -> int:
    return 1 << (int(np.clip(2**21 // g.dimension, 16, g.cost.sizes.importance_chunk)).bit_length() - 1)


@quick_kernel
def _place(g: LimitStates, row: Array, mixture: ImportanceDensity, noise: Array) -> tuple[Array, Array, Array]:
    u = mixture.place(noise[:, 1:].astype(float), ndtr(noise[:, 0].astype(float)))
    # The wide parts draw points far out in the tails, from which a loop or a solver may not return.
    evaluated = u.clip(-mixture.reach, mixture.reach) if g.may_not_return else u
    return u, mixture.log_weights(u), failing_values(g, row, evaluated)


def draw_chunk(g: LimitStates, row: Array, mixture: ImportanceDensity, key: Array) -> tuple[Array, Array, Array]:
    """Samples of u, the logs of their weights, and g there."""
    return _place(g, row, mixture, standard_normals(key, chunk_size(g), g.dimension + 1))


@pytree
class _Sums:
    """The first three are in units of a guess of pf, so that no square underflows."""

    failing: Array
    failing_square: Array
    nan: Array
    safe: Array
    safe_square: Array
    nan_point: Array

    def plus(self, other: "_Sums") -> "_Sums":
        nan_point = backend(self, other).where(self.nan > other.nan, self.nan_point, other.nan_point)
        sums = (a + b for a, b in zip(jax.tree.leaves(self)[:-1], jax.tree.leaves(other)[:-1], strict=True))
        return _Sums(*sums, nan_point)  # type: ignore[call-arg]


def importance_estimate(
    g: LimitStates,
    row: Array,
    key: Array,
    mixture: ImportanceDensity,
    log_guess: Array,
    check: SubsetRun | None,
    precision: Precision,
    samples: tuple[Array, Array],
) -> Estimate:
    """Between the least and the most `samples`, as many as the precision needs.

    The weights' own scatter says nothing of a region that no sample has hit. The witnesses of `check`, which
    had no part in fitting the mixture, do: their mean weight over pf is the estimator's second moment.
    """
    xp, size = backend(g, row, key, mixture, precision), chunk_size(g)
    least, most = (-(-count // size) for count in samples)
    checked_pf, bound = (np.float64(0), np.float64(1)) if check is None else (check.pf, check.bound)
    witness_weights = np.zeros(1) if check is None else xp.exp(mixture.log_weights(check.witnesses) - log_guess)

    def chunk(k: Array) -> _Sums:
        u, log_weights, values = draw_chunk(g, row, mixture, draws.substream(key, k))
        log_weights = xp.where(k * size + np.arange(size) < samples[1], log_weights, -np.inf)
        failing = xp.exp(xp.where(values <= 0, log_weights - log_guess, -np.inf))
        safe, nan = xp.exp(log_weights) * (values > 0), failing * (values == -np.inf)
        return _Sums(failing.sum(), failing @ failing, nan.sum(), safe.sum(), safe @ safe, u[nan.argmax()])

    def estimate(sums: _Sums, chunks: Array) -> tuple[Estimate, Array]:
        n = xp.clip(chunks * size, 1, samples[1])
        mean, safe, scale = sums.failing / n, sums.safe / n, xp.exp(log_guess)
        ratios = xp.where(checked_pf > 0, witness_weights / mean, 0.0)
        is_blind = ratios > xp.maximum(0.01 * n, 100)
        second_moment = xp.maximum(sums.failing_square / n / mean**2, xp.where(is_blind, 0.0, ratios).mean())
        blind = xp.minimum(is_blind.sum() / len(ratios), 0.99)
        cov = xp.sqrt(xp.maximum(second_moment - 1, 0.0) / n + (blind / (1 - blind)) ** 2)
        # Above one half, the safe side is the smaller and so the better known.
        is_large, safe_error = scale * mean > 0.5, xp.sqrt(xp.maximum(sums.safe_square / n - safe**2, 0.0) / n)
        pf, cov = xp.where(is_large, 1 - safe, scale * mean), xp.where(is_large, safe_error / (1 - safe), cov)
        nan_share = xp.where(sums.nan > _NEGLIGIBLE * sums.failing, scale * sums.nan / n, 0.0)
        unseen = (Code.NOT_REACHED, xp.maximum(bound, 10 * checked_pf))
        return row_estimate(pf, cov, n, unseen, nan_share, sums.nan_point), blind

    def wanted(sums: _Sums, chunks: Array) -> Array:
        current = estimate(sums, chunks)[0]
        is_neglected = (checked_pf > 0) & (witness_weights > _HOPELESS * sums.failing / (chunks * size))
        is_hopeless = (chunks >= 16) & ((is_neglected.sum() > 0.05 * len(is_neglected)) | (current.pf == 0))
        enough = precision(current.pf, current.high)
        return pieces_for(chunks, current.cov, enough, least, xp.where(is_hopeless, least, most))

    zero = np.float64(0)
    none = _Sums(zero, zero, zero, zero, zero, np.zeros(g.dimension))
    result, blind = estimate(
        *add_pieces(chunk, _Sums.plus, wanted, none, workers=g.workers, work=(g, key), traced=xp is not np)
    )
    return result.marked(blind > 0.05, Code.UNCONFIRMED)

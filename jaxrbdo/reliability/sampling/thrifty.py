"""Sampling within a budget of external runs, without the subset simulations that elsewhere look for missed regions."""

import dataclasses

import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.draws import substream
from ...numerics.ledger import ledger
from ...numerics.special import dot, ndtr
from ...numerics.tracing import Array, backend, is_traced, take
from ...status import Code, Sampler
from ..search.global_search import search_nearest
from ..search.points import Points
from .crude import Counts, count_failures, crude_estimate, samples_for
from .estimate import Estimate
from .fitting import centres_of
from .importance import chunk_size, importance_estimate
from .mixture import mixture_around
from .precision import Precision

_RARE = 0.02


def searched(g: LimitStates, rows: Array) -> Points:
    return search_nearest(g, rows | (rows[:, None] & g.members).any(axis=0), steps=30)


def around_design_points(
    g: LimitStates, row: Array, key: Array, points: Points, precision: Precision, samples: tuple[Array, Array]
) -> Estimate:
    xp, (centres, found) = backend(g, row, key, points), centres_of(g, points, row)
    squares = xp.where(found, dot(centres, centres), 1e6)
    distance = xp.where(found.any(), xp.maximum(squares.min() ** 0.5, 1.0), 4.0)
    mixture = mixture_around(centres, xp.exp((squares.min() - squares) / 4) * found, distance)
    estimate = importance_estimate(
        g, row, substream(key, row), mixture, xp.log(ndtr(-distance)), None, precision, samples
    )
    return estimate.by(Sampler.IMPORTANCE)


def estimate_within(g: LimitStates, key: Array, precision: Precision, runs: int) -> Estimate:
    """Crude Monte Carlo on a fifth of the runs; the rest go to it, or to importance sampling of the rare rows."""
    account, none = ledger(), Counts.none(g.rows.size)
    runs = max(runs // g.boxes, 1)
    kept = max(account.left - runs * g.boxes, 0)
    counts = count_failures(g, key, lambda _: np.int64(runs if is_traced(g, key) else min(-(-runs // 5), 2000)), none)
    estimate = crude_estimate(g, key, counts).by(Sampler.CRUDE)
    if is_traced(estimate):
        return estimate

    def spare() -> int:
        return (account.left - kept) // g.boxes

    with np.errstate(all="ignore"):
        is_short = estimate.cov > precision(estimate.pf, estimate.high)
        is_rare, points = is_short & (estimate.pf < _RARE), None
        if is_rare.any():
            with account.reserving(kept + spare() * g.boxes // 2):
                points = searched(g, is_rare)
        is_rare &= points is not None and np.array([centres_of(g, points, row)[1].any() for row in range(g.rows.size)])
        share = spare() // (is_rare.sum() + max(is_rare.sum(), 1) * (is_short & ~is_rare).any() or 1)
        is_rare &= (share := share - share % chunk_size(g)) > 0
        weighted = estimate
        for row in np.flatnonzero(is_rare):
            assert points is not None
            own = around_design_points(
                g, row, substream(key, 1), points, take(precision, row), (min(share, 512), share)
            )
            weighted = weighted.replaced(np.arange(g.rows.size) == row, own)
        most = counts.samples + spare()

        def wanted(counts: Counts) -> Array:
            cov = np.minimum(precision(counts.failures / counts.samples, estimate.high), 1.0)
            return np.where(is_short & ~is_rare, samples_for(counts, cov, most, 256), 0).max()

        crude = crude_estimate(g, key, count_failures(g, key, wanted, counts)).by(Sampler.CRUDE)
        # The crude samples assume nothing, so they overrule an estimate that they contradict.
        estimate = crude.replaced(is_rare & (weighted.pf > 0) & (weighted.high >= crude.low), weighted)
        is_unseen = (estimate.pf == 0) & (precision(estimate.pf, estimate.high) < np.inf) & ~is_rare
        is_impossible = points is not None and points.code == Code.NO_FAILURE_POINT
        return dataclasses.replace(estimate, code=np.where(is_unseen & ~is_impossible, Code.NOT_REACHED, estimate.code))

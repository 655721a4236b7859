"""Sampling within a budget of external runs, without the subset simulations that elsewhere look for missed regions."""

import dataclasses

import numpy as np

from ...budget import current_budget
from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, is_traced, take
from ...numerics.draws import substream
from ...numerics.special import dot, ndtr
from ...status import Code, Sampler
from ..search.outward import search_mpps
from ..search.points import FoundMPPs
from .crude import Counts, binomial_interval, count_failures, crude_estimate, samples_for
from .estimate import Estimate
from .fitting import centres_of
from .importance import chunk_size, importance_estimate
from .mixture import mixture_around
from .precision import Precision

_RARE = 0.02


def budgeted_mpps(g: LimitStates, rows: Array) -> FoundMPPs:
    return search_mpps(g, rows | (rows[:, None] & g.members).any(axis=0), steps=30)


def around_design_points(
    g: LimitStates, row: Array, key: Array, points: FoundMPPs, precision: Precision, samples: tuple[Array, Array]
) -> Estimate:
    xp, (centres, found) = backend(g, row, key, points), centres_of(g, points, row)
    squares = xp.where(found, dot(centres, centres), 1e6)
    distance = xp.where(found.any(), xp.maximum(squares.min() ** 0.5, 1.0), 4.0)
    mixture = mixture_around(centres, xp.exp((squares.min() - squares) / 4) * found, distance)
    estimate = importance_estimate(
        g, row, substream(key, row), mixture, xp.log(ndtr(-distance)), None, precision, samples
    )
    return estimate.by(Sampler.IMPORTANCE)


def _rare_rows(
    g: LimitStates, key: Array, precision: Precision, rows: Array, points: FoundMPPs, crude: Estimate, runs: int
) -> Estimate:
    """`crude`, with importance sampling in those of the rows that have a design point."""
    rows = np.array([row for row in np.flatnonzero(rows) if centres_of(g, points, row)[1].any()], int)
    end, estimate = current_budget().points + runs, crude
    for waiting, row in zip(range(len(rows), 0, -1), rows, strict=True):
        share = (end - current_budget().points) // waiting // (1 if row < g.components else g.cost.external_runs)
        if (share := share - share % chunk_size(g)) > 0:
            own = around_design_points(g, row, key, points, take(precision, row), (min(share, 512), share))
            estimate = estimate.replaced((np.arange(g.rows.size) == row) & (own.pf > 0), own)
    return estimate


def estimate_within(g: LimitStates, key: Array, precision: Precision, runs: int) -> Estimate:
    """Crude Monte Carlo on a fifth of the runs; the rest go to it, or to importance sampling of the rare rows."""
    budget, samples = current_budget(), max(runs // g.cost.external_runs, 1)
    kept, first_look = max(budget.left - runs, 0), samples if is_traced(g, key) else min(-(-samples // 5), 2000)
    counts = count_failures(g, key, lambda _: np.int64(first_look), Counts.none(g.rows.size))
    first = weighted = crude_estimate(g, key, counts).by(Sampler.CRUDE)
    if is_traced(first):
        return first
    with np.errstate(all="ignore"):
        is_short, points = first.cov > precision(first.pf, first.high), None
        if (is_rare := is_short & (first.pf < _RARE)).any():
            with budget.reserving((budget.left + kept) // 2):
                points = budgeted_mpps(g, is_rare)
        if points is not None:
            needs_crude = (
                is_short & ~(is_rare & points.found.any(axis=1) & (abs(points.at_best(points.value)) < 30))
            ).any()
            share = (budget.left - kept) // (1 + needs_crude)
            weighted = _rare_rows(g, substream(key, 1), precision, is_rare, points, first, share)
        is_weighted = (weighted.sampler == Sampler.IMPORTANCE) & ~weighted.is_refuted_by(first)
        most = counts.samples + (budget.left - kept) // g.cost.external_runs

        def wanted(counts: Counts) -> Array:
            high = binomial_interval(counts.failures, counts.samples)[1]
            cov = precision(counts.failures / counts.samples, high)
            return np.where(~is_weighted & (cov < np.inf), samples_for(counts, cov, most, 256), 0).max()

        crude = crude_estimate(g, key, count_failures(g, key, wanted, counts)).by(Sampler.CRUDE)
        estimate = crude.replaced(is_weighted & ~weighted.is_refuted_by(crude), weighted)
        is_unseen = (estimate.pf == 0) & (precision(estimate.pf, estimate.high) < np.inf)
        is_impossible = np.False_ if points is None else points.code == Code.NO_FAILURE_POINT
        return dataclasses.replace(estimate, code=np.where(is_unseen & ~is_impossible, Code.NOT_REACHED, estimate.code))

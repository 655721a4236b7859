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
from .rare import with_members

_RARE = 0.02  # a pf below which importance sampling is worth its MPP search
_SEARCH_STEPS = 30
_MOST_FIRST_SAMPLES = 2000
_FARTHEST_USEFUL_MPP = 30


def budgeted_mpps(g: LimitStates, rows: Array) -> FoundMPPs:
    """The MPPs of the rows that the mask picks and of their members, from a short search."""
    return search_mpps(g, with_members(g, rows), steps=_SEARCH_STEPS)


def around_design_points(
    g: LimitStates, row: Array, key: Array, points: FoundMPPs, precision: Precision, samples: tuple[Array, Array]
) -> Estimate:
    """One row's pf by importance sampling from normals on its MPPs, with no fitting."""
    xp = backend(g, row, key, points)
    centres, found = centres_of(g, points, row)
    squares = xp.where(found, dot(centres, centres), 1e6)
    distance = xp.where(found.any(), xp.maximum(squares.min() ** 0.5, 1.0), 4.0)
    importance = xp.where(found, xp.exp((squares.min() - squares) / 4), 0.0)
    density = mixture_around(centres, importance, distance)
    log_guess = xp.log(ndtr(-distance))
    estimate = importance_estimate(g, row, substream(key, row), density, log_guess, None, precision, samples)
    return estimate.by(Sampler.IMPORTANCE)


def estimate_within(g: LimitStates, key: Array, precision: Precision, runs: int) -> Estimate:
    """Every row's pf from so many external runs.

    Crude Monte Carlo takes a fifth of them. Importance sampling of the rare rows comes next, and crude Monte Carlo
    of the other rows gets what is left.
    """
    budget = current_budget()
    reserve = max(budget.left - runs, 0)  # for whatever follows this estimate
    samples = max(runs // g.cost.external_runs, 1)
    first_samples = samples if is_traced(g, key) else min(-(-samples // 5), _MOST_FIRST_SAMPLES)
    counts = count_failures(g, key, lambda _: np.int64(first_samples), Counts.none(g.rows.size))
    first = crude_estimate(g, key, counts).by(Sampler.CRUDE)
    if is_traced(first):
        return first

    with np.errstate(all="ignore"):
        weighted, is_impossible = _with_rare_rows(g, substream(key, 1), precision, first, reserve)
        is_weighted = (weighted.sampler == Sampler.IMPORTANCE) & ~weighted.is_refuted_by(first)
        most = counts.samples + (budget.left - reserve) // g.cost.external_runs

        def wanted(counts: Counts) -> Array:
            _, high = binomial_interval(counts.failures, counts.samples)
            cov = precision(counts.failures / counts.samples, high)
            needed = samples_for(counts, cov, most, g.cost.sizes.least_crude_samples)
            return np.where(~is_weighted & (cov < np.inf), needed, 0).max()

        crude = crude_estimate(g, key, count_failures(g, key, wanted, counts)).by(Sampler.CRUDE)
        estimate = crude.replaced(is_weighted & ~weighted.is_refuted_by(crude), weighted)
        is_unseen = (estimate.pf == 0) & (precision(estimate.pf, estimate.high) < np.inf)
        return dataclasses.replace(estimate, code=np.where(is_unseen & ~is_impossible, Code.NOT_REACHED, estimate.code))


def _with_rare_rows(
    g: LimitStates, key: Array, precision: Precision, crude: Estimate, reserve: int
) -> tuple[Estimate, Array]:
    """`crude` with importance sampling in its rare rows; and the rows in which the search found no way to fail."""
    budget = current_budget()
    is_imprecise = crude.cov > precision(crude.pf, crude.high)
    is_rare = is_imprecise & (crude.pf < _RARE)
    points = None
    if is_rare.any():
        with budget.reserving((budget.left + reserve) // 2):  # leaves the block if the search spends the rest
            points = budgeted_mpps(g, is_rare)
    if points is None:
        return crude, np.False_

    has_mpp = points.found.any(axis=1) & (abs(points.at_best(points.value)) < _FARTHEST_USEFUL_MPP)
    runs = budget.left - reserve
    if (is_imprecise & ~(is_rare & has_mpp)).any():
        runs //= 2  # crude Monte Carlo needs the other half
    return _importance_sampled(g, key, precision, is_rare, points, crude, runs), points.code == Code.NO_FAILURE_POINT


def _importance_sampled(
    g: LimitStates, key: Array, precision: Precision, rows: Array, points: FoundMPPs, crude: Estimate, runs: int
) -> Estimate:
    """`crude`, with importance sampling in those of the rows that have an MPP. They share the runs equally."""
    budget = current_budget()
    rows = [row for row in np.flatnonzero(rows) if centres_of(g, points, row)[1].any()]
    end = budget.points + runs
    estimate = crude
    for done, row in enumerate(rows):
        runs_a_sample = 1 if row < g.components else g.cost.external_runs
        most = (end - budget.points) // (len(rows) - done) // runs_a_sample
        most -= most % chunk_size(g)
        if most > 0:
            least = min(most, g.cost.sizes.least_importance_samples)
            own = around_design_points(g, row, key, points, take(precision, row), (least, most))
            estimate = estimate.replaced((np.arange(g.rows.size) == row) & (own.pf > 0), own)
    return estimate

"""Rare failures, one row after another: importance sampling, with subset simulations as its pilot run and check."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ...budget import current_budget
from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, is_traced, repeat_while
from ...numerics.draws import substream
from ...status import Code
from ..search.global_search import STARTS
from ..search.outward import search_mpps
from ..search.points import FoundMPPs
from ..search.starts import is_crowded
from .estimate import Estimate
from .fitting import fit_mixture
from .importance import importance_estimate
from .precision import Precision
from .subset import Levels, run_subset

T = TypeVar("T")

_MOST_WORK = 2**37  # for one row: some seconds
_MOST_VARIABLES_FOR_MORE_STARTS = 200


def default_limit(g: LimitStates) -> int:
    """The most samples that one row gets unless the user says otherwise."""
    if g.cost.is_external:
        return max(current_budget().limit // (2 * g.rows.size), 1)
    return int(np.clip(_MOST_WORK // (g.work + 80 * g.dimension), 2 * 10**5, 10**8))


def pilot_levels(g: LimitStates) -> Levels:
    """The size of a short subset simulation."""
    return Levels(int(np.clip(min(2**23 // g.work, 2**20 // g.dimension), 100, 400)))


def for_each_row(update: Callable[[Array, T], T], rows: Array, state: T, *, traced: bool) -> T:
    """The state after `update(row, state)` for each row that the mask picks."""

    def update_first(state_and_waiting: tuple[T, Array]) -> tuple[T, Array]:
        state, waiting = state_and_waiting
        row = waiting.argmax()
        return update(row, state), waiting & (np.arange(len(waiting)) != row)

    def some_are_waiting(state_and_waiting: tuple[T, Array]) -> Array:
        _, waiting = state_and_waiting
        return waiting.any()

    state, _ = repeat_while(some_are_waiting, update_first, (state, rows), traced=traced)
    return state


def row_by_row(of_row: Callable[[Array], Estimate], rows: Array, estimate: Estimate, *, traced: bool) -> Estimate:
    """`estimate`, with each row that the mask picks replaced by `of_row(row)`."""

    def replace(row: Array, estimate: Estimate) -> Estimate:
        return estimate.replaced(np.arange(len(rows)) == row, of_row(row))

    return for_each_row(replace, rows, estimate, traced=traced)


def with_members(g: LimitStates, rows: Array) -> Array:
    """The mask of rows, with the members of the systems among them."""
    return rows | (rows[:, None] & g.members).any(axis=0) if g.systems else rows


def design_points(g: LimitStates, rows: Array) -> FoundMPPs:
    """The MPPs of the rows that the mask picks and of their members, from more starts if the usual are too few."""
    rows = with_members(g, rows)
    points = search_mpps(g, rows)
    if is_traced(points) or g.dimension > _MOST_VARIABLES_FOR_MORE_STARTS:
        return points
    # Fitting the density finds a few missed MPPs by itself.
    if not is_crowded(points.found.sum(axis=1), STARTS, allowance=1).any():
        return points
    return search_mpps(g, rows, starts=8 * STARTS).plus_evaluations_of(points)


def weighted_estimate(
    g: LimitStates, row: Array, key: Array, points: FoundMPPs, precision: Precision, samples: tuple[Array, Array]
) -> Estimate:
    """One row's pf by importance sampling, from a density fitted to its MPPs and to a pilot run."""
    xp = backend(g, row, key, points)
    key = substream(key, row)
    pilot = run_subset(g, row, substream(key, 0), precision.floor, pilot_levels(g))
    check = run_subset(g, row, substream(key, 1), precision.floor, pilot_levels(g))
    fit = fit_mixture(g, row, substream(key, 2), points, pilot)
    estimate = importance_estimate(g, row, substream(key, 3), fit.density, fit.log_pf, check, precision, samples)

    nothing_fails = (estimate.pf == 0) & (pilot.pf + check.pf == 0)
    is_negligible = nothing_fails & (check.bound < precision.floor)
    is_impossible = nothing_fails & (xp.asarray(points.code)[row] == Code.NO_FAILURE_POINT)
    code = xp.where(is_negligible, Code.NO_FAILURES_SEEN, estimate.code)
    estimate = dataclasses.replace(estimate, code=xp.where(is_impossible, Code.NO_FAILURE_POINT, code))
    return estimate.having_spent(pilot.evaluations + check.evaluations + fit.evaluations, fit.gradient_evaluations)

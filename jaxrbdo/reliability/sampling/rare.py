"""One rare row after another: importance sampling, scouted and checked by subset simulation."""

import dataclasses
from collections.abc import Callable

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

_MOST_WORK = 2**37  # for one row: some seconds


def default_limit(g: LimitStates) -> int:
    """The most samples that one row gets unless the user says otherwise."""
    if g.cost.is_external:
        return max(current_budget().limit // (2 * g.rows.size), 1)
    return int(np.clip(_MOST_WORK // (g.work + 80 * g.dimension), 2 * 10**5, 10**8))


def scouting_levels(g: LimitStates) -> Levels:
    return Levels(int(np.clip(min(2**23 // g.work, 2**20 // g.dimension), 100, 400)))


def row_by_row(of_row: Callable[[Array], Estimate], rows: Array, estimate: Estimate, *, traced: bool) -> Estimate:
    """`estimate`, with each row that the mask picks replaced by `of_row(row)`."""

    def replace_first(state: tuple[Estimate, Array]) -> tuple[Estimate, Array]:
        estimate, waiting = state
        is_first = np.arange(len(waiting)) == waiting.argmax()
        return estimate.replaced(is_first, of_row(waiting.argmax())), waiting & ~is_first

    return repeat_while(lambda state: state[1].any(), replace_first, (estimate, rows), traced=traced)[0]


def design_points(g: LimitStates, rows: Array) -> FoundMPPs:
    """Those of the rows that the mask picks, and of their members."""
    rows = rows | (rows[:, None] & g.members).any(axis=0) if g.systems else rows
    points = search_mpps(g, rows)
    if is_traced(points) or g.dimension > 200:
        return points
    if not is_crowded(points.found.sum(axis=1), STARTS, allowance=1).any():
        return points
    more = search_mpps(g, rows, starts=8 * STARTS)
    spent = {field: getattr(points, field) + getattr(more, field) for field in ("evaluations", "gradient_evaluations")}
    return dataclasses.replace(more, **spent)


def weighted_estimate(
    g: LimitStates, row: Array, key: Array, points: FoundMPPs, precision: Precision, samples: tuple[Array, Array]
) -> Estimate:
    xp, key, levels = backend(g, row, key, points), substream(key, row), scouting_levels(g)
    scout, check = (run_subset(g, row, substream(key, k), precision.floor, levels) for k in (0, 1))
    fit = fit_mixture(g, row, substream(key, 2), points, scout)
    estimate = importance_estimate(g, row, substream(key, 3), fit.mixture, fit.log_pf, check, precision, samples)

    nothing_fails = (estimate.pf == 0) & (scout.pf + check.pf == 0)
    is_impossible = nothing_fails & (xp.asarray(points.code)[row] == Code.NO_FAILURE_POINT)
    code = xp.where(nothing_fails & (check.bound < precision.floor), Code.NO_FAILURES_SEEN, estimate.code)
    estimate = dataclasses.replace(estimate, code=xp.where(is_impossible, Code.NO_FAILURE_POINT, code))
    return estimate.having_spent(scout.evaluations + check.evaluations + fit.evaluations, fit.gradient_evaluations)

"""Line sampling of several rows, one after another: plan each row's lines, check them, and follow them."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, is_traced, pytree, select, take, when, with_entry
from ...numerics.draws import substream
from ...numerics.stratified import SobolSets
from ...status import Code
from ..sampling.estimate import Estimate
from ..sampling.failure_samples import KEPT, FailureSamples, failure_samples
from ..sampling.precision import Precision
from ..sampling.rare import for_each_row
from ..sampling.subset import Levels, run_subset
from ..search.points import FoundMPPs
from .batches import batch_size, sobol_sets
from .check import Check, check_by
from .cones import Cones, cones_of, places_for
from .estimate import Limit, estimate_by_lines

_ENOUGH_FAILURES = 30  # independent ones among the draws: about what the chains of a subset simulation give
_USUAL_BETA = 4.0
_SHARED_STREAM = 0xFFFF_FFFF  # no row has this number
_SOBOL_STREAM = 5  # of a row's key; the other samplers take those below it
_CHECK_STREAM = 6


@pytree
class LinePlan:
    """A row's lines. They serve for the gradient of its pf too, and at a design nearby. Several rows' are stacked."""

    key: Array
    cones: Cones
    check: Check
    bound: Array  # on pf, if the lines find no failure
    code_if_none: Array  # the status in that case
    batches: Array  # that each cone has had

    def sobol(self, g: LimitStates) -> SobolSets:
        return sobol_sets(g, self.key)


class CheckEffort(NamedTuple):
    """How the failure samples that check the lines are found."""

    draws: int  # in every direction, shared by all rows
    chains: int  # of a subset simulation, for a row of which those draws show too little; 96 or more


class _Samples(NamedTuple):
    """Samples of a row's failure region."""

    u: Array
    pf: Array  # rough; 0 if no failure was reached
    bound: Array
    evaluations: Array


def sample_rows(
    g: LimitStates,
    key: Array,
    rows: Array,
    points: FoundMPPs,
    precision: Precision,
    limit: Limit,
    effort: CheckEffort,
    before: Estimate,
) -> tuple[Estimate, LinePlan]:
    """`before`, with line sampling in the rows that the mask picks; and the plans of every row."""
    xp = backend(g, key, rows, points)
    betas = xp.where(points.found.any(axis=1), abs(points.at_best(points.value)), _USUAL_BETA).clip(2.0, 8.0)
    typical_beta = xp.where(rows, betas, 0.0).sum() / xp.maximum(rows.sum(), 1)
    failures = failure_samples(g, substream(key, _SHARED_STREAM), effort.draws, typical_beta)

    def sample(row: Array, state: tuple[Estimate, LinePlan]) -> tuple[Estimate, LinePlan]:
        estimate, plans = state
        own_precision = take(precision, row)
        plan, evaluations = _plan(g, row, substream(key, row), points, own_precision.floor, effort.chains, failures)
        own, plan = follow_plan(g, row, plan, own_precision, limit)
        is_own = np.arange(g.rows.size) == row
        return estimate.replaced(is_own, own.having_spent(evaluations, 0)), with_entry(plans, row, plan)

    samples = KEPT // 4 + effort.chains
    blank = _blank_plans(g, places_for(g, points), samples + -samples % batch_size())
    before = before.having_spent(failures.evaluations, 0)
    return for_each_row(sample, rows, (before, blank), traced=is_traced(g, key, points))


def sample_rows_again(
    g: LimitStates, rows: Array, plans: LinePlan, precision: Precision, limit: Limit, before: Estimate
) -> Estimate:
    """The same on lines that were planned and checked at a design nearby. Out of a trace only."""
    estimate = before
    for row in np.flatnonzero(rows):
        own, _ = follow_plan(g, row, take(plans, row), take(precision, row), limit)
        estimate = estimate.replaced(np.arange(g.rows.size) == row, own)
    return estimate


def _plan(
    g: LimitStates, row: Array, key: Array, points: FoundMPPs, floor: Array, chains: int, failures: FailureSamples
) -> tuple[LinePlan, Array]:
    """A row's cones and their check, and the evaluations that those took."""
    xp = backend(g, row, key, points)
    u, drawn_pf, independent_failures = failures.of_row(row)
    needs_chains = independent_failures < _ENOUGH_FAILURES

    def by_chains() -> _Samples:
        run = run_subset(g, row, substream(key, _CHECK_STREAM), floor, Levels(chains))
        return _Samples(run.failure_samples, run.pf, run.bound, run.evaluations)

    none = _Samples(np.zeros((chains, g.dimension)), np.float64(0), np.float64(1), np.int64(0))
    chained = when(needs_chains, by_chains, none)
    rough_pf = xp.where(needs_chains, chained.pf, drawn_pf)
    rough_pf = xp.where(rough_pf > 0, rough_pf, drawn_pf)

    # Draws that needed chains hold few distinct failures, so a quarter of the places is enough for them.
    with_chains = xp.concatenate([u[::4], chained.u])
    mass_with_chains = xp.concatenate([xp.full(KEPT // 4, 4 * drawn_pf / KEPT), xp.full(chains, chained.pf / chains)])
    vacant = len(with_chains) - KEPT
    alone = xp.pad(u, ((0, vacant), (0, 0))), xp.pad(xp.full(KEPT, drawn_pf / KEPT), (0, vacant))
    u, mass = select(needs_chains, (with_chains, mass_with_chains), alone)

    cones = cones_of(g, row, points, rough_pf, select(mass > 0, u, 0.0))
    own_key = substream(key, _SOBOL_STREAM)
    check, evaluations = check_by(g, row, cones, sobol_sets(g, own_key), u, mass)

    is_impossible = (rough_pf == 0) & (xp.asarray(points.code)[row] == Code.NO_FAILURE_POINT)
    is_negligible = (rough_pf == 0) & (chained.bound < floor)
    code = xp.where(is_negligible, Code.NO_FAILURES_SEEN, Code.NOT_REACHED)
    plan = LinePlan(
        key=own_key,
        cones=cones,
        check=check,
        bound=xp.minimum(xp.maximum(chained.bound, 10 * rough_pf), 1.0),
        code_if_none=xp.where(is_impossible, Code.NO_FAILURE_POINT, code),
        batches=np.zeros(len(cones.distances), np.int64),
    )
    of_curvatures = (cones.axes[:, 0].any(axis=1) & cones.is_used).sum() * (g.dimension + 1)
    return plan, chained.evaluations + of_curvatures + evaluations


def unchecked_plan(g: LimitStates, row: Array, key: Array, points: FoundMPPs, rough_pf: Array) -> LinePlan:
    """Lines without a check, for a caller that checks its answer in another way."""
    cones = cones_of(g, row, points, rough_pf, np.zeros((1, g.dimension)))
    no_check = Check.of(np.zeros(0), np.zeros(0, np.int64), np.zeros(0))
    batches = np.zeros(len(cones.distances), np.int64)
    return LinePlan(key, cones, no_check, np.float64(1), np.int64(Code.NOT_REACHED), batches)


def follow_plan(
    g: LimitStates, row: Array, plan: LinePlan, precision: Precision, limit: Limit
) -> tuple[Estimate, LinePlan]:
    """The row's estimate, and the plan with the batches that it took."""
    xp = backend(g, row, plan)
    estimate, batches = estimate_by_lines(g, row, plan.cones, plan.sobol(g), plan.check, plan.bound, precision, limit)
    estimate = dataclasses.replace(estimate, code=xp.where(estimate.pf > 0, estimate.code, plan.code_if_none))
    return estimate, dataclasses.replace(plan, batches=batches)


def _blank_plans(g: LimitStates, places: int, samples: int) -> LinePlan:
    plan = LinePlan(
        key=np.zeros(2, np.uint32),
        cones=Cones.blank(places, g.dimension),
        check=Check(np.zeros(samples), np.zeros(samples, np.int64), np.zeros(samples), np.zeros(samples)),
        bound=np.float64(0),
        code_if_none=np.int64(0),
        batches=np.zeros(places, np.int64),
    )
    return jax.tree.map(lambda leaf: np.zeros((g.rows.size, *leaf.shape), leaf.dtype), plan)

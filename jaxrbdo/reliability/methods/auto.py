"""The default analysis. For each limit state it takes the first sampler that reaches the precision:

1. crude Monte Carlo, which assumes nothing, wherever that is cheap enough;
2. importance sampling, checked by subset simulation;
3. subset simulation, where the check shows a region that no mixture covers;
4. crude Monte Carlo after all, where g gives the others nothing to follow.
"""

import dataclasses

import numpy as np

from ...budget import current_budget
from ...errors import number_between, whole_number
from ...model.cost import AMPLE_BUDGET
from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, host_or_jit, is_traced, pytree, stop_gradient, take, when
from ...numerics.draws import substream
from ...status import Sampler
from ..results.sampled import SampledAnalysis, sampled_analysis
from ..sampling.budgeted import estimate_within
from ..sampling.crude import Counts, binomial_interval, count_failures, crude_estimate, samples_for
from ..sampling.estimate import Estimate
from ..sampling.precision import FixedCov, Precision
from ..sampling.rare import default_limit, design_points, row_by_row, weighted_estimate
from ..sampling.subset import Levels, default_samples_a_level, subset_estimate
from .method import Method

_CRUDE_WORK = 2**33  # a second at most, which is less than the other samplers take to compile
_ROW_SAMPLES = 3 * 10**5  # what they spend on one row, counted in crude samples


@pytree
class AutoAnalysis(SampledAnalysis):
    """What `Auto` finds.

    Attributes:
        used: By limit state, the name of the sampler that gave its answer.
    """

    used: dict[str, Sampler]

    def _columns(self) -> dict[str, list[str]]:
        codes = self._rows.join({name: sampler.code for name, sampler in self.used.items()})
        return super()._columns() | {"by": [str(Sampler(code)) for code in codes]}


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """Choose and combine the samplers until the standard error of every pf is at most `cov` of it.

    `max_samples` is the most that one sampler spends on one limit state, besides its scouting. By default it is
    some seconds' worth. A limit state that falls short says so in its status, and warns.
    """

    cov: float = 0.02
    max_samples: int | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._set(cov=number_between("Auto: cov", self.cov, 0, 1))
        if self.max_samples is not None:
            self._set(max_samples=whole_number("Auto: max_samples", self.max_samples, 1000, 10**12))

    def _analyze(self, g: LimitStates, key: Array) -> AutoAnalysis:
        if self.max_samples:
            g.cost.allow(self.max_samples)
        return sample_to(g, key, FixedCov(np.full(g.rows.size, self.cov)), self.max_samples)


def sample_to(g: LimitStates, key: Array, precision: Precision, most: int | None = None) -> AutoAnalysis:
    if g.cost.is_limited:
        estimate = estimate_within(
            stop_gradient(g), key, stop_gradient(precision), min(current_budget().left, most or AMPLE_BUDGET)
        )
        estimate = estimate.marked(_is_short(estimate, precision))
    else:
        limits = np.int64(most or default_limit(g)), np.int64(most or 10**10)
        estimate = _estimate(stop_gradient(g), key, stop_gradient(precision), *limits)
    used = {name: Sampler(code) for name, code in g.rows.split(estimate.sampler).items()}
    return AutoAnalysis(**vars(sampled_analysis("Auto", g, key, estimate)), used=used)


def _is_short(estimate: Estimate, precision: Precision) -> Array:
    return estimate.cov > precision(estimate.pf, estimate.high)


def _count_where_cheap(g: LimitStates, key: Array, precision: Precision, most: Array) -> Counts:
    xp, first_look = backend(g, key, precision), int(np.clip(2**30 // g.work, 2**10, 2**16))

    def wanted(counts: Counts) -> Array:
        n = xp.maximum(counts.samples, 1)
        high = binomial_interval(counts.failures, n)[1]
        cov = precision(counts.failures / n, high)
        next_look = xp.where(cov < np.inf, samples_for(counts, xp.minimum(cov, 1.0), most), 0)
        # Samples serve all rows at once, so the more rows want them, the more are worth drawing.
        affordable = xp.minimum(_CRUDE_WORK // g.work + _ROW_SAMPLES * (next_look > n).sum(), most)
        at_least = (1 - high) / (high * cov**2)
        is_near_floor = 4 * precision.floor * affordable > 0.1  # seeing no failure could settle it
        next_look = xp.where((at_least <= affordable) | is_near_floor & (counts.failures == 0), next_look, 0)
        return xp.where(counts.samples > 0, next_look.max(), xp.minimum(first_look, most))

    return count_failures(g, key, wanted, Counts.none(g.rows.size))


def _rare_rows(g: LimitStates, key: Array, precision: Precision, most: Array, rows: Array, crude: Estimate) -> Estimate:
    def by_subsets(row: Array) -> Estimate:
        own_key, levels = substream(substream(key, row), 4), Levels(default_samples_a_level(g) // 10)
        return subset_estimate(g, row, own_key, levels, take(precision, row), most).by(Sampler.SUBSET)

    if not g.has_gradient:
        return row_by_row(by_subsets, rows, crude, traced=is_traced(g))
    points = design_points(g, rows)

    def of_row(row: Array) -> Estimate:
        own, samples = take(precision, row), (backend(most).minimum(4096, most), most)
        weighted = weighted_estimate(g, row, key, points, own, samples).by(Sampler.IMPORTANCE)

        def the_better() -> Estimate:
            subsets = by_subsets(row)
            # Either can only miss a region, never invent one: a clearly larger answer is the truer.
            return weighted.replaced((subsets.cov < weighted.cov) & (subsets.high > weighted.low), subsets)

        return when(_is_short(weighted, own) & (weighted.high > own.floor), the_better, weighted)

    crude = crude.having_spent(points.evaluations, points.gradient_evaluations)
    return row_by_row(of_row, rows, crude, traced=is_traced(g))


@host_or_jit
def _estimate(g: LimitStates, key: Array, precision: Precision, most: Array, most_shared: Array) -> Estimate:
    xp, counts = backend(g), _count_where_cheap(g, key, precision, most_shared)
    crude = crude_estimate(g, key, counts).by(Sampler.CRUDE)
    rows = _is_short(crude, precision) & ~(counts.nans.any() & g.raise_on_nan)
    rare = when(rows.any(), lambda: _rare_rows(g, substream(key, 1), precision, most, rows, crude), crude)

    is_open = rows & rare.is_refuted_by(crude) | rows & _is_short(rare, precision) & (rare.high * most > 1)

    def wanted(counts: Counts) -> Array:
        cov = xp.minimum(precision(counts.failures / counts.samples, crude.high), 1.0)
        return xp.where(is_open, samples_for(counts, cov, most), 0).max()

    def by_more_samples() -> Estimate:
        more = crude_estimate(g, key, count_failures(g, key, wanted, counts))
        is_better = rows & rare.is_refuted_by(more) | is_open & (
            (more.cov < rare.cov) | (rare.pf == 0) & (more.high < rare.high)
        )
        return rare.replaced(is_better, more).having_spent(-counts.samples, 0)

    estimate = when(is_open.any(), by_more_samples, rare)
    return estimate.marked(_is_short(estimate, precision))

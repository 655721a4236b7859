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
from ..results.sampled import SampledAnalysis, SampledRows
from ..sampling.budgeted import estimate_within
from ..sampling.crude import Counts, binomial_interval, count_failures, crude_estimate, samples_for
from ..sampling.estimate import Estimate
from ..sampling.precision import FixedCov, Precision
from ..sampling.rare import default_limit, design_points, row_by_row, weighted_estimate
from ..sampling.subset import Levels, default_samples_a_level, subset_estimate
from .method import Method

_CRUDE_WORK = 2**33  # a second at most, which is less than the other samplers take to compile
_ROW_SAMPLES = 3 * 10**5  # what they spend on one row, counted in crude samples
_MOST_SHARED_SAMPLES = 10**10  # crude ones, which serve all rows at once
_FIRST_LOOK_WORK = 2**30
_FIRST_LOOK_SAMPLES = 2**10, 2**16  # the fewest and the most
_LEAST_IMPORTANCE_SAMPLES = 4096
_STEPS_A_CHAIN = 10  # of subset simulation: one over its level probability
_RARE_STREAM = 1
_SUBSET_STREAM = 4  # of a row's key; importance sampling takes those below it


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


@pytree
class AutoRows(SampledRows):
    def named(self) -> AutoAnalysis:
        used = {name: Sampler(code) for name, code in self.g.rows.split(self.estimate.sampler).items()}
        return AutoAnalysis(**self.sampled_fields(), used=used)


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """Choose and combine the samplers until the standard error of every pf is at most `cov` of it.

    `max_samples` is the most that one sampler spends on one limit state, besides its pilot runs. By default it is
    some seconds' worth. A limit state that falls short says so in its status, and warns.
    """

    cov: float = 0.02
    max_samples: int | None = dataclasses.field(default=None, kw_only=True)
    _turns_bayesian = True

    def __post_init__(self) -> None:
        self._set(cov=number_between("Auto: cov", self.cov, 0, 1))
        if self.max_samples is not None:
            self._set(max_samples=whole_number("Auto: max_samples", self.max_samples, 1000, 10**12))

    def _analyze_rows(self, g: LimitStates, key: Array) -> AutoRows:
        if self.max_samples:
            g.cost.allow(self.max_samples)
        return sample_to_precision(g, key, FixedCov(np.full(g.rows.size, self.cov)), self.max_samples)


def sample_to_precision(g: LimitStates, key: Array, precision: Precision, most: int | None = None) -> AutoRows:
    """Sample every row until its CoV is what `precision` asks. One sampler spends `most` on one row at most."""
    if g.cost.is_limited:
        runs = min(current_budget().left, most or AMPLE_BUDGET)
        estimate = estimate_within(stop_gradient(g), key, stop_gradient(precision), runs)
        estimate = estimate.marked(_is_short(estimate, precision))
    else:
        most_a_row = np.int64(most or default_limit(g))
        most_shared = np.int64(most or _MOST_SHARED_SAMPLES)
        estimate = _estimate(stop_gradient(g), key, stop_gradient(precision), most_a_row, most_shared)
    return AutoRows.of("Auto", g, key, estimate)


def _is_short(estimate: Estimate, precision: Precision) -> Array:
    """Whether the estimate is less precise than was asked."""
    return estimate.cov > precision(estimate.pf, estimate.high)


@host_or_jit
def _estimate(g: LimitStates, key: Array, precision: Precision, most: Array, most_shared: Array) -> Estimate:
    """The four steps of the module's docstring."""
    xp = backend(g)

    # Step 1.
    counts = _count_where_cheap(g, key, precision, most_shared)
    crude = crude_estimate(g, key, counts).by(Sampler.CRUDE)
    will_raise = counts.nans.any() & g.raise_on_nan
    is_rare = _is_short(crude, precision) & ~will_raise

    # Steps 2 and 3.
    def by_rare_event_samplers() -> Estimate:
        return _rare_rows(g, substream(key, _RARE_STREAM), precision, most, is_rare, crude)

    rare = when(is_rare.any(), by_rare_event_samplers, crude)

    # Step 4.
    crude_could_see_it = rare.high * most > 1
    is_open = is_rare & (rare.is_refuted_by(crude) | (_is_short(rare, precision) & crude_could_see_it))

    def samples_wanted(counts: Counts) -> Array:
        cov = xp.minimum(precision(counts.failures / counts.samples, crude.high), 1.0)
        return xp.where(is_open, samples_for(counts, cov, most), 0).max()

    def by_more_samples() -> Estimate:
        more = crude_estimate(g, key, count_failures(g, key, samples_wanted, counts))
        is_tighter = (more.cov < rare.cov) | ((rare.pf == 0) & (more.high < rare.high))
        is_better = (is_rare & rare.is_refuted_by(more)) | (is_open & is_tighter)
        return rare.replaced(is_better, more).having_spent(-counts.samples, 0)  # both hold the samples of step 1

    estimate = when(is_open.any(), by_more_samples, rare)
    return estimate.marked(_is_short(estimate, precision))


def _count_where_cheap(g: LimitStates, key: Array, precision: Precision, most: Array) -> Counts:
    """Crude samples, for as long as some row can reach its precision with an affordable number of them."""
    xp = backend(g, key, precision)
    first_look = int(np.clip(_FIRST_LOOK_WORK // g.work, *_FIRST_LOOK_SAMPLES))

    def samples_wanted(counts: Counts) -> Array:
        samples = xp.maximum(counts.samples, 1)
        _, highest_pf = binomial_interval(counts.failures, samples)
        cov = precision(counts.failures / samples, highest_pf)
        next_look = xp.where(cov < np.inf, samples_for(counts, xp.minimum(cov, 1.0), most), 0)
        # Samples serve all rows at once, so the more rows want them, the more are worth drawing.
        affordable = xp.minimum(_CRUDE_WORK // g.work + _ROW_SAMPLES * (next_look > samples).sum(), most)
        fewest_needed = (1 - highest_pf) / (highest_pf * cov**2)
        is_near_floor = 4 * precision.floor * affordable > 0.1  # seeing no failure could settle it
        is_cheap = (fewest_needed <= affordable) | (is_near_floor & (counts.failures == 0))
        next_look = xp.where(is_cheap, next_look, 0)
        return xp.where(counts.samples > 0, next_look.max(), xp.minimum(first_look, most))

    return count_failures(g, key, samples_wanted, Counts.none(g.rows.size))


def _rare_rows(g: LimitStates, key: Array, precision: Precision, most: Array, rows: Array, crude: Estimate) -> Estimate:
    """The crude estimate, with the masked rows replaced by importance sampling or subset simulation."""

    def by_subsets(row: Array) -> Estimate:
        own_key = substream(substream(key, row), _SUBSET_STREAM)
        levels = Levels(default_samples_a_level(g) // _STEPS_A_CHAIN)
        return subset_estimate(g, row, own_key, levels, take(precision, row), most).by(Sampler.SUBSET)

    if not g.has_gradient:
        return row_by_row(by_subsets, rows, crude, traced=is_traced(g))
    points = design_points(g, rows)

    def of_row(row: Array) -> Estimate:
        own_precision = take(precision, row)
        least = backend(most).minimum(_LEAST_IMPORTANCE_SAMPLES, most)
        weighted = weighted_estimate(g, row, key, points, own_precision, (least, most)).by(Sampler.IMPORTANCE)

        def the_better_of_both() -> Estimate:
            subsets = by_subsets(row)
            # Either can only miss a region, never invent one: a clearly larger answer is the truer.
            return weighted.replaced((subsets.cov < weighted.cov) & (subsets.high > weighted.low), subsets)

        needs_subsets = _is_short(weighted, own_precision) & (weighted.high > own_precision.floor)
        return when(needs_subsets, the_better_of_both, weighted)

    crude = crude.having_spent(points.evaluations, points.gradient_evaluations)
    return row_by_row(of_row, rows, crude, traced=is_traced(g))

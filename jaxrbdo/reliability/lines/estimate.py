"""One row's pf from its lines: more batches in the cones that add most to the error, until it is small enough."""

import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, is_traced, pytree, repeat_while
from ...numerics.progress import progress
from ...numerics.special import Z95
from ...numerics.stratified import REPLICATES, T95, SobolSets
from ...status import Code, Sampler
from ..sampling.estimate import Estimate, row_estimate
from ..sampling.precision import Precision
from .batches import Sums, add_batches, batch_size
from .check import Check
from .cones import Cones

_FEWEST_LINES = 256
_MOST_MISSED = 0.05  # the share of the failure region that may be out of the lines' reach without a warning
_NEGLIGIBLE = 1e-4  # of pf: the grid meets NaNs that are too improbable to matter
_EXTRA_CARE = 1.1  # on the CoV, since a look at which the replicates happen to agree ends the sampling

_SET_UP = 5 * 10**4  # evaluations that another sampler spends before its first sample


@pytree
class Limit:
    """The evaluations that one row may spend on its lines."""

    most: Array
    rival: Array = np.inf  # what another sampler would spend, times the squared CoV that it reaches

    def allows(self, evaluations: Array, shortfall: Array, cov: Array) -> Array:
        """Whether to go on to so many evaluations, with a CoV that is now `shortfall` times the wanted `cov`."""
        at_best = evaluations * backend(shortfall).maximum(shortfall / 2, 1.0)  # the error falls as 1 / lines at best
        return (evaluations <= self.most) & (at_best <= _SET_UP + self.rival / cov**2)


def estimate_by_lines(
    g: LimitStates,
    row: Array,
    cones: Cones,
    sobol: SobolSets,
    check: Check,
    bound: Array,
    precision: Precision,
    limit: Limit,
) -> tuple[Estimate, Array]:
    """The row's estimate, and the batches that each cone has had. If no line fails, pf is at most `bound`."""
    xp = backend(g, row, cones, sobol, check, precision)
    most_batches = sobol.length // batch_size()

    def wanted(sums: Sums) -> Array:
        estimate, variances = _estimate(sums, check, bound)
        wanted_cov = precision(estimate.pf, estimate.high)
        shortfall = estimate.cov / wanted_cov

        # Sobol points come in powers of two.
        gains = xp.where(cones.is_used & (sums.batches < most_batches), variances / xp.maximum(sums.batches, 1), -1.0)
        is_doubled = (gains >= gains.max() / 4) & (gains >= 0)
        doubled = xp.where(is_doubled, 2 * sums.batches, sums.batches)
        evaluations = sums.evaluations * (doubled.sum() / sums.batches.sum())
        goes_on = (shortfall > 1) & (estimate.pf > 0) & limit.allows(evaluations, shortfall, wanted_cov)
        return xp.where(goes_on, doubled, sums.batches)

    def extend(state: tuple[Sums, Array]) -> tuple[Sums, Array]:
        sums = add_batches(g, row, cones, sobol, *state)
        more = wanted(sums)
        if not traced:
            report(int(sums.batches.sum()), int(more.sum()))
        return sums, more

    def is_short(state: tuple[Sums, Array]) -> Array:
        sums, wanted = state
        return (wanted > sums.batches).any()

    traced = is_traced(g, row, cones, sobol, check, precision)
    none = Sums.none(cones)
    first_look = cones.is_used * xp.where(cones.is_used.sum() * batch_size() < _FEWEST_LINES, 2, 1)
    with progress("Sampling") as report:
        sums, _ = repeat_while(is_short, extend, (none, first_look), traced=traced)
    return _estimate(sums, check, bound)[0], sums.batches


def _estimate(sums: Sums, check: Check, bound: Array) -> tuple[Estimate, Array]:
    """The estimate so far, and each cone's part of its squared CoV."""
    xp = backend(sums, check)
    lines = sums.batches * batch_size()
    weight, probability, weight_square, product, nan = (sums.totals / xp.maximum(lines, 1)[:, None, None]).T

    # The weights' mean is known to be one, so they serve as a control variate. That keeps a plane exact.
    mean_weight = weight.sum(axis=0)
    covariance = product.sum(axis=0) - mean_weight * probability.sum(axis=0)
    slope = covariance / xp.maximum(weight_square.sum(axis=0) - mean_weight**2, 1e-6)
    by_replicate = probability - slope * (weight - 1 / REPLICATES)
    pf_by_cone = by_replicate.sum(axis=0)
    pf = pf_by_cone.sum()
    deviations = (by_replicate - pf_by_cone / REPLICATES).T / pf
    between_replicates = (deviations**2).sum(axis=1) * REPLICATES / (REPLICATES - 1) * (_EXTRA_CARE * T95 / Z95) ** 2

    # Replicates agree exactly on a plane, though the next line could be the first to find it otherwise.
    of_one_line = xp.minimum(pf_by_cone, abs(1 - pf)) / pf / xp.maximum(lines, 1)
    unseen, missed = check.variances(pf_by_cone, lines)
    variances = between_replicates + of_one_line**2 + unseen

    nan_share = nan.sum()
    estimate = row_estimate(
        pf=pf,
        cov=xp.sqrt(variances.sum()),
        evaluations=sums.evaluations,
        bound=bound,
        nan_share=xp.where(nan_share > _NEGLIGIBLE * pf, xp.minimum(nan_share, pf), 0.0),
        nan_point=sums.nan_point,
    )
    return estimate.marked(missed > _MOST_MISSED, Code.UNCONFIRMED).by(Sampler.LINES), variances

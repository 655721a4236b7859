"""An unbiased correction of a surrogate's pf by true runs (after Dubourg, Sudret and Deheeger 2013).

    pf = pf of the surrogate + E[1(g <= 0) - 1(surrogate <= 0)]

The second term is sampled. Most runs go where the surrogate may have the wrong sign, and some go anywhere, so the
estimate is unbiased however wrong the surrogate is. Only its error depends on the surrogate.
"""

import dataclasses
import functools

import numpy as np

from ..model.limit_states import LimitStates
from ..numerics.special import Z95, ndtr, ndtri
from .emulation.tails import FAILURES, LEAST_PF, Tail, covering_density
from .study import Study, all_rows_at

_POOL = 2**14  # samples on the surrogate, from which the runs are drawn
_POOL_FOR_A_RUN = 32
# Of the runs: those on doubtful samples near the surrogate's failure region, on any doubtful ones, and on any at all.
_SHARES = np.array([0.6, 0.25, 0.15])
_NEAR = 30.0  # a sample's importance weight over pf, up to which it counts as near
_LEAST_BAND = 0.02  # in beta, in case the surrogate's own is too narrow
_FIRST_STAGE = 64


@dataclasses.dataclass(frozen=True)
class Correction:
    """What to add to the surrogate's pf."""

    difference: float = 0.0
    variance: float = 0.0
    samples: int = 0

    @property
    def half_width(self) -> float:
        return Z95 * self.variance**0.5

    def times(self, factor: float) -> "Correction":
        return Correction(self.difference * factor, self.variance * factor**2, self.samples)

    def pooled_with(self, other: "Correction") -> "Correction":
        samples = self.samples + other.samples
        own, others = self.samples / samples, other.samples / samples
        difference = own * self.difference + others * other.difference
        return Correction(difference, own**2 * self.variance + others**2 * other.variance, samples)


def pool_for(study: Study, g: LimitStates, row: int, tail: Tail, samples: int) -> Tail:
    """Many samples on the surrogates, from which so many true ones can be drawn."""
    evaluate = functools.partial(study.emulation.bands, g, row)
    size = max(_POOL, 2 ** (_POOL_FOR_A_RUN * samples).bit_length())
    return Tail.drawn(evaluate, covering_density(evaluate, tail, FAILURES, study.rng), size, study.rng)


def correction_by(study: Study, g: LimitStates, row: int, pool: Tail, samples: int) -> Correction:
    """From so many true evaluations of the limit states. The surrogates do not learn from them."""
    beta = float(-ndtri(np.float64(np.clip(pool.pf, LEAST_PF, 0.5))))
    band = np.maximum(pool.bands.toward_zero / 2, _LEAST_BAND * pool.slope(beta) + 1e-300)
    doubt = pool.weights * np.sqrt(ndtr(-abs(pool.bands.mean) / band)) + 1e-300  # best if the band is right
    is_near = pool.weights * len(pool.u) <= _NEAR * max(pool.pf, LEAST_PF)
    kinds = np.array([doubt * is_near + 1e-300, doubt, np.ones(len(doubt))])
    chances = _capped(samples * (_SHARES / kinds.sum(axis=1)) @ kinds)

    # Systematic sampling in the order of the predicted values, which spreads the runs evenly over both sides.
    order = np.argsort(pool.bands.mean)
    marks = np.arange(samples) + study.rng.uniform(1e-9, 1 - 1e-9)
    drawn = order[np.searchsorted(np.cumsum(chances[order]), marks)]
    (true,) = study.true_values([all_rows_at(g, pool.u[drawn])], teach=False)

    study.true_samples += samples
    weights = pool.weights[drawn] / chances[drawn]
    terms = weights * (1.0 * ~(true[:, row] > 0) - (pool.bands.mean[drawn] <= 0))
    # As if two more signs were wrong, so that seeing none gives the rule of three and not an error of zero.
    return Correction(terms.sum(), terms @ terms + 2 * np.median(weights) ** 2, samples)


def _capped(chances: np.ndarray) -> np.ndarray:
    """With none above one, and the same sum."""
    total = chances.sum()
    while (is_sure := chances >= 1).any() and chances.max() > 1:
        chances = np.where(is_sure, 1.0, chances * (total - is_sure.sum()) / chances[~is_sure].sum())
    return chances


def correction_to(study: Study, g: LimitStates, row: int, tail: Tail, tolerance: float, most: int) -> Correction:
    """In growing stages, until the interval is within `tolerance` of pf, or `most` evaluations are spent."""
    correction = Correction()
    wanted = _FIRST_STAGE
    while (samples := min(study.whole_batches(wanted), most - correction.samples)) > 0:
        pool = pool_for(study, g, row, tail, samples)
        correction = correction.pooled_with(correction_by(study, g, row, pool, samples))
        excess = correction.half_width / (tolerance * max(pool.pf + correction.difference, 1e-300))
        if excess <= 1:
            break
        wanted = int(np.clip(correction.samples * (min(excess, 2) ** 2 - 0.9), _FIRST_STAGE, 2 * correction.samples))
    return correction


def confirmations(study: Study, g: LimitStates, tails: dict[int, Tail]) -> dict[int, Correction]:
    """The runs of `confirm=`, shared evenly among these rows."""
    samples = study.settings.confirm // study.runs_a_point
    shares = [len(share) for share in np.array_split(np.arange(samples), max(len(tails), 1))]
    corrections = {}
    for (row, tail), share in zip(tails.items(), shares, strict=False):
        if share:
            corrections[row] = correction_by(study, g, row, pool_for(study, g, row, tail, share), share)
    return corrections

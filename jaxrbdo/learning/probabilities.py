"""Active learning for `analyze`: refine the surrogates until every pf is known to the tolerance.

1. Sample each row's failure region on the surrogates, with their error bands.
2. While the bands leave a pf too uncertain, run the solvers where that shrinks them most, and go back to 1.
3. Test the surrogates on fresh runs. After a surprise go back to 1.
4. If they stop improving before that, correct their pf by true samples.
"""

import functools

import numpy as np

from ..model.limit_states import LimitStates
from ..numerics.special import hazard, ndtr, ndtri
from ..status import Code
from . import self_test
from .correction import Correction, confirmations, correction_to
from .emulation.bands import Bands
from .emulation.emulated import Doubt
from .emulation.tails import FAILURES, LEAST_PF, Region, Tail, sample_tail
from .estimates import RowEstimate, beta_of, estimate_row, final_stage
from .next_runs import resampled
from .study import Stage, Study

_SAMPLES = 2048
_DECIDING_SAMPLES = 8192  # before the learning ends
_FAR_TAIL = Region(1e-30, has_all_failures=True)
_ROWS_AT_A_TIME = 6  # the most uncertain ones choose the next runs
_DOUBTFUL_POINTS = 256
_LARGEST_ERROR = 1000.0  # in tolerances
_SLACK = 1.2  # times the tolerance: the final sampling alone can move an interval so much
_SAMPLING_SHARE = 1 / 8  # of the tolerance: the CoV of the final sampling
FEWEST_TRUE_SAMPLES = 20


def error_of(tail: Tail, tolerance: float) -> float:
    """The half-width of the surrogates' range of pf, in tolerances."""
    least, greatest = tail.pf_range
    if greatest <= LEAST_PF:
        return 0.0
    return min(np.log(greatest / max(least, 1e-300)) / (2 * np.log1p(tolerance)), _LARGEST_ERROR)


def doubts_in(
    study: Study, g: LimitStates, d: np.ndarray, row: int, tail: Tail, level: float, weight: float
) -> list[Doubt]:
    """The samples that may lie on the other side of `level`, each as important as it is probable and uncertain."""
    bands = tail.bands
    band = np.where(bands.mean > level, bands.mean - bands.low, bands.high - bands.mean)
    with np.errstate(all="ignore"):
        wrong_side = np.nan_to_num(ndtr(-2 * abs(bands.mean - level) / band))
    importance = tail.weights * wrong_side
    if not importance.any():
        return []
    kept, importance = resampled(weight * importance / importance.sum(), _DOUBTFUL_POINTS, study.rng)
    return study.emulation.doubts(g, d, row, tail.u[kept], importance)


class _Learning:
    def __init__(self, study: Study, g: LimitStates, d: np.ndarray) -> None:
        self.study = study
        self.g = g
        self.d = d
        self.rows = list(range(g.rows.size))
        self.tolerance = study.settings.tolerance
        self.tails: dict[int, Tail] = {}
        self.is_stalled = False

    @property
    def errors(self) -> np.ndarray:
        return np.array([error_of(self.tails[row], self.tolerance) for row in self.rows])

    @property
    def within_reach(self) -> dict[int, Tail]:
        return {row: tail for row, tail in self.tails.items() if tail.pf_range[1] > LEAST_PF}

    def sample(self, rows: list[int], afresh: bool = True, samples: int = _DECIDING_SAMPLES) -> None:
        """Step 1."""
        for row in rows:
            evaluate = functools.partial(self.study.emulation.bands, self.g, row)
            last = None if afresh else self.tails[row]
            self.tails[row] = sample_tail(evaluate, self.g.dimension, FAILURES, samples, self.study.rng, last)
        pf = np.array([[self.tails[row].pf, *self.tails[row].pf_range] for row in self.rows]).T
        worst = pf[:, self.errors.argmax()]
        stage = Stage(self.study.runs, -ndtri(pf[0]), -ndtri(pf[2]), -ndtri(pf[1]))
        self.study.record(stage, f"pf {worst[0]:.3g} ({worst[1]:.3g} to {worst[2]:.3g})")

    def refine(self) -> bool:
        """Step 2. False if no run can be made."""
        errors = self.errors
        rows = [row for row in np.argsort(-errors)[:_ROWS_AT_A_TIME].tolist() if errors[row] > 1]
        doubts = []
        for row in rows:
            doubts += doubts_in(self.study, self.g, self.d, row, self.tails[row], 0.0, min(errors[row], 10))
        if not self.study.learn(doubts, self_test.runs_to_reserve(self.study)):
            return False
        self.sample(rows, afresh=len(rows) <= 2, samples=_SAMPLES)
        if self.errors.max() <= 1:
            self.sample(self.rows)
        return True

    def test(self) -> None:
        """Step 3."""
        betas = {row: beta_of(np.clip(tail.pf, LEAST_PF, 0.9)) for row, tail in self.within_reach.items()}
        allowed = self.tolerance / hazard(max([1.0, *betas.values()]))
        furthest = max(betas.values(), default=beta_of(LEAST_PF))
        self_test.run_test(self.study, self_test.Subject(self.g, self.d, self.tails, betas, furthest, allowed))
        self.sample(self.rows)

    def learn(self) -> None:
        self.sample(self.rows)
        while self.errors.max() > 1 or not self.study.is_tested:
            if not self.study.is_learning(max(self.errors.max(), 1.0)):
                self.is_stalled = True
                break
            if self.errors.max() > 1 and self.refine():
                continue
            if self.study.is_tested or self.study.affordable < 2 * self.study.runs_a_point:
                break
            runs = self.study.runs
            self.test()
            if self.study.runs == runs:  # the solvers' inputs do not vary
                break
        if self.errors.max() > 1:
            self.sample(self.rows)

    def corrections(self) -> dict[int, Correction]:
        """Step 4, for the rows that need it."""
        errors = self.errors
        rows = [row for row in self.within_reach if errors[row] > 1 or not self.study.is_tested]
        corrections = {}
        for done, row in enumerate(rows):
            most = self.study.affordable // (self.study.runs_a_point * (len(rows) - done))
            if most >= FEWEST_TRUE_SAMPLES:
                corrections[row] = correction_to(self.study, self.g, row, self.tails[row], self.tolerance, most)
        return corrections


def _far_tail(study: Study, g: LimitStates, row: int) -> Tail:
    def without_bands(u: np.ndarray, _: bool) -> Bands:
        return study.emulation.bands(g, row, u, with_bands=False)

    return sample_tail(without_bands, g.dimension, _FAR_TAIL, _SAMPLES, study.rng)


def learn_probabilities(study: Study, g: LimitStates, d: np.ndarray) -> list[RowEstimate]:
    """Each row's pf at the design `d`. The study has made its first runs."""
    learning = _Learning(study, g, d)
    learning.learn()
    errors = learning.errors
    fallbacks = learning.corrections() if learning.is_stalled or errors.max() > 1 else {}
    corrections = dict(fallbacks)
    for row, correction in confirmations(study, g, learning.within_reach).items():
        corrections[row] = correction.pooled_with(fallbacks.get(row, Correction()))

    estimates = []
    for row, tail in learning.tails.items():
        if row not in learning.within_reach:  # no run is spent on it, but its estimate is still the best guess
            tail = _far_tail(study, g, row)
        estimate = estimate_row(study, g, row, tail, _SAMPLING_SHARE * learning.tolerance, corrections.get(row))
        if row not in corrections and not study.is_tested:
            estimate = estimate.marked(Code.UNTESTED)
        is_short = errors[row] > 1 or row in fallbacks
        if is_short and estimate.relative_error > _SLACK * learning.tolerance:
            estimate = estimate.marked(Code.RUNS_SPENT)
        elif estimate.relative_error > 2 * learning.tolerance and row not in corrections:
            estimate = estimate.marked(Code.IMPRECISE)
        estimates.append(estimate.marked(Code.NOT_LEARNING) if row in fallbacks else estimate)
    study.record(final_stage(study, estimates), "")
    return estimates

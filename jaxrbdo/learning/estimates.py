"""The final pf of each row, with an interval that holds the errors of the surrogates and of the sampling."""

import dataclasses
import functools

import numpy as np

from ..model.limit_states import LimitStates
from ..numerics.backend import Array
from ..numerics.special import Z95, ndtri
from ..reliability.sampling.estimate import Estimate
from ..status import Code, Sampler
from .correction import Correction
from .emulation.tails import FAILURES, LEAST_PF, Tail, covering_density, sample_precisely
from .study import Stage, Study

_REMOTE_COV = 0.1
_BAND_SAMPLES = 8192


@dataclasses.dataclass(frozen=True)
class RowEstimate:
    pf: float
    low: float
    high: float
    code: int
    nan_share: float
    nan_point: np.ndarray
    sampler: int = Sampler.SURROGATE

    def corrected(self, correction: Correction, sampling_error: float) -> "RowEstimate":
        """The true samples take the place of the surrogate's own error band."""
        pf = float(np.clip(self.pf + correction.difference, 0.0, 1.0))
        half_width = np.hypot(correction.half_width, sampling_error)
        low, high = max(pf - half_width, 0.0), min(pf + half_width, 1.0)
        return dataclasses.replace(self, pf=pf, low=low, high=high, sampler=Sampler.CORRECTED)

    @property
    def relative_error(self) -> float:
        """The half-width of the interval, over pf."""
        return (self.high - self.low) / (2 * self.pf) if self.pf > 0 else np.inf

    def marked(self, code: int) -> "RowEstimate":
        return dataclasses.replace(self, code=code) if self.code == Code.CONVERGED else self


def estimate_row(
    study: Study, g: LimitStates, row: int, tail: Tail, cov: float, correction: Correction | None = None
) -> RowEstimate:
    """On fresh samples. `tail` is one of the row's failure region, and `cov` is that of the sampling."""
    evaluate = functools.partial(study.emulation.bands, g, row)
    is_remote = tail.pf_range[1] <= LEAST_PF
    if is_remote:
        cov = max(cov, _REMOTE_COV)
    else:
        tail = Tail.drawn(evaluate, covering_density(evaluate, tail, FAILURES, study.rng), _BAND_SAMPLES, study.rng)
    sampled = sample_precisely(evaluate, tail.density, cov, study.rng)

    least, greatest = tail.pf_range
    below = sampled.pf * (1 - least / tail.pf) if tail.pf else sampled.pf
    low = max(sampled.pf - np.hypot(below, sampled.half_width), 0.0)
    high = min(sampled.pf + np.hypot(greatest - tail.pf, sampled.half_width), 1.0)
    estimate = RowEstimate(sampled.pf, low, high, Code.CONVERGED, sampled.nan_share, sampled.nan_point)
    if is_remote:
        return dataclasses.replace(estimate, low=0.0, high=max(high, LEAST_PF), code=Code.TOO_RARE_TO_LEARN)
    return estimate if correction is None else estimate.corrected(correction, sampled.half_width)


def beta_of(pf: float) -> float:
    return float(-ndtri(np.float64(pf)))


def final_stage(study: Study, rows: list[RowEstimate], is_shown: Array = True, objective: float = np.nan) -> Stage:
    """The last point of the learning curve."""
    betas = np.where(is_shown, -ndtri(np.array([[row.pf, row.high, row.low] for row in rows]).T), np.nan)
    return Stage(study.runs + study.true_samples, betas[0], betas[1], betas[2], objective)


def estimate_of(rows: list[RowEstimate], runs: int, gradient_runs: int) -> Estimate:
    """In the form that the samplers give."""
    fields = {name: np.array([getattr(row, name) for row in rows]) for name in vars(rows[0])}
    cov = np.array([row.relative_error / Z95 for row in rows])
    return Estimate(**fields, cov=cov, evaluations=np.int64(runs), gradient_evaluations=np.int64(gradient_runs))

"""Monte Carlo simulation."""

import dataclasses

import numpy as np

from ..errors import number_between, whole_number
from ..model.limit_states import LimitStates
from ..numerics.draws import MOST_SAMPLES
from ..numerics.tracing import Array, frozen
from .method import Method
from .sampling.crude import Counts, count_failures, crude_estimate, samples_for
from .sampling.estimate import SampledAnalysis, marked_imprecise, sampled_analysis


@dataclasses.dataclass(frozen=True)
class MonteCarlo(Method):
    """Count failures among independent draws, in constant memory and on every core.

    Args:
        samples: How many draws; a million by default. With `cov` it is the most to spend, 1e8 by default.
        cov: Go on until the standard error of every pf is at most this share of it.
    """

    samples: int | None = None
    cov: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.cov is not None:
            self._set(cov=number_between("MonteCarlo: cov", self.cov, 0, 1))
        samples = (10**6 if self.cov is None else 10**8) if self.samples is None else self.samples
        self._set(samples=whole_number("MonteCarlo: samples", samples, 1, MOST_SAMPLES))

    def _analyze(self, g: LimitStates, key: Array) -> SampledAnalysis:
        def wanted(counts: Counts) -> Array:
            return np.asarray(self.samples) if self.cov is None else samples_for(counts, self.cov, self.samples).max()

        counts = count_failures(frozen(g), key, wanted, Counts.none(g.rows.size))
        estimate = crude_estimate(frozen(g), key, counts)
        if self.cov is not None:
            estimate = marked_imprecise(estimate, estimate.cov > self.cov)
        return sampled_analysis("MonteCarlo", g, estimate)

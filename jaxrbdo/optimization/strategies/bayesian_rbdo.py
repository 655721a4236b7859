"""Bayesian design over an analysis with a smooth beta (Youn and Wang 2008, eq. 35).

A Bayesian reliability reaches its target when the mean of the conditional ones reaches a level that is found once.
The optimizer holds the index of that mean. Unlike the Bayesian reliability, it goes on rising where all is safe.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from ...model.model import Model
from ...numerics.backend import Array, take
from ...numerics.batching import for_each
from ...numerics.special import ndtri, normal_density
from ...reliability.bayesian.conditional import batch_of, worst_codes
from ...reliability.bayesian.method import Bayesian
from ...reliability.methods.method import Method
from ..core.run import Run, jacobian_of
from ..optimizers.nlp import Linearized


@dataclasses.dataclass(frozen=True)
class MeanTargets:
    """For each row. One without a target, or with one that the prior alone meets, may always fail."""

    pf: np.ndarray  # the most that the mean conditional pf may be
    per_beta: np.ndarray  # how much its index rises when the Bayesian target does by one

    @classmethod
    def of(cls, run: Run, bayesian: Bayesian, d: np.ndarray) -> "MeanTargets":
        g, targets = run.at(d), cls(np.ones(len(run.beta)), np.ones(len(run.beta)))
        priors, count = bayesian._prior_of(g), g.observations
        for row in np.flatnonzero(run.has_target):
            prior = take(priors, row)
            failures = max(prior.allowed_failures(count, run.beta[row]), 1e-12)
            targets.pf[row] = failures / count
            if failures < count:
                step = min(1e-5, failures, count - failures)
                slope = np.diff(ndtri(prior.pf(count, failures + np.array([-step, step]))))[0] / (2 * step)
                targets.per_beta[row] = 1 / (slope * count * normal_density(ndtri(failures / count)))
        return targets

    @property
    def are_held(self) -> np.ndarray:
        return self.pf < 1

    @property
    def beta(self) -> np.ndarray:
        return np.where(self.are_held, -ndtri(self.pf), 0.0)


@functools.cache
def _conditional_betas(analysis: Method) -> Callable[..., tuple[Array, ...]]:
    def at_one(shared: tuple[Model, Array, Array], observation: dict[str, Array]) -> tuple[Array, ...]:
        model, d, key = shared

        def betas(d: Array) -> tuple[Array, tuple[Array, ...]]:
            result = analysis._analyze(model.at(d).given(observation), key)
            return result._flat("beta"), (result._flat("beta"), result._flat("status"), result.evaluations)

        jacobian, found = jacobian_of(betas, len(d), model.rows.size, has_aux=True)(d)
        return jacobian, *found

    return for_each(at_one)


def mean_indices(run: Run, analysis: Method, d: np.ndarray) -> tuple[Linearized, np.ndarray]:
    """The index of each row's mean conditional reliability, summed in logarithms; and its status code."""
    from scipy.special import log_ndtr, logsumexp, ndtri_exp

    model, g = dataclasses.replace(run.model, observed={}), run.at(d)
    jacobian, beta, codes, evaluations = _conditional_betas(analysis)((model, d, run.key), g.observed, batch_of(g))
    run.count(evaluations.sum(), evaluations.sum())
    with np.errstate(all="ignore"):
        failing, safe = (logsumexp(log_ndtr(side * beta), axis=0) - np.log(len(beta)) for side in (-1, 1))
        index = np.where(failing < safe, -ndtri_exp(failing), ndtri_exp(safe))
        weights = np.exp((index**2 - beta**2) / 2)[..., None] / len(beta)  # as in eq. 27
        slopes = np.where(weights == 0, 0.0, weights * jacobian).sum(axis=0)
    is_blind = np.isinf(beta).all(axis=0)  # no observation has scatter within the analysis's reach
    return Linearized(np.where(is_blind, np.nan, index), slopes), worst_codes(codes)

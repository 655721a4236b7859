"""The error of Latin hypercube and Sobol estimates, from the scatter of independent replicates."""

import dataclasses

import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend
from ...numerics.stratified import REPLICATES, T95, Stratified
from .crude import Counts, crude_estimate
from .estimate import Estimate

# Replicates can agree by chance while each is off by a fraction of a count. This variance covers that.
_ROUNDING = 2.5


def _scatter(counts: Counts) -> tuple[Array, Array]:
    """The standard error of each row's total count, and whether enough was seen to tell it."""
    xp = backend(counts)
    n = counts.samples
    failures = counts.failures.sum(axis=1)
    sizes = -((np.arange(REPLICATES) - n) // REPLICATES)  # the samples are dealt to the replicates in turn
    squares = ((counts.failures - failures[:, None] / n * sizes) ** 2).sum(axis=1)
    error = xp.sqrt(squares * REPLICATES / (REPLICATES - 1) + _ROUNDING)
    return error, xp.minimum(failures, n - failures) >= 2 * REPLICATES


def _cov(counts: Counts) -> Array:
    """Each row's CoV: from the replicates' scatter if that is known, and else the binomial one."""
    xp = backend(counts)
    failures = counts.failures.sum(axis=1)
    error, is_known = _scatter(counts)
    error = xp.where(is_known, error, xp.sqrt(failures * (1 - failures / counts.samples)))
    return xp.where(failures > 0, error / xp.maximum(failures, 1), np.inf)


def next_look(counts: Counts, plan: Stratified, cov: float | None) -> Array:
    """How many samples to have: the end of the stage under way, or of the next while some CoV is too large."""
    xp = backend(counts)
    n = counts.samples
    if cov is None:
        return plan.most
    with np.errstate(invalid="ignore"):  # before the first sample
        is_enough = (_cov(counts) <= cov).all()
    return xp.where(is_enough, n, xp.minimum(xp.maximum(2 * n, plan.first_look), plan.most))


def replicated_estimate(g: LimitStates, key: Array, counts: Counts, plan: Stratified) -> Estimate:
    """Every row's pf, with Wilson's interval for the effective sample size (after Korn and Graubard 1998).

    A few failures, or a few survivals, fall as independent ones would and show no scatter to speak of, so they
    keep the binomial interval.
    """
    xp = backend(counts)
    crude = crude_estimate(g, key, dataclasses.replace(counts, failures=counts.failures.sum(axis=1)), plan)
    pf = crude.pf
    error, is_known = _scatter(counts)
    width = (T95 * error / counts.samples) ** 2 / xp.where(is_known, pf * (1 - pf), 1.0)  # z^2 / samples
    centre = pf + width / 2
    half = xp.sqrt(width * pf * (1 - pf) + width**2 / 4)
    low = xp.where(is_known, (centre - half) / (1 + width), crude.low)
    high = xp.where(is_known, (centre + half) / (1 + width), crude.high)
    return dataclasses.replace(crude, low=low, high=high, cov=_cov(counts))

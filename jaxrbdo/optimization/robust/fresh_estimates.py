"""The mean, the std or a percentile of a response at one design, from fresh draws that reach its tails."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ...budget import current_budget
from ...errors import Error
from ...model.limit_states import LimitStates
from ...numerics.backend import Array
from ...numerics.batching import for_each
from ...numerics.stratified import REPLICATES
from ...uncertainty.wide_draws import WideDensity, sobol_points

_RADII = 7.0, 5.5, 4.0  # in standard deviations; the nearer ones are for a model that raises far out
_EXTERNAL_RADIUS = 5.5
_SAMPLES = 2**14
_FEWEST_FOR_WORK = 2**10  # samples of a costly response
_FEWEST_FOR_MEMORY = 2**8
_WORK = 2**32  # for all the samples together
_EXTERNAL_BATCH = 64
_MOST_NUMBERS = 2**24
_MOST_AXES = 512
# Early pilot runs follow their few great losses. Later ones average many, which matters among many variables.
_PILOT_POWERS = 0.5, 0.5, 0.0, 0.0
_FEW_VARIABLES = 4


@dataclasses.dataclass(frozen=True)
class TailSampler:
    """Draws of the coordinates that a response depends on. The others stay at zero."""

    mixture: WideDensity
    coordinates: np.ndarray
    dimension: int

    def draws(self, seed: tuple[int, ...], count: int, replicates: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Points in standard normal space, and their importance weights."""
        points, weights = self.mixture.draws(sobol_points(seed, count, len(self.coordinates), replicates))
        u = np.zeros((count, self.dimension))
        u[:, self.coordinates] = points
        return u, weights


@dataclasses.dataclass(frozen=True)
class FreshEstimate:
    """Like an estimator's, its numbers have the shape (2, rows): the mean, then the std or the percentile."""

    value: np.ndarray
    without_one: np.ndarray  # for each replicate, the value from all the others
    scale: np.ndarray  # the scatter of the response, beside which an error in the value is large or small
    undefined: float  # the probability that the response is NaN or infinite
    sampler: TailSampler


@for_each
def _values(g: LimitStates, u: Array) -> Array:
    return g(u)


@jax.jit
def _variable_axes(g: LimitStates) -> Array:
    """Row i is the direction in standard normal space along which variable i grows at the origin."""
    return g.joint.dependence.slopes_of_scores(g.dimension)


def _sampler(g: LimitStates, radius: float) -> TailSampler:
    """Draws out to this radius along the axis of each variable that the response reads."""
    layout = g.joint.layout
    (function,) = g.functions
    is_read = np.zeros(g.dimension, bool)
    for name in set(function.inputs) & set(layout.names):
        is_read[layout.span[name]] = True
    if not is_read.any():
        is_read[0] = True
    if g.joint.dependence.dependent:
        axes = np.asarray(_variable_axes(g))[is_read]
        # A slope of zero at the origin does not show that a copula leaves a coordinate out.
        coordinates = np.flatnonzero(axes.any(axis=0) | np.isin(np.arange(g.dimension), g.joint.dependence.nonlinear))
        axes = axes[:_MOST_AXES, coordinates]
    else:
        coordinates = np.flatnonzero(is_read)
        axes = np.eye(min(len(coordinates), _MOST_AXES), len(coordinates))
    axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    return TailSampler(WideDensity(radius, axes, axes[:0]), coordinates, g.dimension)


def sample_count(g: LimitStates, effort: int = 1) -> int:
    """A power of two: fewer for a costly response, and for one of very many variables or outputs."""
    by_work = effort * int(np.clip(_WORK // g.work, _FEWEST_FOR_WORK, _SAMPLES))
    by_memory = _MOST_NUMBERS // max(g.dimension, g.rows.size)
    return power_of_two_within(max(min(by_work, by_memory), _FEWEST_FOR_MEMORY))


def power_of_two_within(count: int) -> int:
    """The greatest that does not exceed the count, as Sobol points need; at least 1."""
    return 2 ** (max(count, 1).bit_length() - 1)


def fresh_estimate(g: LimitStates, level: Any, seed: tuple[int, ...], count: int) -> FreshEstimate | None:
    """Estimate from `count` draws, after pilot runs unless the response is external. None if it keeps raising."""
    radii = (_EXTERNAL_RADIUS,) if g.cost.is_external else _RADII
    for radius in radii:
        try:
            sampler = _sampler(g, radius)
            if not g.cost.is_external:
                sampler = _aimed(g, sampler, seed, count)
            u, weights = sampler.draws((*seed, len(_PILOT_POWERS)), count, REPLICATES)
            values = _evaluated(g, u, count)
        except Error:
            raise
        except (RuntimeError, ValueError):  # as JAX reports a solver that gave up
            continue
        with np.errstate(all="ignore"):
            return _summary(values, weights, level, sampler)
    return None


def _evaluated(g: LimitStates, u: np.ndarray, count: int) -> np.ndarray:
    """The response at `u`. A NaN from an external run is not reported: most draws are far out, and weigh little."""
    budget = current_budget()
    raise_on_nan = budget.raise_on_nan
    reported = len(budget.failures)
    budget.raise_on_nan = False
    try:
        return _values(g, u, _EXTERNAL_BATCH if g.cost.is_external else min(g.batch, count // 4, _SAMPLES // 4))
    finally:
        budget.raise_on_nan = raise_on_nan
        del budget.failures[reported:]


def _aimed(g: LimitStates, sampler: TailSampler, seed: tuple[int, ...], count: int) -> TailSampler:
    """The sampler, turned by pilot runs towards the directions in which the response is extreme."""
    variables = len(sampler.coordinates)
    if variables == 1:
        return sampler
    powers = _PILOT_POWERS[:1] if variables <= _FEW_VARIABLES else _PILOT_POWERS
    for pilot, power in enumerate(powers):
        wide = dataclasses.replace(sampler, mixture=dataclasses.replace(sampler.mixture, standard_share=0.0))
        u = wide.draws((*seed, pilot), count // 4)[0]
        with np.errstate(all="ignore"):
            mixture = sampler.mixture.aimed_at_extremes(u[:, sampler.coordinates], _evaluated(g, u, count), power)
        sampler = dataclasses.replace(sampler, mixture=mixture)
    return sampler


def _summary(values: np.ndarray, weights: np.ndarray, level: Any, sampler: TailSampler) -> FreshEstimate:
    """The weighted statistics of the values, and their jackknife over the replicates."""
    is_defined = np.isfinite(values).all(axis=1)
    undefined = weights[~is_defined].sum() / weights.sum()
    values = np.where(is_defined[:, None], values, 0.0)
    weights = weights * is_defined
    centre = weights @ values / weights.sum()
    changes = values - centre

    # Subset 0 has every replicate, and subset k + 1 lacks replicate k.
    subsets = 1 - np.eye(REPLICATES + 1, REPLICATES, -1)

    def means(terms: np.ndarray) -> np.ndarray:
        sums = (weights[:, None] * terms).reshape(REPLICATES, -1, terms.shape[1]).sum(axis=1)
        return subsets @ sums / (subsets @ weights.reshape(REPLICATES, -1).sum(axis=1))[:, None]

    shift = means(changes)
    # A rare loss makes the std far greater than the mean, but not the mean absolute deviation.
    deviation = means(abs(changes))[0]
    if level is None:
        std_or_percentile = np.sqrt(np.maximum(means(changes**2) - shift**2, 0.0))
        scale = std_or_percentile[0]
    else:
        # A percentile's error is that of the share below it, over the density (Woodruff 1952).
        window = min(level, 1 - level) / 4
        lower, percentile, upper = _percentiles(values, weights, level + window * np.arange(-1, 2))
        below = means(values <= percentile)
        std_or_percentile = percentile + (below[0] - below) * (upper - lower) / (2 * window)
        scale = np.maximum(deviation, abs(std_or_percentile[0] - centre))
    both = np.stack([centre + shift, std_or_percentile], axis=1)
    return FreshEstimate(both[0], both[1:], np.stack([deviation, scale]), undefined, sampler)


def _percentiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Of each column: shape (levels, columns)."""
    columns = []
    for column in values.T:
        order = np.argsort(column)
        below = np.cumsum(weights[order])
        columns.append(column[order[np.searchsorted(below, levels * below[-1])]])
    return np.column_stack(columns)

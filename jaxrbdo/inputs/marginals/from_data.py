"""SciPy's estimates of a density from data: a histogram, and a sum of normal kernels."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import ProblemError
from ...numerics.backend import Array
from ...numerics.special import ndtr, ndtri, normal_density
from .blend import LEAST_TAIL, REACH, Blend
from .composite import Composite, count_below, entry_at, nan_unless, outer_masses, pooled_moments, stored_moments
from .discrete import MOST_VALUES, score_of_jump
from .distribution import Family, Native, positive

_KNOTS_A_BANDWIDTH = 8
_MOST_KNOTS = 2**15


class Bins(Family):
    """The family of histograms: within a bin, x is linear in the probability."""

    @staticmethod
    def _from_normal(z: Array, moments: Array, scores: Array, *of_bins: Array) -> Array:
        bin_ = count_below(z, scores)
        left, right, below, above, mass = (entry_at(bin_, table) for table in of_bins)
        is_upper = z > 0
        inset = (right - left) * (ndtr(jnp.where(is_upper, -z, z)) - jnp.where(is_upper, above, below)) / mass
        return jnp.where(is_upper, right - inset, left + inset)

    @staticmethod
    def _moments(moments: Array, *_: Array) -> tuple[Array, Array]:
        return stored_moments(moments)


class BinsWithGaps(Bins):
    _has_jumps = True
    _is_mixed = True


@jax.jit
def _native_of_bins(loc: Array, scale: Array, left: Array, right: Array, masses: Array) -> Native:
    left, right = (loc[:, None] + scale[:, None] * edges[None] for edges in (left, right))
    masses = jnp.broadcast_to(masses, left.shape)
    below, above = outer_masses(masses)
    moments = pooled_moments(masses, (left + right) / 2, (right - left) / 12**0.5)
    scores = score_of_jump(below, above)[:, 1:-1]
    return nan_unless(scale > 0, (moments, scores, left, right, below[:, :-1], above[:, 1:], masses))


def bins_of(histogram: Any) -> tuple[np.ndarray, np.ndarray]:
    """The edges of an `rv_histogram`, and the probability of each bin."""
    edges = np.asarray(histogram._hbins, float)  # SciPy has no public name for them
    if len(edges) > MOST_VALUES:
        raise ProblemError(f"this histogram has {len(edges) - 1:,} bins; the limit is {MOST_VALUES:,}. Take fewer.")
    masses = histogram.pdf((edges[:-1] + edges[1:]) / 2) * np.diff(edges)
    if not ((masses >= 0).all() and (np.diff(edges) > 0).all()):
        raise ProblemError("a histogram needs rising edges, and counts that are not negative and not all zero.")
    return edges, masses


class Histogram(Composite):
    """`scipy.stats.rv_histogram`, exactly. Its `loc` and `scale` may be designed or traced."""

    _rules = (positive("scale"),)
    _bins: tuple[np.ndarray, ...]  # the left edges, the right ones and the probabilities of those that are not empty

    def __init__(self, edges: np.ndarray, masses: np.ndarray, loc: Any, scale: Any) -> None:
        (filled,) = np.nonzero(masses)
        has_gaps = bool((np.diff(filled) > 1).any())
        self._set(_bins=(edges[filled], edges[filled + 1], masses[filled]), _has_jumps=has_gaps, _is_mixed=has_gaps)
        self._declare(loc=loc, scale=scale)

    def _name(self) -> str:
        return "scipy.stats.rv_histogram"

    def _lowered(self) -> tuple[Any, Native]:
        loc, scale = (jnp.broadcast_to(value, self.shape).ravel() for value in self.parameters.values())
        return BinsWithGaps if self._has_jumps else Bins, _native_of_bins(loc, scale, *self._bins)


class KernelDensity(Composite):
    """`scipy.stats.gaussian_kde` of one variable, which is a mixture of normals with one standard deviation."""

    _is_mixed = True
    _table: Native

    def __init__(self, kde: Any) -> None:
        if kde.d != 1:
            raise ProblemError(f"this gaussian_kde is of {kde.d} variables; make one for each, and correlate them.")
        if kde.n > MOST_VALUES:
            raise ProblemError(f"this gaussian_kde holds {kde.n:,} values; the limit is {MOST_VALUES:,}. Bin them.")
        order = np.argsort(kde.dataset[0])
        data = np.asarray(kde.dataset[0], float)[order]
        weights = np.asarray(kde.weights, float)[order]
        bandwidth = float(np.sqrt(kde.covariance[0, 0]))
        mean = weights @ data
        moments = np.array([mean, np.sqrt(weights @ (data - mean) ** 2 + bandwidth**2)])
        table = np.zeros(()), moments, *_kernel_table(data, weights, bandwidth)
        self._set(parameters={}, shape=(), _table=tuple(part[None] for part in table))

    def _name(self) -> str:
        return "scipy.stats.gaussian_kde"

    def _lowered(self) -> tuple[Any, Native]:
        return Blend, tuple(map(jnp.asarray, self._table))


def _kernel_table(data: np.ndarray, weights: np.ndarray, bandwidth: float) -> Native:
    """The scores, the knots and the rates of `Blend`, on an even grid within reach of the sorted data."""
    reach = int(REACH) + 1
    occupied = np.unique(np.round((data - data[0]) / bandwidth))
    cells = np.unique(occupied[:, None] + np.arange(-reach, reach))
    if len(cells) * _KNOTS_A_BANDWIDTH > _MOST_KNOTS:
        raise ProblemError(
            f"this gaussian_kde spreads over more than {_MOST_KNOTS // _KNOTS_A_BANDWIDTH:,} bandwidths; "
            "widen its bw_method, or use rb.Discrete(values)."
        )
    knots = data[0] + bandwidth * (cells[:, None] + np.arange(_KNOTS_A_BANDWIDTH) / _KNOTS_A_BANDWIDTH)

    def sums(x: np.ndarray) -> np.ndarray:
        t = (x[:, None] - data) / bandwidth
        return np.stack([ndtr(t), ndtr(-t), normal_density(t) / bandwidth]) @ weights

    below, above, density = np.hstack([sums(x) for x in knots])
    scores = np.where(below < above, 1, -1) * ndtri(np.maximum(np.minimum(below, above), LEAST_TAIL))
    return scores, knots.ravel(), density / normal_density(scores)

"""A local model of the true reliability index, from samples on the boundary of the failure region.

Let z = g / |grad g| be a sample's distance from the boundary. A change of design moves each boundary sample
by some dz, and the probability beyond it falls by exp(-hazard * dz). So

    beta(d) = beta(d0) - log(mean(exp(-hazard * stretch * dz))) / hazard,

where stretch = d beta / dz is 1 for a flat boundary. The model has the sampled gradient of pf at d0, for every
kind of design variable. It also has the curvature that arises where several failure regions compete.
"""

import dataclasses

import numpy as np

from ..model.limit_states import LimitStates, gradients_at
from ..numerics.special import hazard, ndtr, ndtri, norm
from ..reliability.sampling.mixture import mixture_around
from .program import Linearized
from .run import Run
from .tracking import Tracked

_WINDOW = 0.15  # half-width of the boundary layer, in beta
_NEAR = 0.7  # a sampled beta this near its target is modelled at g = 0
_KEPT = 16  # one sample in this many is kept


@dataclasses.dataclass(frozen=True)
class Boundary:
    row: int
    u: np.ndarray
    shares: np.ndarray
    value: np.ndarray  # of g at d0
    rate: np.ndarray  # change in beta for a unit change of g
    hazard: float
    margin: float  # beta(d0) - target

    def margin_at(self, g: Linearized) -> Linearized:
        """From g at this boundary's samples, at any design."""
        change = np.nan_to_num(self.rate * (g.value - self.value), nan=-3.0, posinf=1e6, neginf=-1e6)
        worst = change.min()
        weights = self.shares * np.exp(-self.hazard * (change - worst))
        margin = self.margin + worst - np.log(weights.sum()) / self.hazard
        gradient = (weights * self.rate / weights.sum()) @ np.nan_to_num(g.jacobian, posinf=0.0, neginf=0.0)
        return Linearized(np.array([margin]), gradient[None])


def sample_boundary(run: Run, g: LimitStates, points: Tracked, sampled_beta: float, samples: int) -> Boundary:
    """`points` are the inverse design points of one row. Every round draws the same random numbers."""
    row = int(points.rows[0])
    target, rng = run.beta[row], np.random.default_rng([row, *run.key.tolist()])
    importance = np.sqrt(ndtr(-abs(target) - np.nan_to_num(points.margin - points.margin.min())))
    mixture = mixture_around(points.u, importance, abs(target))
    u = mixture.place(rng.standard_normal((samples, g.dimension)), (np.arange(samples) + 0.5) / samples)
    value, gradient = gradients_at(g, np.full(samples, row), u)
    run.count(samples, samples)

    slope = norm(np.nan_to_num(gradient, posinf=0.0, neginf=0.0))
    slope = np.maximum(slope, 1e-3 * np.median(slope[slope > 0])) if slope.any() else slope + points.scale[0]
    z = np.nan_to_num(value / slope, nan=-1e6, posinf=1e6, neginf=-1e6)
    weights = np.exp(mixture.log_weights(u)) / samples
    if target < 1:  # a large probability is surer as a share of the total weight
        weights /= weights.sum()
    order = np.argsort(z)
    below = np.cumsum(weights[order])

    own_beta = -ndtri(min(weights[z <= 0].sum(), 1.0))
    is_near = abs(sampled_beta - target) < _NEAR and abs(own_beta - target) < 2 * _NEAR
    level = own_beta if is_near else target
    low, middle, high = np.interp(ndtr(-level + np.array([-_WINDOW, 0, _WINDOW])), below, z[order])
    stretch = np.clip(2 * _WINDOW / (high - low), 0.05, 20) if high > low else 1.0
    margin = sampled_beta - target if is_near else stretch * middle
    if not is_near and np.isfinite(sampled_beta) and margin * (sampled_beta - target) < 0:
        margin = sampled_beta - target  # this small sample has missed what the full one saw

    layer = np.flatnonzero((z >= low) & (z <= high) & np.isfinite(value))
    if not len(layer):
        layer = np.argsort(abs(z - middle))[:8]
    kept, shares = _resample(weights[layer], samples // _KEPT)
    kept = layer[kept]
    return Boundary(row, u[kept], shares, value[kept], stretch / slope[kept], max(hazard(level), 0.3), margin)


def _resample(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Systematic resampling: the distinct indices, and the share of each."""
    cumulative = np.cumsum(weights)
    picks = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
    kept, repeats = np.unique(picks, return_counts=True)
    return kept, repeats / count

"""A local model of the true reliability index, from samples on the boundary of the failure region.

Let z = g / |grad g| be a sample's distance from the boundary. A change of design moves each boundary sample
by some dz, and the probability beyond it falls by exp(-hazard * dz). So

    beta(d) = beta(d0) - log(mean(exp(-hazard * stretch * dz))) / hazard,

where stretch = d beta / dz is 1 for a flat boundary. The model has the sampled gradient of pf at d0, for every
kind of design variable. It also has the curvature that arises where several failure regions compete.
"""

import dataclasses

import numpy as np

from ...model.limit_states import gradients_at
from ...numerics.backend import take
from ...numerics.special import dot, hazard, ndtr, ndtri, norm, normal_density, unit
from ...reliability.sampling.mixture import mixture_around
from ..core.run import Run, Screen
from ..first_order.mpps import Tracked
from ..optimizers.nlp import Linearized

_WINDOW = 0.15  # half-width of the boundary layer, in beta
_NEAR = 0.7  # a sampled beta this near its target is modelled at g = 0
_KEPT = 16  # one sample in this many is kept


@dataclasses.dataclass(frozen=True)
class Boundary:
    row: int
    design: np.ndarray  # d0
    margin: float  # beta(d0) - target
    stretch: float
    hazard: float
    u: np.ndarray
    shares: np.ndarray
    value: np.ndarray  # of g at d0, as are the next three
    slope: np.ndarray
    normal: np.ndarray
    drift: np.ndarray  # dz/dd, by which each sample is moved along its normal

    def margin_at(self, run: Run, d: np.ndarray) -> Linearized:
        """Samples ride along with the boundary. Left behind, they would end up on another branch of g."""
        ride = self.drift @ (d - self.design)
        g, in_u = run.with_gradient_in_u(d, np.full(len(self.u), self.row), self.u - ride[:, None] * self.normal)
        with np.errstate(all="ignore"):
            dz = np.nan_to_num(ride + (g.value - self.value) / self.slope, nan=-3.0, posinf=1e6, neginf=-1e6)
            in_design = self.drift + (g.jacobian - dot(in_u, self.normal)[:, None] * self.drift) / self.slope[:, None]
        change = self.stretch * dz
        weights = self.shares * np.exp(-self.hazard * (change - change.min()))
        margin = self.margin + change.min() - np.log(weights.sum()) / self.hazard
        return Linearized(np.array([margin]), self.stretch * weights[None] @ _finite(in_design) / weights.sum())


def _sample_around(run: Run, points: Tracked, nearest: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Samples and their weights, around one row's inverse design `points` and its `nearest` ones.

    They come from the same random numbers every round.
    """
    target, rng = points.beta[0], np.random.default_rng([points.rows[0], *run.key.tolist()])
    distances = np.concatenate([abs(target) + np.nan_to_num(points.margin - points.margin.min()), norm(nearest)])
    importance = np.sqrt(ndtr(-np.maximum(distances, abs(target))))
    mixture = mixture_around(np.concatenate([points.u, nearest]), importance, abs(target))
    u = mixture.place(rng.standard_normal((samples, run.dimension)), (np.arange(samples) + 0.5) / samples)
    weights = np.exp(mixture.log_weights(u)) / samples
    return u, weights / weights.sum() if target < 1 else weights  # a large probability is surer as a share


def sampled_screen(run: Run, points: Tracked) -> Screen:
    """Rules out the designs at which a few samples around one row's points show far too much failure."""
    u, weights = _sample_around(run, points, points.u[:0], 512)

    def screen(designs: np.ndarray) -> np.ndarray:
        failed = run.failures(designs, points.rows[0], u)
        return failed @ weights - 4 * np.sqrt(failed @ weights**2) > ndtr(-points.beta[0])

    return screen


def sample_boundary(
    run: Run, d: np.ndarray, points: Tracked, nearest: np.ndarray, sampled_beta: float, samples: int
) -> Boundary:
    g, row, target = run.at(d), int(points.rows[0]), points.beta[0]
    u, weights = _sample_around(run, points, nearest, samples)

    def measure(u: np.ndarray) -> tuple[np.ndarray, ...]:
        """g, its slope and its normal, and z."""
        run.count(len(u), len(u))
        value, gradient = gradients_at(g, np.full(len(u), row), u)
        slope, normal = norm(_finite(gradient)), unit(_finite(gradient))
        slope = np.maximum(slope, 1e-9 * np.median(slope[slope > 0])) if slope.any() else slope + points.scale[0]
        return value, slope, normal, np.nan_to_num(value / slope, nan=-1e6, posinf=1e6, neginf=-1e6)

    value, slope, normal, z = measure(u)

    # Near the target the layer lies along g = 0; else along the quantile that would have to be zero.
    own_beta = -ndtri(min(weights[z <= 0].sum(), 1.0))
    is_near = abs(sampled_beta - target) < _NEAR and abs(own_beta - target) < 2 * _NEAR
    level, middle = (own_beta, 0.0) if is_near else (target, _quantile(z, weights, ndtr(-target)))
    mass = ndtr(_WINDOW - level) - ndtr(-_WINDOW - level)
    depth = _quantile(abs(z - middle), weights, mass)
    layer = np.flatnonzero(abs(z - middle) <= depth)
    kept, shares = _resample(weights[layer], samples // _KEPT)
    u, value, slope, normal, offset = take((u, value, slope, normal, z - middle), layer[kept])

    # Each sample stands for its foot on the boundary, so it is weighted by the density there.
    foot = u - offset[:, None] * normal
    shares = shares * np.exp(np.clip(dot(u, u) - dot(foot, foot), -2, 2) / 2)
    # Where branches of g differ in scale, a piece of boundary shows from one side only, and so counts twice.
    shares *= np.where(abs(measure(2 * foot - u)[3] - middle + offset) > 0.5 * abs(offset), 2, 1)
    stretch = np.clip(mass * shares.sum() / (2 * depth * normal_density(level)), 0.05, 20) if depth > 0 else 1.0
    margin = sampled_beta - target if is_near else stretch * middle
    if not is_near and np.isfinite(sampled_beta) and margin * (sampled_beta - target) < 0:
        margin = sampled_beta - target  # this small sample has missed what the full one saw
    drift = is_near * _finite(run.at_points(d, np.full(len(u), row), u).jacobian) / slope[:, None]
    rate = max(hazard(level), 0.3)
    return Boundary(row, d, margin, stretch, rate, u, shares / shares.sum(), value, slope, normal, drift)


def _finite(array: np.ndarray) -> np.ndarray:
    return np.nan_to_num(array, posinf=0.0, neginf=0.0)


def _quantile(values: np.ndarray, weights: np.ndarray, probability: float) -> float:
    order = np.argsort(values)
    return values[order[min(int(np.searchsorted(np.cumsum(weights[order]), probability)), len(values) - 1)]]


def _resample(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Systematic resampling: the distinct indices, and the share of each."""
    cumulative = np.cumsum(weights)
    picks = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
    kept, repeats = np.unique(picks, return_counts=True)
    return kept, repeats / count

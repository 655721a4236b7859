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
from ...numerics.backend import pytree, take
from ...numerics.special import dot, ndtr, ndtri, norm, normal_density, unit
from ..core.run import Run
from ..first_order.mpps import MPPs
from ..optimizers.nlp import Linearized
from .near_mpps import sample_near_mpps
from .soft_minimum import FAR_AWAY, LAYER_HALF_WIDTH, finite_or_zero, soft_minimum, tail_rate

_NEAR = 0.7  # a sampled beta this near its target is modelled at g = 0
_THINNING = 16  # one sample in this many is kept


@pytree
class _Samples:
    """Points of standard normal space, with g there at the design d0."""

    u: np.ndarray
    value: np.ndarray
    slope: np.ndarray  # |grad_u g|
    normal: np.ndarray  # grad_u g / |grad_u g|
    z: np.ndarray


@dataclasses.dataclass(frozen=True)
class BoundaryModel:
    """The model of one row."""

    row: int
    design: np.ndarray  # d0
    margin: float  # beta(d0) - target
    stretch: float
    hazard: float
    samples: _Samples
    weights: np.ndarray  # they sum to one
    drift: np.ndarray  # dz/dd at d0, by which each sample is moved along its normal

    def margin_at(self, run: Run, d: np.ndarray) -> Linearized:
        """beta(d) - target by the model, and its gradient."""
        samples = self.samples
        # The samples move with the boundary. Left behind, they would end up on another branch of g.
        moved = self.drift @ (d - self.design)
        u = samples.u - moved[:, None] * samples.normal
        g, gradient_in_u = run.with_gradient_in_u(d, np.full(len(u), self.row), u)
        with np.errstate(all="ignore"):
            dz = moved + (g.value - samples.value) / samples.slope
            along_path = g.jacobian - dot(gradient_in_u, samples.normal)[:, None] * self.drift
            dz_gradient = self.drift + along_path / samples.slope[:, None]
        return soft_minimum(
            self.margin, Linearized(dz, dz_gradient), self.hazard, weights=self.weights, stretch=self.stretch
        )


def boundary_model(
    run: Run, d: np.ndarray, inverse_mpps: MPPs, forward_u: np.ndarray, sampled_beta: float, count: int
) -> BoundaryModel:
    """The model of one row at `d`, from `count` samples around its MPPs. `sampled_beta` is from the full analysis."""
    row = int(inverse_mpps.rows[0])
    target = inverse_mpps.beta[0]
    u, weights = sample_near_mpps(run, inverse_mpps, forward_u, count)
    samples = _evaluate(run, d, inverse_mpps, u)

    # Near the target the layer lies along g = 0; else along the quantile that would have to be zero.
    own_beta = -ndtri(min(weights[samples.z <= 0].sum(), 1.0))
    is_near = abs(sampled_beta - target) < _NEAR and abs(own_beta - target) < 2 * _NEAR
    layer_beta = own_beta if is_near else target
    layer_z = 0.0 if is_near else _weighted_quantile(samples.z, weights, ndtr(-target))

    # The layer holds the probability that lies within its half-width of a flat boundary.
    probability = ndtr(LAYER_HALF_WIDTH - layer_beta) - ndtr(-LAYER_HALF_WIDTH - layer_beta)
    half_depth = _weighted_quantile(abs(samples.z - layer_z), weights, probability)
    in_layer = np.flatnonzero(abs(samples.z - layer_z) <= half_depth)
    kept, weights = _resample(weights[in_layer], count // _THINNING)
    layer = take(samples, in_layer[kept])
    weights = _weights_on_boundary(run, d, inverse_mpps, layer, layer_z, weights)

    stretch = 1.0
    if half_depth > 0:  # the density of z on the boundary, over that which a flat boundary would have
        stretch = np.clip(probability * weights.sum() / (2 * half_depth * normal_density(layer_beta)), 0.05, 20)

    margin = sampled_beta - target
    if not is_near:
        # The quantile has a slope however far off beta is. But this small sample can miss what the full one saw.
        by_quantile = stretch * layer_z
        has_wrong_sign = np.isfinite(sampled_beta) and by_quantile * margin < 0
        if not has_wrong_sign:
            margin = by_quantile

    design_gradient = finite_or_zero(run.at_points(d, np.full(len(layer.u), row), layer.u).jacobian)
    return BoundaryModel(
        row=row,
        design=d,
        margin=margin,
        stretch=stretch,
        hazard=tail_rate(layer_beta),
        samples=layer,
        weights=weights / weights.sum(),
        drift=design_gradient / layer.slope[:, None] if is_near else np.zeros_like(design_gradient),
    )


def _evaluate(run: Run, d: np.ndarray, inverse_mpps: MPPs, u: np.ndarray) -> _Samples:
    """The row of `inverse_mpps` at the points `u`. A NaN counts as a failure."""
    run.count(len(u), len(u))
    value, gradient = gradients_at(run.at(d), np.full(len(u), int(inverse_mpps.rows[0])), u)
    gradient = finite_or_zero(gradient)
    slope = norm(gradient)
    least_slope = 1e-9 * np.median(slope[slope > 0]) if slope.any() else inverse_mpps.scale[0]
    slope = np.maximum(slope, least_slope)
    z = np.nan_to_num(value / slope, nan=-FAR_AWAY, posinf=FAR_AWAY, neginf=-FAR_AWAY)
    return _Samples(u=u, value=value, slope=slope, normal=unit(gradient), z=z)


def _weights_on_boundary(
    run: Run, d: np.ndarray, inverse_mpps: MPPs, layer: _Samples, layer_z: float, weights: np.ndarray
) -> np.ndarray:
    """The weights with which the samples of the layer stand for their projections on the boundary z = `layer_z`."""
    offset = layer.z - layer_z
    projection = layer.u - offset[:, None] * layer.normal
    density_ratio = np.exp(np.clip(dot(layer.u, layer.u) - dot(projection, projection), -2, 2) / 2)

    # Where branches of g differ in scale, a piece of boundary shows from one side only, and so counts twice.
    mirror_images = _evaluate(run, d, inverse_mpps, 2 * projection - layer.u)
    is_one_sided = abs(mirror_images.z - layer_z + offset) > 0.5 * abs(offset)
    return weights * density_ratio * np.where(is_one_sided, 2, 1)


def _weighted_quantile(values: np.ndarray, weights: np.ndarray, probability: float) -> float:
    order = np.argsort(values)
    rank = int(np.searchsorted(np.cumsum(weights[order]), probability))
    return values[order[min(rank, len(values) - 1)]]


def _resample(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Systematic resampling: the distinct indices, and the new weight of each."""
    cumulative = np.cumsum(weights)
    picks = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
    kept, repeats = np.unique(picks, return_counts=True)
    return kept, repeats / count

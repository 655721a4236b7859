"""The gradient of pf from the crossings of the lines.

A parameter moves a crossing by -dg / (dg/dt), so the probability on its line changes by -phi(t) dg / |dg/dt|.

Lines cannot cross a face of the failure region that is parallel to them, though they show its volume. The divergence
theorem ties the two: shifting or stretching a variable changes pf by the same amount, whether that is summed over the
boundary or over the region. Where the two sums differ, the gradient is not sound.
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, select, take
from ...numerics.batching import map_in_batches
from ...numerics.kernels import quick_kernel
from ...numerics.special import dot, norm, normal_density
from ...numerics.stratified import REPLICATES, SobolSets
from ..sampling.pf_gradient import GRADIENT_REPLICATES, float_leaves, with_float_leaves
from .batches import Lines, batch_size, by_replicate, cone_and_batch, follow_batch
from .cones import Cones
from .rows import LinePlan

_CROSSINGS = 2  # of each line, the most probable ones
_FEWEST_LINES = 1024
_SLOPE_TOLERANCE = 0.1  # between autodiff's dg/dt and that of the last bracket
_MOST_LEFT_OUT = 0.01  # of the boundary: in jumps, in further crossings, and in pieces that the grid steps over
_MOST_ERROR = 0.05  # the standard error of the boundary's area, over that area
_SIGNIFICANT = 4.5  # standard errors
_MATERIAL = 0.01  # of the boundary's area


def boundary_points(lines: Lines) -> tuple[Array, Array]:
    """The crossings, shape (2, lines, dimension), and the weights in d pf = -mean over lines of sum(weight * dg)."""
    xp = backend(lines)
    crossings = lines.crossings
    t, sign, slope = take((crossings.t, crossings.sign, crossings.slope), slice(_CROSSINGS))
    is_usable = (sign != 0) & xp.isfinite(slope) & (slope != 0)
    weights = xp.where(is_usable, lines.weight * normal_density(t) / abs(xp.where(is_usable, slope, 1.0)), 0.0)
    # A NaN derivative would spoil the sum even at a weight of zero, so a usable crossing fills the other places.
    u = lines.at(t)
    return select(is_usable, u, u.reshape(-1, u.shape[-1])[weights.argmax()]), weights


class Soundness(NamedTuple):
    """Sums over lines, by replicate, that tell whether their crossings stand for the whole boundary."""

    pf: Array
    area: Array  # of the boundary, weighted by the density
    left_out: Array  # of that area
    imbalance: Array  # between the region and its boundary, in a shift and in a stretch of each variable

    @classmethod
    def of(cls, lines: Lines, weighted_gradients: Array) -> "Soundness":
        """Of one batch, as means over its lines. The gradients are those of g at its `boundary_points`."""
        xp = backend(lines, weighted_gradients)
        crossings = lines.crossings
        density = abs(crossings.sign) * lines.weight * normal_density(crossings.t)
        # A weight is the density over |dg/dt|, so where the two slopes agree this gives the density back.
        by_autodiff = -crossings.sign[:_CROSSINGS] * dot(weighted_gradients, lines.e)
        is_smooth = abs(by_autodiff - density[:_CROSSINGS]) <= _SLOPE_TOLERANCE * density[:_CROSSINGS]
        left_out = xp.where(is_smooth, 0.0, density[:_CROSSINGS]).sum(axis=0) + density[_CROSSINGS:].sum(axis=0)
        sums = cls(
            pf=lines.weight * crossings.probability,
            area=norm(weighted_gradients).sum(axis=0),
            left_out=left_out + lines.weight * abs(crossings.correction) * 4,  # a thin piece has much area
            imbalance=_imbalance(lines, weighted_gradients),
        )
        return jax.tree.map(lambda of_lines: by_replicate(of_lines) / len(lines.z), sums)

    def plus(self, other: "Soundness", share: Array) -> "Soundness":
        return jax.tree.map(lambda old, new: old + share * new, self, other)

    @classmethod
    def none(cls, dimension: int) -> "Soundness":
        zeros = np.zeros(REPLICATES)
        return cls(zeros, zeros, zeros, np.zeros((REPLICATES, 2 * dimension)))

    def holds(self) -> Array:
        def standard_error(sums: Array) -> Array:
            return sums.std(axis=0, ddof=1) * REPLICATES**0.5

        area = self.area.sum()
        imbalance = self.imbalance / area
        is_balanced = abs(imbalance.sum(axis=0)) <= _MATERIAL + _SIGNIFICANT * standard_error(imbalance)
        is_whole = self.left_out.sum() < _MOST_LEFT_OUT * area
        return is_balanced.all() & is_whole & (standard_error(self.area / area) < _MOST_ERROR)


def _imbalance(lines: Lines, weighted_gradients: Array) -> Array:
    """For each line, terms whose means are zero: E[u; failure] and E[u^2 - 1; failure], less their boundary sums."""
    xp = backend(lines, weighted_gradients)
    crossings = lines.crossings
    z = lines.z
    e = lines.e
    t = xp.concatenate([crossings.entry.clip(-40, 40)[None], crossings.t])
    signed_density = xp.concatenate([1.0 * crossings.fails_at_entry[None], crossings.sign]) * normal_density(t)
    of_one = crossings.probability[:, None]  # the integrals over the failing t of 1, t and t^2 - 1
    of_t = signed_density.sum(axis=0)[:, None]
    of_square = (signed_density * t).sum(axis=0)[:, None]

    def mean(of_lines: Array) -> Array:
        return lines.weight @ of_lines / lines.weight.sum()

    # The means multiply terms whose own mean is zero. Taking them off leaves a plane without any noise.
    in_shift = z * (of_one - mean(of_one)) + e * of_t
    in_stretch = (z**2 - 1 + e**2) * (of_one - mean(of_one)) + z * e * (2 * of_t - mean(of_t)) + e**2 * of_square
    on_boundary = [weighted_gradients, lines.at(crossings.t[:_CROSSINGS]) * weighted_gradients]
    of_region = lines.weight[:, None] * xp.concatenate([in_shift, in_stretch], axis=1)
    return of_region + xp.concatenate(on_boundary, axis=2).sum(axis=0)


def batches_for_gradient(plan: LinePlan, fewest_lines: int = _FEWEST_LINES) -> Array:
    """The batches of pf, or more in the same proportion: a plane's pf needs fewer lines than its gradient."""
    xp = backend(plan)
    shortfall = fewest_lines / (batch_size() * xp.maximum(plan.batches.sum(), 1))
    return plan.batches * xp.exp2(xp.ceil(xp.log2(xp.maximum(shortfall, 1.0)))).astype(np.int64)


@quick_kernel
def _sums(g: LimitStates, row: Array, cones: Cones, sobol: SobolSets, batches: Array) -> tuple[list[Array], Soundness]:
    """Replicates of the gradient of pf in the float leaves of g, and their soundness."""

    def weighted_sum(floats: list[Array], u: Array, weights: Array) -> Array:
        moved = with_float_leaves(g, floats)
        at_once = max(1, g.batch // (4 * GRADIENT_REPLICATES))
        return weights @ map_in_batches(jax.checkpoint(lambda u: moved.value(row, u)), u, at_once)

    def in_replicates(of_crossings: Array) -> Array:
        return of_crossings.reshape(-1, GRADIENT_REPLICATES, *of_crossings.shape[2:])

    def add(index: Array, state: tuple[list[Array], Soundness]) -> tuple[list[Array], Soundness]:
        gradients, soundness = state
        cone, batch = cone_and_batch(index, 0 * batches, batches)
        lines = follow_batch(g, row, cones, sobol, cone, batch)
        u, weights = boundary_points(lines)
        of_replicates = jax.vmap(jax.grad(weighted_sum, (0, 1)), in_axes=(None, 1, 1), out_axes=(0, 1))
        found = of_replicates(float_leaves(g), in_replicates(u), in_replicates(weights))
        in_floats, in_u = select(weights.any(), found, jax.tree.map(jnp.zeros_like, found))
        share = 1 / batches[cone]
        in_floats = [-share * GRADIENT_REPLICATES / batch_size() * gradient for gradient in in_floats]
        soundness = soundness.plus(Soundness.of(lines, in_u.reshape(u.shape)), share)
        return list(map(operator.add, gradients, in_floats)), soundness

    zeros = [jnp.zeros((GRADIENT_REPLICATES, *jnp.shape(leaf))) for leaf in float_leaves(g)]
    return jax.lax.fori_loop(0, batches.sum(), add, (zeros, Soundness.none(g.dimension)))


def gradient_by_lines(
    g: LimitStates, row: Array, plan: LinePlan, pf: Array, wanted: Array
) -> tuple[list[Array], Array]:
    """One row's replicates of the gradient of pf in each float leaf of g, and whether they are sound."""
    xp = backend(g, row, plan, pf, wanted)
    gradients, soundness = _sums(g, row, plan.cones, plan.sobol(g), wanted * batches_for_gradient(plan))
    is_sound = wanted & soundness.holds()
    # The gradient of log pf is the steadier, and the estimate of pf has had the same lines.
    scale = xp.where(pf < 0.5, pf / soundness.pf.sum(), 1.0)
    return [xp.where(is_sound, scale * gradient, 0.0) for gradient in gradients], is_sound

"""A local model of each row's beta, in arrays of fixed shape.

A row has a few *anchors*, points of standard normal space, at each of which g / |grad g| is a margin in units of
beta. At first they are its inverse MPPs, and each margin is a constraint, as in SORA. Once the row has been sampled by
lines, they are the MPPs of its cones, and its one constraint is

    sampled beta - target + soft minimum of the changes in the margins + correction . (d - d0)

where the correction makes the gradient at d0 the sampled one.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ...model.limit_states import LimitStates
from ...model.model import Model
from ...numerics.backend import Array, pytree, select, take, with_entry
from ...numerics.batching import map_in_batches
from ...numerics.draws import substream
from ...numerics.special import dot, hazard, ndtr, ndtri, norm, normal_density, unit
from ...reliability.lines.estimate import Limit
from ...reliability.lines.gradient import gradient_by_lines
from ...reliability.lines.rows import follow_plan, unchecked_plan
from ...reliability.sampling.estimate import Estimate
from ...reliability.sampling.pf_gradient import change_along, float_leaves
from ...reliability.sampling.precision import NearTargets
from ...reliability.sampling.rare import for_each_row
from ...reliability.search.points import FoundMPPs

ANCHORS = 4  # of one row
_NEAR = 1.0  # in beta: a row with more to spare keeps its first-order constraints
_MOST_EVALUATIONS = 2 * 10**6  # of one row in one round
_CLEARANCE = 1e-6  # in beta: g = 0 is a failure, which matters where g has no scatter


@pytree
class Sampling:
    """What the lines of one round show of every row."""

    estimate: Estimate
    anchors: Array  # shape (rows, anchors, dimension)
    weights: Array  # of the anchors; they sum to one
    slopes: list[Array]  # the gradient of beta in each float leaf of the limit states
    is_sound: Array  # whether that gradient is

    @property
    def beta(self) -> Array:
        return -ndtri(self.estimate.pf)

    @classmethod
    def none(cls, g: LimitStates) -> "Sampling":
        rows = g.rows.size
        slopes = [np.zeros((rows, *np.shape(leaf))) for leaf in float_leaves(g)]
        anchors = np.zeros((rows, ANCHORS, g.dimension))
        return cls(Estimate.blank(g), anchors, np.zeros((rows, ANCHORS)), slopes, np.zeros(rows, bool))


def sample_by_lines(g: LimitStates, key: Array, targets: NearTargets, mpps: FoundMPPs, rows: Array) -> Sampling:
    """Sample the rows that the mask picks, on lines towards their MPPs."""

    def sample(row: Array, sampling: Sampling) -> Sampling:
        precision = take(targets, row)
        plan = unchecked_plan(g, row, substream(key, row), mpps, ndtr(-precision.beta))
        estimate, plan = follow_plan(g, row, plan, precision, Limit(np.int64(_MOST_EVALUATIONS)))
        beta = -ndtri(estimate.pf)
        replicates, is_sound = gradient_by_lines(g, row, plan, estimate.pf, _is_modelled(beta, precision))
        slopes = [-gradient.mean(axis=0) / jnp.maximum(normal_density(beta), 1e-300) for gradient in replicates]

        cones = take((plan.cones.directions, plan.cones.distances), slice(ANCHORS))
        directions, distances = select(cones[1] < np.inf, cones, take(cones, 0))
        weights = jnp.where(cones[1] < np.inf, jnp.exp((distances[0] ** 2 - distances**2) / 2), 0.0)
        own = distances[:, None] * directions, weights / weights.sum(), slopes, is_sound
        others = sampling.anchors, sampling.weights, sampling.slopes, sampling.is_sound
        is_own = np.arange(g.rows.size) == row
        return Sampling(sampling.estimate.replaced(is_own, estimate), *with_entry(others, row, own))

    return for_each_row(sample, rows, Sampling.none(g), traced=True)


def _is_modelled(beta: Array, targets: NearTargets) -> Array:
    return targets.has_target & jnp.isfinite(beta) & (beta < targets.beta + _NEAR)


@pytree
class BetaModel:
    """The first axis of each array runs over the rows that have a target, and the second over their anchors."""

    design: Array  # d0
    rows: Array
    anchors: Array
    is_used: Array  # whether each anchor's place holds a constraint
    scales: Array  # of g at each anchor
    margins_here: Array
    is_sampled: Array
    excess: Array  # of the sampled beta over its target
    weights: Array
    rate: Array  # of the soft minimum
    correction: Array
    normals: Array
    drift: Array  # how far each anchor moves with the boundary. Left behind, it could end up on another branch of g

    def anchors_at(self, d: Array) -> Array:
        return self.anchors - (self.drift @ (d - self.design))[..., None] * self.normals

    def constraints(self, d: Array, values: Array, in_design: Array, in_u: Array) -> tuple[Array, Array]:
        """Their values and gradients at `d`, one for each anchor's place, from those of g at `anchors_at(d)`."""
        margins = self.drift @ (d - self.design) + values / self.scales
        along_path = _finite(in_design) - dot(_finite(in_u), self.normals)[..., None] * self.drift
        gradients = self.drift + along_path / self.scales[..., None]

        exponents = jnp.log(self.weights) - self.rate[:, None] * (margins - self.margins_here)
        soft_minimum = -jax.nn.logsumexp(exponents, axis=1) / self.rate
        sampled = self.excess + soft_minimum + self.correction @ (d - self.design)
        sampled_gradient = (jax.nn.softmax(exponents, axis=1)[..., None] * gradients).sum(axis=1) + self.correction

        both = select(self.is_sampled, (sampled[:, None], sampled_gradient[:, None]), (margins - _CLEARANCE, gradients))
        values, gradients = select(self.is_used, both, (1.0, 0.0))
        return values.ravel(), gradients.reshape(-1, len(d))


def _finite(gradients: Array) -> Array:
    return jnp.nan_to_num(gradients, posinf=0.0, neginf=0.0)


def at_anchors(model: Model, d: Array, rows: Array, anchors: Array) -> tuple[Array, Array, Array]:
    """g at each anchor, and its gradients in the design and in u."""
    items = jnp.repeat(rows, ANCHORS), anchors.reshape(-1, anchors.shape[-1])
    found = map_in_batches(lambda item: model.value_and_gradients(d, *item), items, model.at(d).batch)
    return jax.tree.map(lambda leaf: leaf.reshape(len(rows), ANCHORS, *leaf.shape[1:]), found)


def beta_model(
    model: Model, d: Array, design_scales: Array, targets: NearTargets, inverse: FoundMPPs, sampling: Sampling
) -> tuple[BetaModel, Array, Array]:
    """The model at `d`, and the values and gradients of its constraints there."""
    rows = np.flatnonzero(targets.has_target)
    is_sampled = _is_modelled(sampling.beta, targets)[rows]
    inverse_mpps, is_distinct = take(_best_inverse_mpps(inverse, targets.beta), rows)
    anchors = select(is_sampled, sampling.anchors[rows], inverse_mpps)
    values, in_design, in_u = at_anchors(model, d, rows, anchors)

    # Where g has next to no scatter, its dependence on the design says what a large change is.
    slopes = norm(_finite(in_u))
    by_design = jnp.maximum(0.1 * norm(_finite(in_design) * design_scales), 1e-4 * abs(values))
    scales = jnp.where(slopes > 1e-6 * by_design, slopes, by_design)
    scales = jnp.where(scales > 0, scales, 1.0)

    weights = select(is_sampled, sampling.weights[rows], np.full(ANCHORS, 1 / ANCHORS))
    first_order_gradient = ((weights / scales)[..., None] * _finite(in_design)).sum(axis=1)
    sampled_gradient = jax.jacrev(lambda d: change_along(take(sampling.slopes, rows), model.at(d), 1))(d)
    built = BetaModel(
        design=d,
        rows=rows,
        anchors=anchors,
        is_used=select(is_sampled, np.arange(ANCHORS)[None] == 0, is_distinct),
        scales=scales,
        margins_here=values / scales,
        is_sampled=is_sampled,
        excess=(sampling.beta - targets.beta)[rows],
        weights=weights,
        rate=jnp.maximum(hazard(targets.beta[rows]), 0.3),
        correction=select(sampling.is_sound[rows], sampled_gradient - first_order_gradient, 0.0),
        normals=unit(_finite(in_u)),
        drift=select(is_sampled, _finite(in_design) / scales[..., None], 0.0),
    )
    return built, *built.constraints(d, values, in_design, in_u)


def _best_inverse_mpps(inverse: FoundMPPs, beta: Array) -> tuple[Array, Array]:
    """Each row's lowest points, and which of them are distinct. The best one fills the other places."""
    is_best = np.arange(inverse.found.shape[1]) == inverse.best[:, None]
    is_kept = is_best | (inverse.found & (beta > 0)[:, None])  # below beta 0 it is enough that one point be safe
    ranks = jnp.where(is_best, -np.inf, jnp.where(is_kept, inverse.value, np.inf))
    u, is_kept = take((inverse.u, is_kept), (np.arange(len(beta))[:, None], jnp.argsort(ranks, axis=1)[:, :ANCHORS]))
    return select(is_kept, u, u[:, :1]), is_kept

"""Derivatives of FORM's beta in the mean and the standard deviation of each variable.

Beta is stationary at the design point, so u stays put: d beta = (dg/dx . dx) / |dg/du|. Only the joint
distribution is differentiated, and only when the numbers are asked for.
"""

import dataclasses
import inspect

import jax
import jax.numpy as jnp
import numpy as np

from ...inputs.joint import Joint
from ...inputs.layout import Layout
from ...inputs.marginals.vector import Marginals
from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, is_traced, pytree, select, static, to_host
from ...numerics.batching import for_each, map_in_batches
from ...numerics.special import norm

ByVariable = dict[str, dict[str, Array]]

_BATCH_NUMBERS = 2**16


@pytree
class GradientsAtMPPs:
    """Each row's MPP and its gradient there: all that the sensitivities need."""

    joint: Joint
    u: Array
    gradient: Array
    gradient_in_x: Array  # None if it follows from the gradient in u, as it does unless some variable is fixed
    exists: Array  # whether the row has an MPP
    scores: tuple[str, ...] = static(default=())  # the variables that have no mean or std of their own to change


@for_each
def _gradients_in_x(g: LimitStates, item: tuple[Array, Array]) -> Array:
    row, u = item
    return g.switch(row, g.joint(u), g.fixed, jax.grad)


def gradients_in_x(g: LimitStates, u: Array) -> Array:
    """The gradient of row k at `u[k]`, in the variables' own units."""
    return _gradients_in_x(g, (np.arange(len(u)), u), g.small_batch)


def gradients_at_mpps(g: LimitStates, u: Array, gradient: Array, exists: Array, std: Array) -> GradientsAtMPPs:
    may_be_fixed = is_traced(g) or (std == 0).any()
    gradient_in_x = gradients_in_x(g, u) if may_be_fixed or g.joint.dependence.hides_slopes else None
    return GradientsAtMPPs(to_host(g.joint), u, gradient, gradient_in_x, exists, g.scores)


def in_normal_scores(joint: Joint, u: Array, gradient: Array, gradient_in_x: Array = None) -> Array:
    """The gradient at u in the correlated normals, which belong to the variables one by one.

    It follows from the gradient in u; or from that in x, which must be given where `hides_slopes`.
    """
    if joint.dependence.dependent and gradient_in_x is not None:
        _, pull_back = jax.vjp(joint.marginals.from_scores, joint.dependence.normal_scores(u))
        return pull_back(gradient_in_x)[0]
    return joint.dependence.gradient_in_scores(gradient)


def _with_moments(joint: Joint, mean: Array, std: Array) -> tuple[Joint, np.ndarray]:
    """The families that two moments determine, rebuilt from these; and which variables those are."""
    blocks = []
    is_rebuilt: list[bool] = []
    for block in joint.marginals.blocks:
        size = len(block.native[0])
        span = slice(len(is_rebuilt), len(is_rebuilt) + size)
        from_moments = getattr(block.family, "_from_moments", None)
        if from_moments and len(inspect.signature(from_moments).parameters) == 2:
            blocks.append(dataclasses.replace(block, native=from_moments(mean[span], std[span])))
            is_rebuilt += [True] * size
        else:
            blocks.append(block)
            is_rebuilt += [False] * size
    return dataclasses.replace(joint, marginals=Marginals(tuple(blocks))).fitted(), np.array(is_rebuilt, bool)


@jax.jit
def _sensitivities(at: GradientsAtMPPs) -> tuple[Array, Array]:
    """d beta / d mean and d beta / d std, each of shape (components, variables)."""
    joint = at.joint
    mean, std = joint.moments()
    rebuilt, pull_back, is_rebuilt = jax.vjp(lambda *moments: _with_moments(joint, *moments), mean, std, has_aux=True)

    def of_row(item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        u, gradient, gradient_in_x = item
        z = joint.dependence.normal_scores(u)
        x, x_per_z = jax.jvp(joint.marginals.from_scores, (z,), (jnp.ones_like(u),))
        if gradient_in_x is None:
            gradient_in_x = in_normal_scores(joint, u, gradient) / x_per_z
        beta_per_x = gradient_in_x / norm(gradient)
        within_family = pull_back(jax.grad(lambda joint: beta_per_x @ joint(u))(rebuilt))
        # Any other family is shifted or scaled. That keeps its shape, and so the correlation in normal space.
        same_shape = beta_per_x, beta_per_x * (x - mean) / jnp.where(is_rebuilt, 1.0, std)
        return select(jnp.isfinite(std), select(is_rebuilt, within_family, same_shape), (np.nan, np.nan))

    batch = max(1, _BATCH_NUMBERS // (joint.layout.size + len(joint.dependence.dependent) ** 2))
    of_rows = map_in_batches(of_row, (at.u, at.gradient, at.gradient_in_x), batch)
    is_score = joint.layout.join({name: name in at.scores for name in joint.layout.names})
    return select(at.exists[:, None] & ~is_score, of_rows, (np.nan, np.nan))


def sensitivities(at: GradientsAtMPPs, rows: Layout) -> tuple[ByVariable, ByVariable]:
    """The derivatives of beta in the means and in the standard deviations, by name. Systems get NaN."""
    if np.ndim(at.exists) > 1:  # a batch of results
        with jax.enable_x64(True):
            return to_host(jax.vmap(lambda one: sensitivities(one, rows))(at))

    def named(values: Array) -> ByVariable:
        values = backend(values).pad(values, ((0, rows.size - len(values)), (0, 0)), constant_values=np.nan)
        return {name: at.joint.layout.split_last(part) for name, part in rows.split(values).items()}

    with jax.enable_x64(True):  # the caller's own such block may have ended before the numbers are asked for
        to_mean, to_std = to_host(_sensitivities(at))
    return named(to_mean), named(to_std)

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
from ...numerics.backend import Array, backend, is_traced, pytree, select, to_host
from ...numerics.batching import for_each, map_in_batches
from ...numerics.special import norm

ByVariable = dict[str, dict[str, Array]]


@pytree
class Linearization:
    """Each row at its design point."""

    joint: Joint
    u: Array
    gradient: Array
    gradient_in_x: Array  # None if it follows from the gradient in u, as it does unless some variable is fixed
    exists: Array


@for_each
def _gradients_in_x(g: LimitStates, item: tuple[Array, Array]) -> Array:
    row, u = item
    return g.switch(row, g.joint(u), g.fixed, jax.grad)


def gradients_in_x(g: LimitStates, u: Array) -> Array:
    """Of row k at `u[k]`."""
    return _gradients_in_x(g, (np.arange(len(u)), u), g.small_batch)


def linearize(g: LimitStates, u: Array, gradient: Array, exists: Array, std: Array) -> Linearization:
    in_x = gradients_in_x(g, u) if is_traced(g) or (std == 0).any() or g.joint.dependence.hides_slopes else None
    return Linearization(to_host(g.joint), u, gradient, in_x, exists)


def in_normal_scores(joint: Joint, u: Array, gradient: Array, in_x: Array = None) -> Array:
    """The gradient at u in the correlated normals, which belong to the variables one by one.

    It follows from the gradient in u; or from that in x, which must be given where `hides_slopes`.
    """
    if joint.dependence.dependent and in_x is not None:
        return jax.vjp(joint.marginals.from_scores, joint.dependence.normal_scores(u))[1](in_x)[0]
    return joint.dependence.gradient_in_scores(gradient)


def _with_moments(joint: Joint, mean: Array, std: Array) -> tuple[Joint, np.ndarray]:
    """The families that two moments determine, rebuilt from these; and which variables those are."""
    blocks, rebuilt = [], np.zeros(0, bool)
    for block in joint.marginals.blocks:
        span = slice(len(rebuilt), len(rebuilt) + len(block.native[0]))
        from_moments = getattr(block.family, "_from_moments", None)
        if from_moments and len(inspect.signature(from_moments).parameters) == 2:
            blocks.append(dataclasses.replace(block, native=from_moments(mean[span], std[span])))
        else:
            blocks.append(block)
        rebuilt = np.append(rebuilt, np.full(span.stop - span.start, blocks[-1] is not block))
    return dataclasses.replace(joint, marginals=Marginals(tuple(blocks))).fitted(), rebuilt


@jax.jit
def _sensitivities(at: Linearization) -> tuple[Array, Array]:
    joint, (mean, std) = at.joint, at.joint.moments()
    moved, pull_back, rebuilt = jax.vjp(lambda *moments: _with_moments(joint, *moments), mean, std, has_aux=True)

    def of_row(item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        u, gradient, in_x = item
        x, stretch = jax.jvp(joint.marginals.from_scores, (joint.dependence.normal_scores(u),), (jnp.ones_like(u),))
        by_x = (in_normal_scores(joint, u, gradient) / stretch if in_x is None else in_x) / norm(gradient)
        within_family = pull_back(jax.grad(lambda joint: by_x @ joint(u))(moved))
        # A shift or a scaling keeps the shape, and so the correlation in normal space.
        shifted = by_x, by_x * (x - mean) / jnp.where(rebuilt, 1.0, std)
        return select(jnp.isfinite(std), select(rebuilt, within_family, shifted), (np.nan, np.nan))

    batch = max(1, 2**16 // (joint.layout.size + len(joint.dependence.dependent) ** 2))
    return select(at.exists, map_in_batches(of_row, (at.u, at.gradient, at.gradient_in_x), batch), (np.nan, np.nan))


def sensitivities(at: Linearization, rows: Layout) -> tuple[ByVariable, ByVariable]:
    """To the means and to the standard deviations, by name. Systems get NaN."""
    if np.ndim(at.exists) > 1:  # a batch of results
        with jax.enable_x64(True):
            return to_host(jax.vmap(lambda one: sensitivities(one, rows))(at))

    def named(values: Array) -> ByVariable:
        values = backend(values).pad(values, ((0, rows.size - len(values)), (0, 0)), constant_values=np.nan)
        return {name: at.joint.layout.split_last(part) for name, part in rows.split(values).items()}

    with jax.enable_x64(True):  # the caller's own such block may have ended before the numbers are asked for
        to_mean, to_std = to_host(_sensitivities(at))
    return named(to_mean), named(to_std)

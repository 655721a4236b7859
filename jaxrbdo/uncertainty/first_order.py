"""The mean and the spread of each response, from its tangent plane at the means of the variables."""

import jax
import jax.numpy as jnp
import numpy as np

from ..model.limit_states import LimitStates
from ..numerics.backend import Array, pytree, stop_gradient
from ..numerics.batching import map_in_batches
from ..numerics.special import norm

PROBES = 16  # points at which the plane is compared with the response


@pytree
class TangentPlane:
    """Each row as about `mean + loadings @ v`, for uncorrelated v of mean 0 and variance 1.

    Each field has the rows along its first axis.
    """

    mean: Array
    std: Array
    loadings: Array
    is_flat: Array  # the std is zero, or less than the plane's mean error at the probes
    met_nan: Array  # at a probe


@jax.jit
def first_order(g: LimitStates) -> TangentPlane:
    """Each row's tangent plane, from one gradient and the variables' means, stds and Pearson correlation alone."""
    means, stds = g.joint.moments()

    def at_means(row: Array) -> tuple[Array, Array]:
        return g.switch(row, means, g.fixed, jax.value_and_grad)

    mean, gradient = map_in_batches(at_means, np.arange(g.rows.size), g.batch)
    # A constant adds nothing whatever its slope, nor does an unused variable whatever its spread.
    is_void = ((stds == 0) & ~jnp.isfinite(gradient)) | ((gradient == 0) & ~jnp.isfinite(stds))
    gradient = jnp.where(is_void, 0.0, gradient)
    loadings = gradient * jnp.where(is_void, 0.0, stds)
    if g.joint.dependence.dependent:
        index = np.array(g.joint.dependence.dependent)
        loadings = loadings.at[:, index].set(loadings[:, index] @ g.joint.dependence.pearson_factor())
    std = norm(loadings)
    errors = _errors_at_probes(*stop_gradient((g, means, mean, gradient)))
    is_flat = (std == 0) | (jnp.nanmean(abs(errors), axis=0) > std)
    return TangentPlane(mean, std, loadings, is_flat, jnp.isnan(errors).any(axis=0))


def _errors_at_probes(g: LimitStates, means: Array, mean: Array, gradient: Array) -> Array:
    """Each row less its tangent plane, at fixed points in opposite pairs."""

    def error(u: Array) -> Array:
        x = g.joint(u)
        return g.rows.join(g.named(x)) - mean - gradient @ jnp.where(jnp.isfinite(means), x - means, 0.0)

    u = np.random.RandomState(0).standard_normal((PROBES // 2, g.dimension))
    u /= np.sqrt(np.mean(u * u, axis=0))
    return map_in_batches(error, np.concatenate([u, -u]), g.batch)

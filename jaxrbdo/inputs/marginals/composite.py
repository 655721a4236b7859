"""What `Discrete`, `Mixture` and `Maximum` share: their parameters are lists, or other distributions."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import ProblemError
from ...numerics.backend import Array, is_traced
from ...numerics.implicit import nan_derivative_where
from ..values import short_text
from .distribution import Distribution, Native

_SUM_TOLERANCE = 1e-5  # so that a rare event may stand beside a probability of 1
_FEW = 8  # entries, among which comparisons find one sooner than a search does


class Composite(Distribution):
    """A distribution that supplies `_lowered` itself, and so has a block of its own."""

    def _family(self) -> Any:
        return self


def prefixed(prefix: str, distribution: Distribution) -> dict[str, Any]:
    """The parameters of a part, by the names that they have in the whole."""
    return {f"{prefix}_{name}": value for name, value in distribution.parameters.items()}


def with_prefixed(prefix: str, distribution: Distribution, values: dict[str, Any]) -> Distribution:
    """The part, with those of the values that are its own."""
    own = {name: values[key] for name in distribution.parameters if (key := f"{prefix}_{name}") in values}
    return distribution._with(**own) if own else distribution


def are_probabilities(p: Array) -> Array:
    """Whether they are, along the last axis."""
    return (p >= 0).all(axis=-1) & (abs(p.sum(axis=-1) - 1) <= _SUM_TOLERANCE)


def require_probabilities(where: str, p: Array) -> None:
    if not is_traced(p) and not are_probabilities(p).all():
        raise ProblemError(
            f"{where} must not be negative and must add up to 1, but {short_text(p)} add up to "
            f"{short_text(p.sum(axis=-1))}. Divide counts by their sum."
        )


def nan_unless(is_valid: Array, native: Native) -> Native:
    """The native parameters, with NaN for the variables whose parameters are out of range."""
    return tuple(jnp.where(is_valid, part.T, jnp.nan).T for part in native)


def has_nan(native: Native) -> Array:
    """For each variable, whether its parameters are out of range."""
    return jnp.isnan(native[0].reshape(len(native[0]), -1)[:, 0])


def zero_without_derivative(weights: Array) -> Array:
    """A zero for each variable, whose derivative in the weights is NaN.

    A weight moves a jump of the quantile, which autodiff cannot see. Added to x, this keeps that from passing for zero.
    """
    return nan_derivative_where(True, (weights - jax.lax.stop_gradient(weights)).sum(axis=-1))


def outer_masses(masses: Array) -> tuple[Array, Array]:
    """The mass below and that above each of the k + 1 places among k masses. Each is summed from its own end."""
    below = jnp.pad(jnp.cumsum(masses, axis=1), ((0, 0), (1, 0)))
    above = jnp.pad(jnp.cumsum(masses[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
    return below, above


def count_below(z: Array, scores: Array) -> Array:
    """For each variable, how many of its ascending scores lie below its z."""
    if scores.shape[1] <= _FEW:
        counts = ((z > score).astype(np.int32) for score in jnp.unstack(scores, axis=1))
        return sum(counts, jnp.zeros(z.shape, np.int32))
    count = jnp.zeros(z.shape, np.int32)
    for step in reversed(range(scores.shape[1].bit_length())):
        trial = jnp.minimum(count + 2**step, scores.shape[1])
        count = jnp.where(z > entry_at(trial - 1, scores), trial, count)
    return count


def entry_at(index: Array, table: Array) -> Array:
    """Each variable's entry of its own row."""
    if table.shape[1] <= _FEW:
        first, *others = jnp.unstack(table, axis=1)
        return functools.reduce(lambda found, k: jnp.where(index > k, others[k], found), range(len(others)), first)
    return jax.vmap(lambda row, k: row.at[k].get(mode="promise_in_bounds", wrap_negative_indices=False))(table, index)


def pooled_moments(weights: Array, means: Array, stds: Array) -> Array:
    """The mean and the std of a mixture, side by side, from those of its components along the last axis.

    One that does not exist is infinite, since NaN among the native parameters means that they are out of range.
    """
    has_mean = ((weights == 0) | jnp.isfinite(means)).all(axis=1)
    has_std = has_mean & ((weights == 0) | jnp.isfinite(stds)).all(axis=1)
    means = jnp.where(jnp.isfinite(means), means, 0.0)
    stds = jnp.where(jnp.isfinite(stds), stds, 0.0)
    mean = (weights * means).sum(axis=1)
    variance = (weights * (stds**2 + (means - mean[:, None]) ** 2)).sum(axis=1)
    std = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)
    return jnp.stack([jnp.where(has_mean, mean, np.inf), jnp.where(has_std, std, np.inf)], axis=1)


def stored_moments(moments: Array) -> tuple[Array, Array]:
    """The mean and the std from `pooled_moments`, as `_moments` gives them."""
    mean, std = jnp.where(jnp.isinf(moments), jnp.nan, moments).T
    return mean, std

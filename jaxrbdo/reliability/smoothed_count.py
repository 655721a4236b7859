"""The derivative of a count of failures.

A count is a step function, so it takes the derivative of the sum of Phi(-g / width) over the same draws. The width
shrinks as the draws grow in number, and that derivative tends to the true one.
"""

import jax.numpy as jnp

from ..numerics.backend import Array
from ..numerics.special import ndtr

_WIDTH_FACTOR = 1.5


def smoothed_failures(responses: Array, width: Array) -> Array:
    """What each response adds to the smoothed count: near 1 well below zero, and near 0 well above."""
    return ndtr(-responses / width)


def log_distances(responses: Array, is_rare: Array) -> Array:
    """log |g| for the draws on the rarer side of zero, and 0 for the others."""
    return jnp.log(jnp.where(is_rare, abs(responses), 1.0))


def bandwidth(rare_draws: Array, summed_log_distances: Array) -> Array:
    """Silverman's rule on the rarer side: its typical distance from zero, over the fifth root of its count."""
    count = jnp.maximum(rare_draws, 1)
    return _WIDTH_FACTOR * jnp.exp(summed_log_distances / count) * count**-0.2

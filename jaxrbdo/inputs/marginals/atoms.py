"""A continuous family with atoms among its values."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from ...numerics.backend import Array
from ...numerics.special import ndtr, traced_ndtri
from .composite import count_below, entry_at, outer_masses, pooled_moments, stored_moments, zero_without_derivative
from .discrete import score_of_jump, sorted_atoms
from .distribution import Family, Native
from .inversion import inverse


@dataclasses.dataclass(frozen=True)
class WithAtoms(Family):
    """Each atom holds a range of scores. Between them, the probability that is left goes to the continuous family."""

    continuous: Any
    _has_jumps = True
    _is_mixed = True

    def _from_normal(self, z: Array, zero: Array, moments: Array, *rest: Array) -> Array:
        values, starts, ends, below, above, weight, *native = rest
        passed = count_below(z, ends)
        is_on_atom = count_below(z, starts) > passed
        is_upper = z > 0
        tail = ndtr(jnp.where(is_upper, -z, z))
        of_atoms = jnp.where(is_upper, entry_at(passed, above), entry_at(passed, below))
        limits = jnp.finfo(tail.dtype)
        own_tail = jnp.clip((tail - of_atoms) / weight, 1e8 * limits.tiny, 1 - limits.eps)
        score = traced_ndtri(jnp.where(is_on_atom, 0.5, own_tail))
        x = self.continuous._from_normal(jnp.where(is_upper, -score, score), *native)
        return jnp.where(is_on_atom, entry_at(jnp.minimum(passed, values.shape[1] - 1), values), x) + zero

    def _moments(self, zero: Array, moments: Array, *_: Array) -> tuple[Array, Array]:
        return stored_moments(moments)


@functools.partial(jax.jit, static_argnums=0)
def native_with_atoms(continuous: Any, native: Native, weight: Array, values: Array, masses: Array) -> Native:
    """The native parameters of `WithAtoms`. The `weight` of the continuous family and the `masses` add up to one."""
    values, masses = sorted_atoms(values, masses)
    weights = jnp.column_stack([weight, masses])
    mean, std = continuous._moments(*native)
    moments = pooled_moments(weights, jnp.column_stack([mean, values]), jnp.column_stack([std, jnp.zeros_like(values)]))

    # The ranges only choose among branches that meet, or that a weight alone moves: they need no derivative.
    weight, masses, at, fixed = jax.lax.stop_gradient((weight, masses, values, native))
    found = jax.vmap(lambda x: inverse(continuous, x, fixed), in_axes=1, out_axes=1)(at)
    own_below = weight[:, None] * found.below
    own_above = weight[:, None] * found.above
    below, above = outer_masses(masses)
    starts = score_of_jump(own_below + below[:, :-1], own_above + above[:, :-1])
    ends = score_of_jump(own_below + below[:, 1:], own_above + above[:, 1:])
    divisor = jnp.where(weight > 0, weight, 1.0)
    return zero_without_derivative(weights), moments, values, starts, ends, below, above, divisor, *native

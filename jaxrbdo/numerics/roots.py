"""Elementwise roots of increasing functions, with derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .backend import Array


def increasing_root(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The zero of an elementwise increasing function between `low` and `high`; NaN where there is none.

    Bisection finds it, and carries no derivative. The two Newton steps that follow polish it, and make
    its first three derivatives in anything that `function` closes over those of the true root.
    """

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        below, above = bracket
        middle = (below + above) / 2
        past = function(middle) > 0
        return jnp.where(past, below, middle), jnp.where(past, middle, above)

    below, above = jax.lax.fori_loop(0, 40, halve, jax.lax.stop_gradient((low, high)))
    x = (below + above) / 2
    for _ in range(2):
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        x -= value / slope
    return jnp.where((x >= low) & (x <= high), x, jnp.nan)

"""The mean at which a family with a given spread has a given quantile."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import ProblemError
from ...numerics.backend import Array, backend, is_traced, to_host
from ...numerics.special import traced_ndtri
from ..labels import aligned
from ..values import as_floats, common_shape, short_text

_STEPS = np.concatenate([-np.logspace(3, -2, 26), [0.0], np.logspace(-2, 3, 26)])  # from the value, in its spreads
_SHARES = np.concatenate([np.logspace(-4, -1.5, 6), np.linspace(0.05, 0.95, 19), 1 - np.logspace(-1.5, -4, 6)])
_HALVINGS = 30


def mean_for_quantile(family: Any, value: Any, p: Any, others: dict[str, Any]) -> Array:
    """The greatest such mean. `others` holds the spread, and any further parameters."""
    where = f"{family.__name__}.from_quantile"
    given, labels = aligned(where, {"value": value, "p": p} | {k: v for k, v in others.items() if v is not None})
    if labels:
        raise ProblemError(f"{where} takes no labels; pass .to_numpy() to go by position.")
    given = {name: as_floats(f"{where}: {name}", entry) for name, entry in given.items()}
    shape = common_shape(where, {name: entry.shape for name, entry in given.items()})
    if not is_traced(given["p"]) and np.any((given["p"] <= 0) | (given["p"] >= 1)):
        raise ProblemError(f"{where}: p must lie between 0 and 1, such as 0.05 for 5%, not {short_text(given['p'])}.")
    flat = {name: backend(entry).broadcast_to(entry, shape).ravel() for name, entry in given.items()}
    mean = to_host(_means(family, flat.pop("value"), flat.pop("p"), flat)).reshape(shape)
    if not is_traced(mean) and np.isnan(mean).any():
        described = ", ".join(f"{name}={short_text(entry)}" for name, entry in given.items())
        raise ProblemError(f"{where}: no such distribution has {described}; check the value's range, and the spread.")
    return mean


@functools.partial(jax.jit, static_argnums=0)
def _means(family: Any, value: Array, p: Array, others: dict[str, Array]) -> Array:
    """A scan for the last change of sign, a bisection, and two Newton steps, which carry the derivatives."""

    def excess(mean: Array) -> Array:
        lowered, native = family(mean, **others)._lowered()
        return lowered._from_normal(traced_ndtri(p), *native) - value

    spread = others["std"] if "std" in others else abs(value) * others["cov"]
    lower = others.get("lower", jnp.zeros_like(value))
    upper = others.get("upper", jnp.ones_like(value))
    shares = _SHARES[:, None]
    near_value = value[None] + _STEPS[:, None] * jnp.where(spread > 0, spread, 1.0)[None]
    near_bounds = [lower[None] + shares * (end - lower)[None] for end in (value, upper)]
    trials = jnp.sort(jax.lax.stop_gradient(jnp.concatenate([near_value, *near_bounds])), axis=0)
    excesses = jax.lax.stop_gradient(jax.lax.map(excess, trials))
    rises = (excesses[:-1] <= 0) & (excesses[1:] > 0)
    last = len(rises) - 1 - rises[::-1].argmax(axis=0)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        below, above = bracket
        middle = (below + above) / 2
        is_past = excess(middle) > 0
        return jnp.where(is_past, below, middle), jnp.where(is_past, middle, above)

    def newton(mean: Array, _: None) -> tuple[Array, None]:
        residual, slope = jax.jvp(excess, (mean,), (jnp.ones_like(mean),))
        return mean - residual / slope, None

    every = np.arange(len(value))
    mean, _ = jax.lax.fori_loop(0, _HALVINGS, halve, (trials[last, every], trials[last + 1, every]))
    mean, _ = jax.lax.scan(newton, mean, length=2)
    return jnp.where(rises.any(axis=0), mean, jnp.nan)

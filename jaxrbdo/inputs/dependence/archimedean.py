"""The conditional quantiles of Clayton's, Frank's, Gumbel's and Joe's copulas, in normal scores.

Each gives the z2 at which P(Z2 <= z2 | Z1 = z1) = Phi(u). A probability near 1 has lost its digits, so the formulas
work on minus its logarithm: x for the first variable, y for the second, and e for Phi(u). `fn` holds the special
functions.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from ...numerics.backend import Array
from .arithmetic import EXACT, Arithmetic

Equation = Callable[..., tuple[Array, Array, Array]]  # (fn, unknown, *numbers) to its residual, slope and curvature

_LEAST_THETA = 1e-9  # Clayton's and Frank's formulas divide by theta


def _off_zero(theta: Array) -> Array:
    return jnp.where(theta < _LEAST_THETA, theta + _LEAST_THETA, theta)


def clayton(fn: Arithmetic, z1: Array, u: Array, theta: Array) -> Array:
    """exp(theta y) = 1 + exp(theta x) expm1(e theta / (1 + theta))."""
    theta = _off_zero(theta)
    x = fn.minus_log_ndtr(z1)
    e = fn.minus_log_ndtr(u)
    y = fn.softplus(theta * x + fn.log_expm1(e * (theta / (1 + theta)))) * (1 / theta)
    return fn.score(fn.log(y))


def frank(fn: Arithmetic, z1: Array, u: Array, theta: Array) -> Array:
    """expm1(theta p2) = -expm1(-theta) exp(theta p1) / (odds + exp(-theta (1 - p1))), for the odds against Phi(u).

    The copula is radially symmetric, so a p2 above 1/2 comes from its mirror image.
    """
    sign = jnp.where(theta < 0, -1.0, 1.0)
    theta = _off_zero(sign * theta)
    p1 = jnp.exp(-fn.minus_log_ndtr(sign * z1))
    log_odds = fn.log_expm1(fn.minus_log_ndtr(u))
    is_upper = log_odds < theta * (p1 - 0.5)
    p1 = jnp.where(is_upper, 1 - p1, p1)
    log_odds = jnp.where(is_upper, -log_odds, log_odds)
    log_denominator = log_odds + fn.softplus(-theta * (1 - p1) - log_odds)
    p2 = fn.softplus(jnp.log(-jnp.expm1(-theta)) + theta * p1 - log_denominator) * (1 / theta)
    z2 = fn.score(fn.log(-fn.log(p2)))
    return jnp.where(is_upper, -z2, z2)


def _gumbel_equation(fn: Arithmetic, d: Array, x: Array, e: Array, theta: Array) -> tuple[Array, Array, Array]:
    rise = x * fn.expm1(d)
    return rise + (theta - 1) * d - e, x + rise + (theta - 1), x + rise


def gumbel(fn: Arithmetic, z1: Array, u: Array, theta: Array) -> Array:
    """(y / x)^theta = expm1(theta d), where x expm1(d) + (theta - 1) d = e."""
    x = fn.minus_log_ndtr(z1)
    e = fn.minus_log_ndtr(u)
    upper_bound = jnp.minimum(e / (x + (theta - 1)), fn.log1p(e / x))
    d = _root(_gumbel_equation, fn, upper_bound, (x, e, theta))
    return fn.score(fn.log(x) + fn.log_expm1(theta * d) * (1 / theta))


def _joe_equation(fn: Arithmetic, d: Array, m: Array, e: Array, theta: Array) -> tuple[Array, Array, Array]:
    growth = jnp.exp(d - m)
    odds = -growth * fn.expm1(-d)
    share = growth / (1 + odds)
    residual = (theta - 1) * d + fn.log1p(odds) - theta * e
    return residual, theta - 1 + share, share * (1 - share)


def joe(fn: Arithmetic, z1: Array, u: Array, theta: Array) -> Array:
    """The odds on (1 - p2)^theta are exp(-m) expm1(d), where (theta - 1) d + log(1 + odds) = theta e.

    Here exp(-m) = (1 - p1)^theta.
    """
    m = theta * fn.minus_log_ndtr(-z1)
    e = fn.minus_log_ndtr(u)
    upper_bound = jnp.minimum(theta * e / (theta - 1 + jnp.exp(-m)), e + m * (1 / theta))
    upper_bound = jnp.minimum(upper_bound, fn.softplus(m + fn.log_expm1(theta * e)))
    d = _root(_joe_equation, fn, upper_bound, (m, e, theta))
    return -fn.score(fn.log(fn.softplus(m - fn.log_expm1(d)) * (1 / theta)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _root(equation: Equation, fn: Arithmetic, start: Array, numbers: tuple[Array, ...]) -> Array:
    """The root of a rising, convex equation, by Halley's method from above. Derivatives come from the equation."""

    def step(_: Array, d: Array) -> Array:
        residual, slope, curvature = equation(fn, d, *numbers)
        return d - residual * slope / jnp.maximum(slope**2 - residual * curvature / 2, slope**2 / 4)

    return jax.lax.fori_loop(0, fn.steps, step, start)


@_root.defjvp
def _root_jvp(equation: Equation, fn: Arithmetic, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    d = _root(equation, fn, *primals)
    (_, slope, _), (change, _, _) = jax.jvp(functools.partial(equation, EXACT, d), primals[1], tangents[1])
    return d, -change / slope


CONDITIONAL_QUANTILES = {"clayton": clayton, "frank": frank, "gumbel": gumbel, "joe": joe}

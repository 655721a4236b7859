"""Kendall's tau of the Archimedean copulas, unrotated, and the theta that gives a tau."""

import functools

import jax
import numpy as np

from ...numerics.backend import Array, backend

INDEPENDENT_THETA = {"clayton": 0.0, "frank": 0.0, "gumbel": 1.0, "joe": 1.0}
_JOE_TERMS = 200
_NEWTON_STEPS = 20


@functools.cache
def _legendre() -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    return (nodes + 1) / 2, weights / 2


def _frank_tau(theta: Array) -> Array:
    """4 / theta^2 times the integral of (t / 2) coth(t / 2) - 1 from 0 to theta."""
    xp = backend(theta)
    is_small = abs(theta) < 0.1
    series = theta / 9 - theta**3 / 900 + theta**5 / 52920 - theta**7 / 2721600
    size = xp.where(is_small, 1.0, abs(theta))
    nodes, weights = _legendre()
    half = size * nodes / 2
    integral = 4 / size * ((half / xp.tanh(half) - 1) @ weights)
    asymptote = 1 - 4 / size + 2 * np.pi**2 / (3 * size**2)
    return xp.where(is_small, series, xp.sign(theta) * xp.where(size < 35, integral, asymptote))


def _joe_tau(theta: Array) -> Array:
    """1 - a times the sum of 1 / ((k + 1)(k + a)) over k from 1, with a = 2 / theta."""
    a = 2 / theta
    k = np.arange(1, _JOE_TERMS + 1)
    middle = _JOE_TERMS + 1 + a / 2
    remainder = 1 / middle + a * (a - 2) / (12 * middle**3)  # by Euler and Maclaurin
    return 1 - a * ((1 / ((k + 1) * (k + a))).sum() + remainder)


def tau_of(family: str, theta: Array) -> Array:
    if family == "clayton":
        return theta / (theta + 2)
    if family == "gumbel":
        return 1 - 1 / theta
    return _frank_tau(theta) if family == "frank" else _joe_tau(theta)


def theta_of(family: str, tau: Array) -> Array:
    if family == "clayton":
        return 2 * tau / (1 - tau)
    if family == "gumbel":
        return 1 / (1 - tau)
    theta = _solved_theta(family, tau)
    return backend(theta).asarray(theta)


@functools.partial(jax.jit, static_argnums=0)
def _solved_theta(family: str, tau: Array) -> Array:
    """Newton's method from independence. Tau is concave in the size of theta, so no step overshoots."""
    start = INDEPENDENT_THETA[family]

    def step(_: Array, theta: Array) -> Array:
        reached, slope = jax.value_and_grad(functools.partial(tau_of, family))(theta)
        reached = jax.numpy.where(theta == start, slope * (theta - start), reached)  # so that tau = 0 is exact
        return theta + (tau - reached) / slope

    return jax.lax.fori_loop(0, _NEWTON_STEPS, step, start + 0 * tau)

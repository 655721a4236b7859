"""The special functions that the copulas' formulas call, in two versions.

`EXACT` keeps every digit and has derivatives of any order. `QUICK` is for random draws: it is right to about 1e-9 out
to a normal score of 10, and compiles to vector instructions, where XLA's own logarithm calls the C library.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...numerics.backend import Array
from ...numerics.kernels import computed_once
from ...numerics.special import log_minus_log_ndtr
from . import cubics

Elementwise = Callable[[Array], Array]

_LOG_2PI = math.log(2 * math.pi)
_LEAST_LOG = -700.0  # of a probability that float64 holds
_SCORE_RANGE = -10.0, 10.0
_LOG_LOG_RANGE = -54.0, 4.0  # the same scores
_BITS_OF_SQRT_HALF = int(np.float64(0.5**0.5).view(np.int64))


class Arithmetic(NamedTuple):
    log: Elementwise
    log1p: Elementwise
    expm1: Elementwise
    minus_log_ndtr: Elementwise  # -log Phi(z), which keeps the digits of both tails
    score: Elementwise  # z, from log(-log Phi(z))
    steps: int  # of Halley's method

    def softplus(self, x: Array) -> Array:
        """log(1 + e^x)."""
        is_positive = x > 0
        return jnp.where(is_positive, x, 0.0) + self.log1p(jnp.exp(jnp.where(is_positive, -x, x)))

    def log_expm1(self, x: Array) -> Array:
        """log(e^x - 1), the inverse of `softplus`."""
        return x + self.log(-self.expm1(-x))


def _minus_log_ndtr(z: Array) -> Array:
    return jnp.exp(log_minus_log_ndtr(z))


@jax.custom_jvp
@jax.jit
def _score(log_log: Array) -> Array:
    """The inverse of `log_minus_log_ndtr`, from the smaller of the two tails."""
    x = jnp.exp(log_log)
    is_upper = x < math.log(2)
    log_tail = jnp.where(is_upper, jnp.where(log_log < -40, log_log, jnp.log(-jnp.expm1(-x))), -x)
    square = -2 * log_tail
    for _ in range(4):  # Mills' ratio, where the tail itself underflows
        mills = 1 - (1 - 3 / square) / square
        square = -2 * log_tail - _LOG_2PI - jnp.log(square / mills**2)
    distance = jnp.where(log_tail < _LEAST_LOG, jnp.sqrt(square), -jax.scipy.special.ndtri(jnp.exp(log_tail)))
    return jnp.where(is_upper, distance, -distance)


@_score.defjvp
def _score_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (log_log,) = primals
    z = _score(log_log)
    return z, -jnp.exp(log_log - jnp.exp(log_log) + (z * z + _LOG_2PI) / 2) * tangents[0]


def _in_own_loop(function: Elementwise) -> Elementwise:
    """Fused into one loop over the draws, a whole formula runs two to four times slower."""
    return lambda x: computed_once(lambda: function(x))


def _split(x: Array) -> tuple[Array, Array]:
    """m - 1 and k, where x = m 2^k and m is within a factor of sqrt(2) of 1."""
    bits = jax.lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - _BITS_OF_SQRT_HALF) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    return mantissa - 1, exponent.astype(np.int32).astype(float) + (x - x)  # NaN stays NaN


def _log_of_split(excess: Array, exponent: Array) -> Array:
    """By the series of log m = 2 atanh((m - 1) / (m + 1))."""
    s = excess / (2 + excess)
    return exponent * math.log(2) + s * functools.reduce(
        lambda total, k: total * s * s + 2 / k, range(13, 0, -2), 2 / 15
    )


@_in_own_loop
def _quick_log(x: Array) -> Array:
    return _log_of_split(*_split(x))


@_in_own_loop
def _quick_log1p(x: Array) -> Array:
    excess, exponent = _split(1 + x)
    return _log_of_split(jnp.where(exponent == 0, x, excess), exponent)


@_in_own_loop
def _quick_expm1(x: Array) -> Array:
    return jnp.where(abs(x) < 1e-3, x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24)))), jnp.exp(x) - 1)


@functools.cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    """The tables of -log Phi(z), and of z against the logarithm of that."""
    from scipy.special import log_ndtr, ndtri_exp

    forward = -log_ndtr(cubics.points(*_SCORE_RANGE, 2560))
    inverse = ndtri_exp(-np.exp(cubics.points(*_LOG_LOG_RANGE, 1856)))
    return cubics.fit(forward), cubics.fit(inverse)


def _quick_minus_log_ndtr(z: Array) -> Array:
    return cubics.look_up(z, _tables()[0], *_SCORE_RANGE)


def _quick_score(log_log: Array) -> Array:
    return cubics.look_up(log_log, _tables()[1], *_LOG_LOG_RANGE)


EXACT = Arithmetic(jnp.log, jnp.log1p, jnp.expm1, _minus_log_ndtr, _score, steps=10)
QUICK = Arithmetic(_quick_log, _quick_log1p, _quick_expm1, _quick_minus_log_ndtr, _quick_score, steps=4)

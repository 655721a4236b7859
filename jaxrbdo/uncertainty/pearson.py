"""The Pearson system: a tail probability from four moments, by one formula for all its types.

With z standardised, Pearson's equation is (Q p)' = -z p, for a quadratic Q(z) = a + b z + c z^2 whose roots
decide the type. On the clock dt = dz / Q(z) the density of every type is proportional to exp(-int z dt), and
z(t) is a tangent or a hyperbolic tangent, analytic in a, b and c. So one quadrature in t serves them all, and no
border between types needs a tolerance band or a perturbed kurtosis.
"""

import math

import jax
import numpy as np

from ..numerics.backend import Array, backend, host_or_jit, is_traced, pytree, stop_gradient
from ..numerics.special import ndtri

_SERIES = 1e-3  # below it, five terms of a series are exact in float64
_FARTHEST = 1e6  # standard deviations; z(t) loses digits beyond
_NEGLIGIBLE_BETA = 8.0  # pf under 1e-15

# Trapezoid nodes for a half line, which `_stretch` spreads over 20 decades; and Gauss nodes between them.
_STEP = 0.16
_NODES = np.arange(-3.36, 14, _STEP)
_GAUSS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)
_BETWEEN = _NODES[:, None] + _STEP * (_GAUSS - 1) / 2

# Tanh-sinh nodes on (0, 1), which crowd towards a pole just past the end.
_ANGLES = np.linspace(-3.1, 3.1, 95)
_SHARES = 1 / (1 + np.exp(-np.pi * np.sinh(_ANGLES)))
_SHARE_WEIGHTS = np.cosh(_ANGLES) / np.cosh(np.pi / 2 * np.sinh(_ANGLES)) ** 2
_SHARE_WEIGHTS /= _SHARE_WEIGHTS.sum()


@pytree
class _Quadratic:
    """Q(z) = a + b z + c z^2 with a > 0, and the motion dz/dt = Q(z) from z = 0."""

    a: Array
    b: Array
    c: Array

    @property
    def discriminant(self) -> Array:
        return self.b**2 / 4 - self.a * self.c

    def about(self, z: Array) -> "_Quadratic":
        """The same quadratic, with its origin moved to z."""
        return _Quadratic(self.a + z * (self.b + z * self.c), self.b + 2 * self.c * z, self.c)

    def position(self, t: Array) -> Array:
        """z(t), for t short of the time to infinity."""
        xp = backend(self, t)
        square = self.discriminant
        x = square * t**2
        is_small = abs(x) < _SERIES
        rate = xp.sqrt(xp.where(is_small, 1.0, abs(square)))
        series = t * (1 + x * (-1 / 3 + x * (2 / 15 + x * (-17 / 315 + x * 62 / 2835))))
        sine = xp.where(is_small, series, xp.where(square > 0, xp.tanh(rate * t), xp.sin(rate * t)) / rate)
        cosine = xp.where(is_small | (square > 0), 1.0, xp.cos(rate * t))
        return self.a * sine / xp.maximum(cosine - self.b * sine / 2, 1e-13)

    def time_to(self, z: Array) -> Array:
        """t(z), the inverse of `position`."""
        return self._time(z, self.a + self.b * z / 2)

    def time_to_infinity(self) -> Array:
        """When z(t) becomes infinite: never if a root lies ahead, or if Q grows too slowly. It has no derivative."""
        q = stop_gradient(self)
        xp = backend(q)
        return xp.where((q.c > 0) & ((q.discriminant < 0) | (q.b > 0)), q._time(1.0, q.b / 2), np.inf)

    def _time(self, sine: Array, cosine: Array) -> Array:
        """When the sine and the cosine of `position` are in this ratio."""
        xp = backend(self, sine, cosine)
        square = self.discriminant
        is_small = (abs(square) * sine**2 < _SERIES * cosine**2) & (cosine > 0)
        is_real = (square > 0) & ~is_small
        rate = xp.sqrt(xp.where(is_small, 1.0, abs(square)))
        ratio = sine / xp.where(is_small | is_real, cosine, 1.0)
        x = square * ratio**2
        series = ratio * (1 + x * (1 / 3 + x * (1 / 5 + x * (1 / 7 + x / 9))))
        hyperbolic = xp.arctanh(xp.where(is_real, xp.minimum(rate * ratio, 1.0), 0.0))
        return xp.where(is_small, series, xp.where(is_real, hyperbolic, xp.arctan2(rate * sine, cosine)) / rate)


def _stretch(x: np.ndarray, scale: Array, end: Array) -> tuple[Array, Array]:
    """Times in (0, end) for x on the real line, and dt/dx."""
    s = scale * np.exp(x - np.exp(-x))
    squeeze = 1 / (1 + s / end)
    return s * squeeze, s * (1 + np.exp(-x)) * squeeze**2


def _mass_beyond(q: _Quadratic, z: Array) -> Array:
    """The probability above z >= 0, over the density in t at z.

    The density vanishes faster than a cube at the end of time, so the nodes may stay out of the derivative.
    """
    xp = backend(q, z)
    ahead = q.about(z)
    scale = stop_gradient(1 / (z + xp.sqrt(ahead.a) + abs(ahead.b)))
    end = ahead.time_to_infinity()
    t, speed = _stretch(_BETWEEN[..., None, None], scale, end)
    drops = ((z + ahead.position(t)) * speed * _GAUSS_WEIGHTS[:, None, None]).sum(axis=1) * _STEP / 2
    return _STEP * (xp.exp(-xp.cumsum(drops, axis=0)) * _stretch(_NODES[:, None, None], scale, end)[1]).sum(axis=0)


def _log_tail(q: _Quadratic, z: Array) -> Array:
    """log P(Z > z), for z >= 0."""
    xp = backend(q, z)
    t = q.time_to(z)
    log_density = -t * (_SHARE_WEIGHTS @ q.position(_SHARES[:, None] * t))
    # Three masses at once: beyond z, above the mean, and below it, which is above it in the mirror image.
    sides = _Quadratic(q.a, np.array([[1], [1], [-1]]) * q.b, q.c)
    tail, above_mean, below_mean = _mass_beyond(sides, np.array([[1], [0], [0]]) * z)
    return log_density + xp.log(tail / (above_mean + below_mean))


def _index_of(log_p: Array) -> Array:
    """-Phi^-1(p), also where p underflows."""
    xp = backend(log_p)
    is_far = log_p < -200
    far = xp.where(is_far, log_p, -200.0)
    beta = xp.sqrt(-2 * far)
    for _ in range(4):  # Mills' ratio; each turn gains over two digits
        w = 1 / beta**2
        mills = (1 + w * (-1 + w * (3 - 15 * w))) / (beta * math.sqrt(2 * math.pi))
        beta = xp.sqrt(2 * (xp.log(mills) - far))
    return xp.where(is_far, beta, -ndtri(xp.exp(xp.where(is_far, -1.0, log_p))))


def _last_fitted(q: _Quadratic) -> Array:
    """The z up to which the fit is followed: 20 for a normal, and just short of the end of a bounded type."""
    xp = backend(q)
    t = 11 / xp.sqrt(xp.maximum(q.discriminant, (11 / 20) ** 2))  # Q has fallen by e^-22 at most
    is_finite = t < q.time_to_infinity()
    return xp.where(is_finite, xp.minimum(q.position(xp.where(is_finite, t, 0.0)), _FARTHEST), _FARTHEST)


def has_fit(skewness: Array, kurtosis: Array) -> Array:
    """Whether a density has these moments. At kurtosis = skewness^2 + 1 only two values are left, and below it none."""
    return (kurtosis > (skewness**2 + 1) * (1 + 1e-6)) & (kurtosis < np.inf)


def _score(z: Array, skewness: Array, kurtosis: Array) -> tuple[Array, Array]:
    """`normal_score`, without its derivative rule."""
    xp = backend(z, skewness, kurtosis)
    side = xp.where(z < 0, -1.0, 1.0)  # always the tail away from the mean, so 1 - F is never formed
    distance = side * z
    denominator = 6 * (kurtosis - skewness**2 - 1)
    q = _Quadratic(
        (4 * kurtosis - 3 * skewness**2) / denominator,
        side * skewness * (kurtosis + 3) / denominator,
        (2 * kurtosis - 3 * skewness**2 - 6) / denominator,
    )
    last_fitted = _last_fitted(q)
    is_past = distance > last_fitted
    score = _index_of(_log_tail(q, xp.where(is_past, last_fitted, distance)))
    continued = score + xp.maximum(score, 1.0) * (distance / last_fitted - 1)
    there = q.about(distance)
    is_outside = (there.a <= 0) | ((q.discriminant >= 0) & (q.b < 0) & (there.b > 0))
    return side * xp.where(is_past, continued, score), is_past & (is_outside | (score < _NEGLIGIBLE_BETA))


_traced_score = jax.custom_jvp(_score)


@_traced_score.defjvp
def _score_and_change(primals: tuple, changes: tuple) -> tuple[tuple, tuple]:
    """The derivative rule, by three forward derivatives: the reverse of the quadrature is slow to compile."""

    def along(direction: Array) -> tuple[Array, Array, Array]:
        return jax.jvp(_score, primals, tuple(direction), has_aux=True)

    directions = np.eye(3)[..., None] * np.ones(primals[0].shape)
    score, slopes, is_guess = jax.vmap(along, out_axes=(None, 0, None))(directions)
    change = sum(slope * change for slope, change in zip(slopes, changes, strict=True))
    return (score, is_guess), (change, np.zeros(score.shape, jax.dtypes.float0))


@host_or_jit
def normal_score(z: Array, skewness: Array, kurtosis: Array) -> tuple[Array, Array]:
    """Phi^-1(F(z)) for vectors of standardised values and of moments that have a fit; and which are guesses.

    Past `_last_fitted` the score is linear in z, so that it stays finite, continuous and increasing. That is
    a guess if z is outside the fit's support, or if the probability left there is not negligible.
    """
    return (_traced_score if is_traced(z, skewness, kurtosis) else _score)(z, skewness, kurtosis)

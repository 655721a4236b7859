"""A table of a SciPy distribution's quantile at Phi(z), refined until it agrees with SciPy. NumPy only.

What is tabulated is y, the variable on a scale without bounds: the logit between two bounds, the logarithm
of the distance from one, or else asinh. On it every usual tail grows no faster than z^2.
"""

import dataclasses
import inspect
import math
from typing import Any

import numpy as np

from ...numerics.special import ndtr, ndtri, normal_density
from . import panels
from .quantiles import TAIL_NODES, TAIL_WEIGHTS

PANELS = 128
_TOLERANCE = 1e-8  # in z
_TRUSTED = 3.0  # up to here ppf and isf are taken at their word
_PROBES = np.concatenate([np.arange(_TRUSTED, 10, 0.5), [10, 12, 15, 19, 24, 30, 37.0]])
_CHECKS = (panels.POINTS[1:] + panels.POINTS[:-1]) / 2


@dataclasses.dataclass(frozen=True)
class Scale:
    """x = origin + rise e^y - fall e^-y; or, with a `width`, x = origin + width / (1 + e^-y)."""

    origin: float
    rise: float = 0.0
    fall: float = 0.0
    width: float = 0.0

    @classmethod
    def of(cls, frozen: Any) -> "Scale":
        lower, upper = map(float, frozen.support())
        if math.isfinite(lower):
            return cls(lower, width=upper - lower) if math.isfinite(upper) else cls(lower, rise=1.0)
        if math.isfinite(upper):
            return cls(upper, fall=1.0)
        first, median, third = frozen.ppf([0.25, 0.5, 0.75])
        return cls(median, third - first, third - first)

    def y(self, x: np.ndarray) -> np.ndarray:
        distance = x - self.origin
        if self.width:
            return np.log(distance) - np.log(self.origin + self.width - x)
        if self.rise and self.fall:
            return np.arcsinh(distance / (2 * self.rise))
        return np.log(distance) if self.rise else -np.log(-distance)

    def x_and_slope(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        up = np.exp(np.clip(y, -700, 700))
        down = np.exp(np.clip(-y, -700, 700))
        if self.width:
            x = np.where(y > 0, self.origin + self.width - self.width / (1 + up), self.origin + self.width / (1 + down))
            return x, self.width / (2 + up + down)
        return self.origin + self.rise * up - self.fall * down, self.rise * up + self.fall * down

    def rounding(self, y: np.ndarray) -> np.ndarray:
        """How far y moves when x moves by its last digit."""
        x, slope = self.x_and_slope(y)
        return np.spacing(np.abs(x)) / slope


@dataclasses.dataclass(frozen=True)
class Tabulation:
    """The table, and how far it can be trusted."""

    scale: Scale
    knots: np.ndarray
    coefficients: np.ndarray
    error: float  # the largest found, in z
    reach: float  # the least |z| at which a tail that still matters is only extrapolated
    moments: int  # how many of the first two the tails allow


class _Quantile:
    """y as a function of z: SciPy's own where it agrees with the density, and from the density beyond."""

    def __init__(self, frozen: Any, searches: bool) -> None:
        self.frozen = frozen
        self.scale = Scale.of(frozen)
        self.own = (-math.inf, math.inf)  # the range of z in which SciPy's quantile is used
        self.known: dict[float, float] = {}
        if searches:  # SciPy would bracket each quantile by itself, which takes minutes for a table
            seeds = np.arange(-_TRUSTED, _TRUSTED + 1)
            self.known = dict(zip(seeds, self._from_ppf(seeds), strict=True))
        self.own = self._last_accurate(-1), self._last_accurate(1)
        self.ends = self._last_accurate(-1), self._last_accurate(1)  # wider, since beyond `own` the density now answers

    def __call__(self, z: np.ndarray) -> np.ndarray:
        inside = np.clip(z, *self.own)
        distinct, index = np.unique(inside, return_inverse=True)
        y = (self._from_cdf if self.known else self._from_ppf)(distinct)[index].reshape(z.shape)
        if (beyond := z != inside).any():
            y[beyond] = self._from_density(z[beyond], y[beyond])
        return y

    def _from_ppf(self, z: np.ndarray) -> np.ndarray:
        """y at sorted z, from SciPy's ppf and isf."""
        return self.scale.y(np.append(self.frozen.ppf(ndtr(z[z <= 0])), self.frozen.isf(ndtr(-z[z > 0]))))

    def _from_cdf(self, z: np.ndarray) -> np.ndarray:
        """y at sorted z, by Newton's method from the points known so far. Where that fails, ppf has its turn."""
        y = np.interp(z, *np.array(sorted(self.known.items())).T)
        is_open = np.ones(len(z), bool)
        for _ in range(8):
            x = self.scale.x_and_slope(y[is_open])[0]
            wanted = z[is_open]
            found = np.append(ndtri(self.frozen.cdf(x[wanted <= 0])), -ndtri(self.frozen.sf(x[wanted > 0])))
            y[is_open] += (wanted - found) * normal_density(found) / np.exp(self._log_density(y[is_open]))
            is_open[is_open] = ~(abs(wanted - found) < 1e-6)
        y[is_open] = self._from_ppf(z[is_open])
        self.known.update(zip(z[np.isfinite(y)], y[np.isfinite(y)], strict=True))
        return y

    def _log_density(self, y: np.ndarray) -> np.ndarray:
        x, slope = self.scale.x_and_slope(y)
        return self.frozen.logpdf(x) + np.log(slope)

    def _from_density(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        """y far out, by Newton's method on the log of the tail's mass. Many an isf is ppf(1 - q), which ends early."""
        side = np.sign(z)
        wanted = np.log(ndtr(-abs(z)))
        for _ in range(30):
            height = self._log_density(y)
            length = 1e-3 / abs(height - self._log_density(y - 1e-3 * side))
            further = self._log_density(y[:, None] + (side * length)[:, None] * TAIL_NODES) - height[:, None]
            ratio = length * (np.exp(np.where(further < np.inf, further, -np.inf)) @ TAIL_WEIGHTS)
            excess = height + np.log(ratio) - wanted
            step = excess * ratio
            y = y + side * np.where(step > 0, np.minimum(step, np.maximum(0.5, abs(y) / 2)), step)
            if not (abs(excess) > 1e-6).any():
                break
        return np.where(abs(excess) > 1e-6, np.nan, y)

    def _last_accurate(self, side: int) -> float:
        """The last probe on that side up to which the slope of the quantile is the one that the density implies."""
        reach = _TRUSTED
        for distance in _PROBES[1:]:
            try:
                y = self(side * distance + 1e-3 * np.arange(-2, 3))
                slope = np.exp(-(distance**2) / 2 - self._log_density(y[2])) / math.sqrt(2 * math.pi)
            except (ArithmeticError, ValueError, RuntimeError, Warning):  # some solvers give up this far out
                break
            rounding = self.scale.rounding(y[2]) / slope
            differenced = y @ [1, -8, 0, 8, -1] / 12e-3
            if not (rounding < 1e-5 and abs(differenced / slope - 1) < 2e-7 + 4e3 * rounding):
                break
            reach = distance
        return side * reach


def _fitted(quantile: _Quantile, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each panel's coefficients, and its error in z between the points that it was fitted to."""
    values = quantile(panels.points_in(left, right, np.concatenate([panels.POINTS, _CHECKS])))
    fitted, checked = np.split(values, [len(panels.POINTS)], axis=1)
    coefficients = panels.fit(fitted)
    miss = abs(np.polynomial.polynomial.polyval(_CHECKS, coefficients.T) - checked)
    miss = np.maximum(miss - 8 * quantile.scale.rounding(values).max(axis=1, keepdims=True), 0).max(axis=1)
    error = miss * (right - left) / (abs(fitted[:, -1] - fitted[:, 0]) + 1e-300)
    return coefficients, np.where(np.isfinite(values).all(axis=1), error, np.inf)


def _trimmed(left: np.ndarray, right: np.ndarray, coefficients: np.ndarray, error: np.ndarray) -> list[np.ndarray]:
    """End the table before the first panel in a tail at which SciPy's numbers break down."""
    is_broken = ~(error < 1)
    low = right[is_broken & (right <= -_TRUSTED)].max(initial=-np.inf)
    high = left[is_broken & (left >= _TRUSTED)].min(initial=np.inf)
    return [part[(left >= low) & (right <= high)] for part in (left, right, coefficients, error)]


def _refined(quantile: _Quantile) -> list[np.ndarray]:
    """Halve the worst panels until all are good enough, or there are no more to spare."""
    half = np.concatenate([np.arange(0, _TRUSTED, 0.5), _PROBES])
    knots = np.concatenate([-half[:0:-1], half])
    knots = knots[(knots >= quantile.ends[0]) & (knots <= quantile.ends[1])]
    table = [knots[:-1], knots[1:], *_fitted(quantile, knots[:-1], knots[1:])]
    while True:
        left, right, _, error = table = _trimmed(*table)
        if not (_TOLERANCE < error.max() < np.inf and len(left) < PANELS):
            return table
        worst = np.argsort(-error)[: min(np.sum(error > max(_TOLERANCE, error.max() / 8)), PANELS - len(left))]
        middle = (left[worst] + right[worst]) / 2
        halves = np.append(left[worst], middle), np.append(middle, right[worst])
        added = *halves, *_fitted(quantile, *halves)
        table = [np.concatenate([np.delete(old, worst, axis=0), new]) for old, new in zip(table, added, strict=True)]


def tabulate(frozen: Any) -> Tabulation:
    """The table of a frozen SciPy distribution, padded to `PANELS` panels so that all compile alike."""
    from scipy.stats import rv_continuous

    searches = hasattr(frozen, "dist") and inspect.unwrap(type(frozen.dist)._ppf) is rv_continuous._ppf
    quantile = _Quantile(frozen, searches)
    left, right, coefficients, error = _refined(quantile)
    ends = np.array([left.min(), right.max()])
    scale = quantile.scale
    y = quantile(ends)
    growth = abs(y - quantile(ends - 1e-2 * np.sign(ends))) / 1e-2 * [scale.fall > 0, scale.rise > 0]
    moments = sum(bool(np.all(order * growth < abs(ends))) for order in (1, 2))  # does x^order phi(z) decay?
    is_settled = (scale.rounding(y) > 1e-12) | (abs(y) > 200)  # on a bound, or at the end of float64
    order = np.argsort(left)
    order = np.concatenate([np.full(PANELS - len(order), order[0]), order])
    reach = np.where(is_settled, np.inf, abs(ends)).min()
    return Tabulation(scale, np.append(left[order], ends[1]), coefficients[order], error.max(), reach, moments)

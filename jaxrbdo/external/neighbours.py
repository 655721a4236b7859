"""Finding a point in the cache although another processor rounded it differently."""

from typing import Any

import numpy as np

from .runner import Runner
from .solver import VALUE

_SHARE_OF_SIZE = 1e-14
_SHARE_OF_SPREAD = 5e-8  # a search carries round-off from step to step, and magnifies it
_SHARE_FOR_SAMPLES = 1e-5  # of a spread; processors agree on a normal draw to about seven digits
_FEWEST_SAMPLES = 16
_BITS = 45  # of the 53 in a mantissa


class StoredPoints:
    """The points that were in the cache when it was first asked."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._points: np.ndarray | None = None
        self._sizes = np.zeros(0)
        self._units = np.zeros(0)
        self._tree: Any = None
        self._first_met: dict[bytes, np.ndarray] = {}

    def nearest(self, points: np.ndarray, spreads: np.ndarray, may_be_samples: bool = False) -> np.ndarray:
        """For each point, the stored one that is the same but for round-off, or else itself."""
        if not may_be_samples or len(points) < _FEWEST_SAMPLES:
            points = self._as_first_met(points)
        rows, candidates = self._candidates(points, spreads)
        if not len(rows):
            return points
        offsets = points[rows] - candidates
        round_off = _SHARE_OF_SIZE * abs(candidates)
        agrees = abs(offsets) <= round_off + _SHARE_OF_SPREAD * spreads
        if may_be_samples and _is_same_sample(offsets * ~agrees):
            agrees = abs(offsets) <= round_off + _SHARE_FOR_SAMPLES * spreads
        is_same = agrees.all(axis=1)
        points = points.copy()
        points[rows[is_same]] = candidates[is_same]
        return points

    def _as_first_met(self, points: np.ndarray) -> np.ndarray:
        """For each point, the first one that was asked for with the same leading bits.

        A search can return to a point with other round-off. A resumed process finds the earlier one in the cache, so
        a fresh process must take it too, or their paths would differ.
        """
        mantissas, exponents = np.frexp(points)
        rounded = np.ldexp(np.round(mantissas * 2.0**_BITS), exponents - _BITS)
        met = [self._first_met.setdefault(key.tobytes(), own.copy()) for key, own in zip(rounded, points, strict=True)]
        return np.array(met).reshape(points.shape)

    def _candidates(self, points: np.ndarray, spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the points that have a stored one within the widest tolerance, and the nearest such."""
        stored = self._stored()
        rows = np.flatnonzero(np.isfinite(points).all(axis=1))
        # A lone run is another process's first, at the means. A search that starts a hair from there must not be
        # moved to it, or the two processes would part ways and share no more runs.
        if len(stored) < 2 or not len(rows):
            return rows[:0], stored[:0]
        units = _SHARE_FOR_SAMPLES * spreads + _SHARE_OF_SIZE * self._sizes
        if not np.array_equal(units, self._units):
            from scipy.spatial import KDTree

            self._units = units
            self._tree = KDTree(stored / units)
        scaled = np.clip(points[rows] / units, -1e300, 1e300)
        distances, found = self._tree.query(scaled, p=np.inf, distance_upper_bound=1.0)
        is_near = distances < np.inf
        return rows[is_near], stored[found[is_near]]

    def _stored(self) -> np.ndarray:
        if self._points is None:
            cache = self._runner.cache
            keys = [] if cache is None else cache.rows(VALUE)[0]
            points = np.frombuffer(b"".join(keys), "<f8").reshape(-1, self._runner.inputs.size)
            self._points = points[np.isfinite(points).all(axis=1)]
            self._sizes = abs(self._points).max(axis=0, initial=1e-100)
        return self._points


def _is_same_sample(offsets: np.ndarray) -> bool:
    """Whether many points are off to either side, as by rounding. A changed mean moves them all one way."""
    return len(offsets) >= _FEWEST_SAMPLES and bool((abs(np.sign(offsets).mean(axis=0)) < 0.75).all())

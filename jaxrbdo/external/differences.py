"""Values and derivatives of a black box by finite differences, with steps in units of each input's spread.

Close to a point whose slopes are known, an anchor, its tangent plane is as good as a run. So the last steps of a
search cost nothing, and see a smooth function however noisy the real one is.
"""

import itertools

import numpy as np

from .neighbours import StoredPoints
from .noise import CLEAN_NOISE, CLEAN_STEP, looks_smooth, measured_noise, printed_digits
from .runner import Runner
from .solver import GRADIENT

_MOST_ANCHORS = 2048
_ROUND_OFF = 1e-13


class Differences:
    """One solver during one call of a verb. Kernels know it by its `number`."""

    def __init__(self, number: int, runner: Runner, declared_noise: float) -> None:
        size = runner.inputs.size
        self.number = number
        self.runner = runner
        self.noise = declared_noise  # or else the largest that has been measured
        self.spreads = np.zeros(size)  # zero where unknown
        self._is_tested = np.full(size, declared_noise > 0)  # for noise, by input
        self._stored = StoredPoints(runner)
        self._drop_anchors()

    def as_stored(self, points: np.ndarray) -> np.ndarray:
        """The points, with those of the cache in place of any that differ from them only by round-off."""
        return self._stored.nearest(points, self.spreads)

    def derivatives(self, points: np.ndarray, movings: tuple[np.ndarray, ...]) -> np.ndarray:
        """Of shape (points, outputs), and a further axis for each mask of inputs to differentiate in."""
        # Kernels pad their batches with copies.
        _, first, copies = np.unique(np.nan_to_num(points, nan=np.inf), return_index=True, return_inverse=True, axis=0)
        points = self._stored.nearest(points[first], self.spreads, may_be_samples=not movings)
        if not movings:
            return self._values(points)[copies]
        self._find_noise(points, np.any(movings, axis=0), order=len(movings))
        if len(movings) == 1:
            return self._slopes(self._anchored(points, movings[0]), movings[0])[copies]
        return self._higher(points, movings)[copies]

    def _scales(self, points: np.ndarray) -> np.ndarray:
        """The unit of each input's steps: its spread, or else a tenth of its size."""
        by_size = np.where(points == 0, 1.0, 0.1 * abs(points))
        return np.maximum(np.where(self.spreads > 0, self.spreads, by_size), 1e-4 * abs(points))

    def _find_noise(self, points: np.ndarray, moving: np.ndarray, order: int) -> None:
        """Test for noise before the first differences in any input, since tiny steps turn it into wrong slopes."""
        if self._is_tested[moving].all():
            return
        points = self._anchored(points)
        points = points[np.isfinite(self.runner.at(points)).any(axis=1)]
        if not len(points):
            return
        point = points[0]
        if self.runner.has_gradient and order == 1 and not self._needs_test_despite_gradient(point, moving):
            return
        scales = self._scales(point) * moving
        is_smooth = looks_smooth(self.runner, point, scales)
        noise = 0.0 if is_smooth else measured_noise(self.runner, point, scales)
        self._is_tested |= moving
        if noise > self.noise:
            self.noise = noise
            self._drop_anchors()
            self.runner.budget.restart()

    def _needs_test_despite_gradient(self, point: np.ndarray, moving: np.ndarray) -> bool:
        """Whether the user's gradient leaves some slopes to differences, or the values look printed."""
        values = self.runner.at(point[None])[0]
        slopes = self.runner.at(point[None], GRADIENT).reshape(len(values), -1)
        if np.isnan(slopes[:, moving]).any():
            return True
        is_long = moving & np.isinf(printed_digits(point))
        return bool((np.isfinite(printed_digits(values)) & (values != 0) & slopes[:, is_long].any(axis=1)).any())

    def _drop_anchors(self) -> None:
        self._anchors = np.zeros((0, len(self.spreads)))
        self._reaches = np.zeros((0, len(self.spreads)))  # zero along the inputs in which no slope is known

    def _anchored(self, points: np.ndarray, moving: np.ndarray | None = None) -> np.ndarray:
        """For each point, the first anchor within reach, or else itself. With `moving`, those become anchors."""
        if self.runner.has_gradient and not self.noise:
            return points
        reach = 2 * max(self.noise, CLEAN_NOISE) ** 0.5
        radii = reach * np.where(self.spreads > 0, self.spreads, 1e-3 * self._scales(points))
        anchors = points.copy()
        for k in np.flatnonzero(~np.isnan(points).any(axis=1)):
            near = np.flatnonzero(abs(self._anchors[:, -1] - points[k, -1]) <= self._reaches[:, -1])
            near = near[(abs(self._anchors[near] - points[k]) <= self._reaches[near]).all(axis=1)]
            if len(near):
                anchors[k] = self._anchors[near[0]]
                if moving is not None:
                    self._reaches[near[0], moving] = radii[k, moving]
            elif moving is not None:
                self._anchors = np.vstack([self._anchors[-_MOST_ANCHORS:], points[k]])
                self._reaches = np.vstack([self._reaches[-_MOST_ANCHORS:], radii[k] * moving])
        return anchors

    def _values(self, points: np.ndarray) -> np.ndarray:
        """From a run, or from the tangent plane of an anchor."""
        anchors = self._anchored(points)
        values = self.runner.at(anchors)
        moves = np.nan_to_num(points - anchors)
        for moving in np.unique(moves[moves.any(axis=1)] != 0, axis=0):
            own = ((moves != 0) == moving).all(axis=1)
            values[own] += (self._slopes(anchors[own], moving) @ moves[own][:, moving, None])[..., 0]
        return values

    def _slopes(self, points: np.ndarray, moving: np.ndarray) -> np.ndarray:
        """Of shape (points, outputs, moving inputs): the user's, and differences for what those leave out."""
        centres = self.runner.at(points)
        axes = np.eye(len(moving))[moving]
        points = np.where(np.isnan(centres).all(axis=1)[:, None], np.nan, points)
        if self.runner.has_gradient:
            given = self.runner.at(points, GRADIENT).reshape(*centres.shape, -1)[..., moving]
        else:
            given = np.full((*centres.shape, len(axes)), np.nan)
        step = self.noise ** (1 / 3) if self.noise else CLEAN_STEP
        steps = np.where(np.isnan(given).any(axis=1), step * self._scales(points)[:, moving], np.nan)

        def one_sided(steps: np.ndarray) -> np.ndarray:
            """Steps are of shape (sides, points, axes); a NaN one is not taken."""
            moved = points[:, None] + steps[..., None] * axes
            values = self.runner.at(moved.reshape(-1, len(moving))).reshape(*steps.shape, -1)
            lengths = (moved - points[:, None]).sum(axis=-1)
            return np.swapaxes((values - centres[:, None]) / lengths[..., None], -1, -2)

        if self.noise:
            ahead, behind = one_sided(np.stack([steps, -steps]))
        else:  # backward only where the run ahead failed
            ahead = one_sided(steps[None])[0]
            behind = one_sided(np.where(np.isnan(ahead).any(axis=1), -steps, np.nan)[None])[0]
        found = np.where(np.isnan(ahead), behind, np.where(np.isnan(behind), ahead, (ahead + behind) / 2))
        return np.where(np.isnan(given), found, given)

    def _higher(self, points: np.ndarray, movings: tuple[np.ndarray, ...]) -> np.ndarray:
        """Central differences of central differences, on one grid, so that points coincide."""
        points = self._anchored(points)
        order = len(movings)
        steps = max(self.noise, _ROUND_OFF) ** (1 / (order + 2)) * self._scales(points)
        corners = np.array(list(itertools.product(*map(np.flatnonzero, movings))))
        signs = np.array(list(itertools.product((1, -1), repeat=order)))
        offsets = np.einsum("sk,ckx->csx", signs, np.eye(points.shape[1])[corners])
        results = []
        for point, step in zip(points, steps, strict=True):
            values = self.runner.at((point + step * offsets).reshape(-1, len(point))).reshape(*offsets.shape[:2], -1)
            results.append(np.einsum("cso,s->oc", values, signs.prod(axis=1)) / (2 * step[corners]).prod(axis=1))
        return np.reshape(results, (len(points), -1, *(moving.sum() for moving in movings)))

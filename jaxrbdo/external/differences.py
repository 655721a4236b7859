"""Values and derivatives of a black box, with steps in units of each input's spread.

Close to a point whose slopes are known, its tangent plane is as good as a run. So the last steps of a search cost
nothing, and see a smooth function however noisy the real one is.
"""

import itertools

import numpy as np

from ..budget import Noisy
from .runner import GRADIENT, Runner

_CLEAN_STEP = 2.0**-17  # forward
_CLEAN_NOISE = 1e-9
_MOST_ANCHORS = 2048


class Differences:
    def __init__(self, runner: Runner, noise: float) -> None:
        self.runner, self.noise, self.has_gradient = runner, noise, runner.functions[GRADIENT] is not None
        self.spreads = np.zeros(runner.inputs.size)  # zero where unknown
        self.forget()

    def forget(self) -> None:
        self.runner.known.clear()
        self.is_checked = False
        self.anchors = np.zeros((0, len(self.spreads)))
        self.reaches = np.zeros((0, len(self.spreads)))  # zero along the inputs in which no slope is known

    def _scales(self, points: np.ndarray) -> np.ndarray:
        by_size = np.where(points == 0, 1.0, 0.1 * abs(points))
        return np.maximum(np.where(self.spreads > 0, self.spreads, by_size), 1e-4 * abs(points))

    def _anchored(self, points: np.ndarray, moving: np.ndarray | None = None) -> np.ndarray:
        """For each point, the first anchor within reach, or else itself. With `moving`, those become anchors."""
        reach = 0.0 if self.has_gradient and not self.noise else 2 * max(self.noise, _CLEAN_NOISE) ** 0.5
        anchors, radii = points.copy(), reach * np.where(self.spreads > 0, self.spreads, 1e-3 * self._scales(points))
        for k in np.flatnonzero(~np.isnan(points).any(axis=1)) if reach else ():
            near = np.flatnonzero(abs(self.anchors[:, -1] - points[k, -1]) <= self.reaches[:, -1])
            near = near[(abs(self.anchors[near] - points[k]) <= self.reaches[near]).all(axis=1)]
            if len(near):
                anchors[k] = self.anchors[near[0]]
                if moving is not None:
                    self.reaches[near[0], moving] = radii[k, moving]
            elif moving is not None:
                self.anchors = np.vstack([self.anchors[-_MOST_ANCHORS:], points[k]])
                self.reaches = np.vstack([self.reaches[-_MOST_ANCHORS:], radii[k] * moving])
        return anchors

    def values(self, points: np.ndarray) -> np.ndarray:
        anchors = self._anchored(points)
        values, moves = self.runner.at(anchors), np.nan_to_num(points - anchors)
        for moving in np.unique(moves[moves.any(axis=1)] != 0, axis=0):
            own = ((moves != 0) == moving).all(axis=1)
            values[own] += (self._slopes(anchors[own], moving) @ moves[own][:, moving, None])[..., 0]
        return values

    def derivatives(self, points: np.ndarray, movings: tuple[np.ndarray, ...]) -> np.ndarray:
        """Of shape (points, outputs), and a further axis for each mask of inputs to differentiate in."""
        # Kernels pad their batches with copies.
        _, first, copies = np.unique(np.nan_to_num(points, nan=np.inf), return_index=True, return_inverse=True, axis=0)
        if not movings:
            return self.values(points[first])[copies]
        if len(movings) == 1:
            return self._slopes(self._anchored(points[first], movings[0]), movings[0])[copies]
        return self._higher(points[first], movings)[copies]

    def _slopes(self, points: np.ndarray, moving: np.ndarray) -> np.ndarray:
        centres, axes = self.runner.at(points), np.eye(len(moving))[moving]
        slopes = np.full((*centres.shape, len(axes)), np.nan)
        points = np.where(np.isnan(centres).all(axis=1)[:, None], np.nan, points)
        if self.has_gradient:
            slopes = self.runner.at(points, GRADIENT).reshape(*centres.shape, -1)[..., moving]
        step = self.noise ** (1 / 3) if self.noise else _CLEAN_STEP
        steps = np.where(np.isnan(slopes).any(axis=1), step * self._scales(points)[:, moving], np.nan)

        def one_sided(steps: np.ndarray) -> np.ndarray:
            """Steps are of shape (sides, points, axes); a NaN one is not taken."""
            moved = points[:, None] + steps[..., None] * axes
            values = self.runner.at(moved.reshape(-1, len(moving))).reshape(*steps.shape, -1)
            return np.swapaxes((values - centres[:, None]) / (moved - points[:, None]).sum(axis=-1)[..., None], -1, -2)

        if self.noise:
            ahead, behind = one_sided(np.stack([steps, -steps]))
        else:  # backward only where the run ahead failed
            ahead = one_sided(steps[None])[0]
            behind = one_sided(np.where(np.isnan(ahead).any(axis=1), -steps, np.nan)[None])[0]
        if not (self.noise or self.is_checked) and (taken := np.flatnonzero(np.isfinite(ahead).all(axis=(1, 2)))).size:
            self._check_smooth(points[taken[0]], moving, ahead[taken[0]])
        found = np.where(np.isnan(ahead), behind, np.where(np.isnan(behind), ahead, (ahead + behind) / 2))
        return np.where(np.isnan(slopes), found, slopes)

    def _check_smooth(self, point: np.ndarray, moving: np.ndarray, slopes: np.ndarray) -> None:
        """Three more runs along one line, since tiny steps turn noise that nobody declared into wrong slopes."""
        scales, lengths = self._scales(point) * moving, np.array([0, _CLEAN_STEP, 2.7 * _CLEAN_STEP, 0.1])
        values = self.runner.at(point + lengths[:, None] * scales * np.linspace(0.6, 1, len(point)))
        near, further, far = values[1:] - values[0]
        slope = np.maximum(abs(far) / 0.1, np.linalg.norm(slopes * scales[moving], axis=1))
        is_rounded = (further == 0) & ~slopes.any(axis=1) & (abs(far) > 0)
        is_rough = abs(further - 2.7 * near) > 0.02 * _CLEAN_STEP * slope + 1e-14 * abs(values[0])
        if (faulty := np.flatnonzero(is_rounded | is_rough)).size:
            assert self.runner.outputs is not None
            raise Noisy(
                f"An external function's {self.runner.outputs.labels[faulty[0]] or 'output'} is too noisy or too "
                "coarsely rounded for small finite differences. Pass more digits in and out, or give its noise as a "
                "share of its standard deviation, as in rb.external(f, noise=1e-3)."
            )
        self.is_checked = True

    def _higher(self, points: np.ndarray, movings: tuple[np.ndarray, ...]) -> np.ndarray:
        """Central differences of central differences, on one grid, so that points coincide."""
        points, order = self._anchored(points), len(movings)
        steps = max(self.noise, 1e-13) ** (1 / (order + 2)) * self._scales(points)
        corners = np.array(list(itertools.product(*map(np.flatnonzero, movings))))
        signs = np.array(list(itertools.product((1, -1), repeat=order)))
        offsets = np.einsum("sk,ckx->csx", signs, np.eye(points.shape[1])[corners])
        results = []
        for point, step in zip(points, steps, strict=True):
            values = self.runner.at((point + step * offsets).reshape(-1, len(point))).reshape(*offsets.shape[:2], -1)
            results.append(np.einsum("cso,s->oc", values, signs.prod(axis=1)) / (2 * step[corners]).prod(axis=1))
        return np.reshape(results, (len(points), -1, *(moving.sum() for moving in movings)))

"""One solver's runs, and the processes that predict its outputs from them."""

import numpy as np

from ...errors import listing, warn
from ...external.runner import GRADIENT, VALUE, Runner
from ..blas_threads import usual_threads
from ..kriging.classifier import Classifier
from ..kriging.correlation import squared_distances
from ..kriging.process import Data, Process
from ..kriging.scales import InputScale
from ..kriging.selection import Selection

MOST_RUNS = 500  # that a process is conditioned on
_MOST_EARLIER_RUNS = 300
_MOST_SLOPES = 300  # numbers; the gradients of the latest runs are kept
_LEAST_URGENCY = 0.1
_NEAR_DUPLICATE = 0.005  # in spreads of the inputs
_CURVATURE_STEP = 1e-3
_CHECK_STEP = 0.03  # of the way from one run to another
_CHECK_TOLERANCE = 0.1


class Emulator:
    """A run that failed has NaN values. It teaches the classifier of its outputs, and not their processes."""

    def __init__(self, runner: Runner) -> None:
        assert runner.outputs is not None
        self.runner = runner
        self.output_count = runner.outputs.size
        self.points = np.zeros((0, runner.inputs.size))
        self.values = np.zeros((0, self.output_count))
        self.jacobians: dict[int, np.ndarray] = {}  # by the index of the run
        self.has_gradient = runner.has_gradient
        self.scales: list[InputScale] = []
        self.selections: list[Selection] = []
        self.classifiers: dict[int, Classifier] = {}  # by output, for those that have failed
        self.is_relevant = np.ones(self.output_count, bool)  # whether an output's error has mattered lately
        self.conditioned_runs = 0
        self._indices: dict[bytes, int] = {}

    @property
    def processes(self) -> list[Process]:
        return [selection.process for selection in self.selections]

    def index_of(self, point: np.ndarray) -> int | None:
        return self._indices.get((point + 0.0).tobytes())

    def results_at(self, points: np.ndarray, kind: int = VALUE) -> np.ndarray:
        """The solver's own."""
        with usual_threads():
            return self.runner.at(points, kind)

    def run(self, points: np.ndarray) -> None:
        """Run the solver, and its gradient where it has one and the run worked."""
        first = len(self.points)
        self.add(points, self.results_at(points))
        worked = first + np.flatnonzero(np.isfinite(self.values[first:]).any(axis=1))
        if self.has_gradient and len(worked):
            jacobians = self.results_at(self.points[worked], GRADIENT).reshape(len(worked), self.output_count, -1)
            self.jacobians.update(zip(worked.tolist(), jacobians, strict=True))

    def check_gradient(self) -> None:
        """One more run, close to another, shows whether the gradient agrees with the values. If not, it is dropped."""
        sloped = [run for run, jacobian in self.jacobians.items() if np.isfinite(jacobian).any()]
        if len(sloped) < 2:
            return
        first = sloped[0]
        is_known = np.isfinite(self.jacobians[first]).all(axis=0)
        step = _CHECK_STEP * is_known * (self.points[sloped[1]] - self.points[first])
        if not step.any():
            return
        self.run(self.points[[first]] + step)
        second = self.index_of(self.points[first] + step)
        if second not in self.jacobians:
            return
        ends = np.nan_to_num([self.jacobians[first], self.jacobians[second]]) * step
        error = abs(self.values[second] - self.values[first] - ends.sum(axis=2).mean(axis=0))
        at_a_kink = abs(ends[0].sum(axis=1) - ends[1].sum(axis=1))
        rounding = 1e-4 * abs(self.values[first])
        is_wrong = error > _CHECK_TOLERANCE * np.linalg.norm(ends[0], axis=1) + at_a_kink + rounding
        if is_wrong.any():
            assert self.runner.outputs is not None
            names = listing(self.runner.outputs.labels[k] or "its output" for k in np.flatnonzero(is_wrong))
            warn(f"The gradient of {self.runner.external!r} disagrees with the change in {names}, so it is not used.")
            self.jacobians.clear()
            self.has_gradient = False

    def add(self, points: np.ndarray, values: np.ndarray) -> None:
        is_new = np.zeros(len(points), bool)
        for k, point in enumerate(points):
            is_new[k] = self.index_of(point) is None
            self._indices.setdefault((point + 0.0).tobytes(), len(self._indices))
        self.points = np.vstack([self.points, points[is_new]])
        self.values = np.vstack([self.values, values[is_new]])

    def add_spread_out(self, points: np.ndarray, values: np.ndarray, distances_from: np.ndarray) -> None:
        """Add earlier runs, the nearest to some points first, without those that all but repeat one."""
        is_usable = np.isfinite(points).all(axis=1)
        points, values = points[is_usable], values[is_usable]
        if not len(points):
            return
        scale = InputScale.of(np.vstack([distances_from, points]), logarithmic=False)
        x = scale(points)
        order = np.argsort(squared_distances(x, scale(distances_from)).min(axis=1), kind="stable")
        kept = scale(self.points)
        chosen: list[int] = []
        for k in order:
            if len(kept) >= _MOST_EARLIER_RUNS:
                break
            if ((kept - x[k]) ** 2).sum(axis=1).min(initial=np.inf) > _NEAR_DUPLICATE**2:
                kept = np.vstack([kept, x[k]])
                chosen.append(k)
        self.add(points[chosen], values[chosen])

    def condition(self) -> None:
        """Take in the runs added since the last call."""
        self.conditioned_runs = len(self.points)
        linear = InputScale.of(self.points, logarithmic=False)
        if not self.scales or len(linear.columns) != len(self.scales[0].columns):
            logarithmic = InputScale.of(self.points, logarithmic=True)
            self.scales = [linear, logarithmic] if logarithmic.floors.any() else [linear]
            self.selections = [Selection(self._data(output), self.scales) for output in range(self.output_count)]
        else:
            for output, selection in enumerate(self.selections):
                selection.condition_on(self._data(output))

        by_pattern: dict[bytes, Classifier] = {}
        for output in np.flatnonzero(np.isnan(self.values).any(axis=0)).tolist():
            works = ~np.isnan(self.values[:, output])
            if works.tobytes() not in by_pattern:
                by_pattern[works.tobytes()] = Classifier(self.points, works, self.scales[-1])
            self.classifiers[output] = by_pattern[works.tobytes()]

    def _data(self, output: int) -> Data:
        """An infinite output counts as one well beyond the finite ones."""
        good = np.flatnonzero(~np.isnan(self.values[:, output]))[-MOST_RUNS:]
        values = self.values[good, output]
        finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        span = np.ptp(finite) or 1.0
        values = np.clip(values, finite.min() - span, finite.max() + span)

        most = _MOST_SLOPES // max(len(self.scales[0].columns), 1)
        sloped = [k for k, run in enumerate(good.tolist()) if run in self.jacobians][-most:]
        slopes = np.reshape([self.jacobians[good[k]][output] for k in sloped], (len(sloped), self.points.shape[1]))
        return Data(self.points[good], values, np.array(sloped, int), slopes)

    def refit(self, work: float) -> None:
        """Renew the fits that are most out of date, until about so much work is spent."""
        if not len(self.scales[0].columns):
            return
        weights = np.where(self.is_relevant, 1.0, 0.2)
        while work > 0:
            urgencies = weights[:, None] * [selection.urgencies() for selection in self.selections]
            if urgencies.max() < _LEAST_URGENCY:
                return
            output, form = np.unravel_index(urgencies.argmax(), urgencies.shape)
            work -= self.selections[output].refit(int(form), work)

    def outputs(self, points: np.ndarray, wanted: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """The predicted outputs, each moved by so many of its bands. One that is not wanted gets a typical value."""
        values = np.tile(self.typical_outputs(), (len(points), 1))
        for output in np.flatnonzero(wanted):
            process = self.selections[output].process
            values[:, output] = process.output(_shifted(process, points, shifts[output]))
        return values

    def typical_outputs(self) -> np.ndarray:
        return np.array([process.data.values[0] for process in self.processes])

    def derivatives(
        self, points: np.ndarray, masks: tuple[np.ndarray, ...], wanted: np.ndarray, shifts: np.ndarray
    ) -> np.ndarray:
        """Of `outputs`, with a further axis for each mask of inputs to differentiate in."""
        if not masks:
            return self.outputs(points, wanted, shifts)
        if len(masks) > 1:
            return self._by_differences(points, masks, wanted, shifts)
        jacobians = np.zeros((len(points), self.output_count, points.shape[1]))
        for output in np.flatnonzero(wanted):
            process = self.selections[output].process
            slopes = process.mean_slopes(points)
            if shifts[output]:
                slopes += shifts[output] * process.band_slopes(points)
            jacobians[:, output] = process.output_slope(_shifted(process, points, shifts[output]))[:, None] * slopes
        return jacobians[..., masks[0]]

    def _by_differences(
        self, points: np.ndarray, masks: tuple[np.ndarray, ...], wanted: np.ndarray, shifts: np.ndarray
    ) -> np.ndarray:
        steps = _CURVATURE_STEP * np.where(np.ptp(self.points, axis=0) > 0, self.points.std(axis=0), 1.0)
        changes = []
        for k in np.flatnonzero(masks[-1]):
            step = steps[k] * np.eye(len(steps))[k]
            above = self.derivatives(points + step, masks[:-1], wanted, shifts)
            below = self.derivatives(points - step, masks[:-1], wanted, shifts)
            changes.append((above - below) / (2 * steps[k]))
        return np.stack(changes, axis=-1)


def _shifted(process: Process, points: np.ndarray, shift: float) -> np.ndarray:
    if not shift:
        return process.mean(points)
    prediction = process.predict(points)
    return prediction.mean + shift * prediction.band

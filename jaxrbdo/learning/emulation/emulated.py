"""The limit states at any design, as the surrogates predict them."""

import dataclasses
import functools

import numpy as np

from ...model.limit_states import LimitStates, values_at
from ...numerics.backend import Array
from ...numerics.batching import for_each
from ..kriging.classifier import Classifier
from ..kriging.process import Process
from .bands import Bands, Kernel, Needed, Propagation, answering
from .emulator import Emulator

_BATCH = 520  # a little over a power of two, and unlikely to be the length of a user's own vmap
_FAR = 10.0  # ranges of an output: a change that no function of it can overlook


@dataclasses.dataclass(frozen=True)
class Doubt:
    """Points at which one prediction is too uncertain, and how much each of them matters."""

    emulator: Emulator
    output: int
    model: Process | Classifier
    points: np.ndarray  # the solver's inputs
    importance: np.ndarray
    u: np.ndarray  # the samples that lead to them; NaN for the objective and the constraints
    design: np.ndarray


@for_each
def _row_values(shared: tuple[LimitStates, Array], u: Array) -> Array:
    g, row = shared
    return g.value(row, u)


@for_each
def _all_values(g: LimitStates, u: Array) -> Array:
    return g(u)


class Emulation:
    """All the solvers' emulators, and which of their outputs each row needs."""

    def __init__(self, emulators: list[Emulator], rows: int) -> None:
        self.emulators = emulators
        self.everything: Needed = {emulator: np.ones(emulator.output_count, bool) for emulator in emulators}
        self._needs = {emulator: np.zeros((rows, emulator.output_count), bool) for emulator in emulators}
        self.spreads = np.ones(rows)  # of each row's values

    def needed_by(self, row: int) -> Needed:
        return {emulator: needs[row] for emulator, needs in self._needs.items()}

    def find_needs(self, g: LimitStates, u: np.ndarray) -> np.ndarray:
        """Note each output whose change, to NaN or to a far value, changes a row at one of these points.

        Returns the rows' predicted values there.
        """
        predicted: dict[tuple[Emulator, bytes], np.ndarray] = {}

        def values(changed: Emulator | None = None, output: int = 0, change: float = 0.0) -> np.ndarray:
            def answer(emulator: Emulator, points: np.ndarray, _: object) -> np.ndarray:
                key = emulator, points.tobytes()
                if key not in predicted:
                    flat = points.reshape(-1, points.shape[-1])
                    predicted[key] = emulator.outputs(flat, self.everything[emulator], np.zeros(emulator.output_count))
                outputs = predicted[key].copy()
                if emulator is changed:
                    outputs[:, output] += change * emulator.processes[output].scale.span
                return outputs

            with answering(self.emulators, answer):
                return values_at(g, u)

        unchanged = values()
        for emulator, needs in self._needs.items():
            for output in np.flatnonzero(~needs.all(axis=0)).tolist():
                for change in (np.nan, _FAR, -_FAR):
                    is_same = np.isclose(values(emulator, output, change), unchanged, 0, 0, equal_nan=True)
                    needs[:, output] |= ~is_same.all(axis=0)
        return unchanged

    def note_spreads(self, values: np.ndarray) -> None:
        """From every row's values at some points."""
        for row, own in enumerate(values.T):
            finite = own[np.isfinite(own)]
            self.spreads[row] = (finite.std() or abs(finite).max() or 1.0) if len(finite) else 1.0

    def _propagations(
        self, g: LimitStates, row: int, u: np.ndarray, with_bands: bool, noise: float = 0.0
    ) -> list[Propagation]:
        batch = min(_BATCH, g.batch)
        padded = np.vstack([u, np.full((-len(u) % batch, g.dimension), np.nan)])

        def kernel_at(part: np.ndarray) -> Kernel:
            return lambda: _row_values((g, np.int64(row)), part, batch)

        parts = np.split(padded, len(padded) // batch)
        return [Propagation(kernel_at(part), self.needed_by(row), batch, with_bands, noise) for part in parts]

    def bands(self, g: LimitStates, row: int, u: np.ndarray, with_bands: bool = True, noise: float = 0.0) -> Bands:
        """One row at the points u. Without `with_bands`, which is quicker, low and high are the mean."""
        propagations = self._propagations(g, row, u, with_bands, noise)
        return Bands.joined([propagation.bands(self.spreads[row]) for propagation in propagations])[: len(u)]

    def doubts(self, g: LimitStates, d: np.ndarray, row: int, u: np.ndarray, importance: np.ndarray) -> list[Doubt]:
        """Share out each point's importance among the predictions whose errors move the row there."""
        doubts = []
        first = 0
        for propagation in self._propagations(g, row, u, with_bands=True):
            assert propagation.samples is not None
            own = np.arange(first, min(first + propagation.samples, len(u)))
            first += propagation.samples
            effects = propagation.effects(self.spreads[row])
            total = sum(np.nan_to_num(effect[: len(own)]) ** 2 for _, effect in effects)
            for channel, effect in effects:
                shares = np.nan_to_num(effect[: len(own)]) ** 2 / np.maximum(total, 1e-300)
                points = np.broadcast_to(channel.points[:, 0], (propagation.samples, channel.points.shape[-1]))
                where = channel.emulator, channel.output, channel.model, points[: len(own)]
                doubts.append(Doubt(*where, importance[own] * shares, u[own], d))
        return doubts

    def solver_inputs(self, g: LimitStates, u: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each call of a solver, its scaled inputs at the points u, and those of the solver's runs."""
        batch = -(-len(u) // _BATCH) * _BATCH
        padded = np.vstack([u, np.full((batch - len(u), g.dimension), np.nan)])
        kernel = functools.partial(_all_values, g, padded, batch)
        first_outputs = {emulator: np.arange(emulator.output_count) == 0 for emulator in self.emulators}
        needed = self.everything if len(self.emulators) > 1 else first_outputs  # one solver may feed another
        inputs = []
        for channel in Propagation(kernel, needed, batch, with_bands=False).outputs:
            if channel.output == 0 and len(channel.points) == batch:
                scale = channel.emulator.scales[0]
                inputs.append((np.nan_to_num(scale(channel.points[: len(u), 0])), scale(channel.emulator.points)))
        return inputs

    def may_fail(self, row: int) -> bool:
        """Whether a solver has failed to give an output that the row needs."""
        return any(needs[row, list(emulator.classifiers)].any() for emulator, needs in self._needs.items())

"""How the error bands of the surrogates carry through the JAX code around them.

A kernel is run once with the predicted outputs, and again with each output at one end of its band. The errors of one
output are taken to move together over all the samples, which errs on the wide side.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..kriging.classifier import Classifier
from ..kriging.process import Process
from .emulator import Emulator

NAN_VALUE = -1e100  # stands for a NaN response, which is a failure

Needed = Mapping[Emulator, np.ndarray]  # for each solver, the outputs that a kernel's result depends on
Kernel = Callable[[], np.ndarray]  # a compiled function with its arguments
Answer = Callable[[Emulator, np.ndarray, tuple[np.ndarray, ...]], np.ndarray]


@contextlib.contextmanager
def answering(emulators: list[Emulator], answer: Answer) -> Iterator[None]:
    """Within the block, `answer(emulator, points, masks)` serves the compiled kernels in place of the solvers."""
    before = [emulator.runner.stand_in for emulator in emulators]
    for emulator in emulators:
        emulator.runner.stand_in = functools.partial(answer, emulator)
    try:
        yield
    finally:
        for emulator, stand_in in zip(emulators, before, strict=True):
            emulator.runner.stand_in = stand_in


def predicting(needed: Needed, shifts: Needed | None = None) -> contextlib.AbstractContextManager[None]:
    """Answer with the predictions and their derivatives, each output moved by so many of its bands."""

    def answer(emulator: Emulator, points: np.ndarray, masks: tuple[np.ndarray, ...]) -> np.ndarray:
        points = points.reshape(-1, points.shape[-1])
        is_wanted = ~np.isnan(points).any(axis=1)
        own_shifts = np.zeros(emulator.output_count) if shifts is None else shifts[emulator]
        answers = np.full((len(points), emulator.output_count, *(mask.sum() for mask in masks)), np.nan)
        answers[is_wanted] = emulator.derivatives(points[is_wanted], masks, needed[emulator], own_shifts)
        return answers

    return answering(list(needed), answer)


@dataclasses.dataclass(frozen=True)
class Bands:
    """A function's predicted values, and the least and the greatest that the surrogates' errors allow."""

    low: np.ndarray
    mean: np.ndarray
    high: np.ndarray
    is_nan: np.ndarray  # where a solver is predicted to fail, or the function is NaN

    @classmethod
    def joined(cls, parts: list["Bands"]) -> "Bands":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __getitem__(self, index: np.ndarray | slice) -> "Bands":
        return Bands(*(field[index] for field in vars(self).values()))

    @property
    def toward_zero(self) -> np.ndarray:
        """The width of the band on the side where the sign would change."""
        return np.where(self.mean > 0, self.mean - self.low, self.high - self.mean)


class Channel(NamedTuple):
    """One predicted number for each sample: an output of one call of a solver, or whether that call works."""

    emulator: Emulator
    output: int
    model: Process | Classifier
    points: np.ndarray  # the solver's inputs, of shape (samples, points for a sample, inputs)
    mean: np.ndarray
    band: np.ndarray
    shift: np.ndarray  # one number: by how many bands the next answer is moved


class Propagation:
    """One kernel on one batch of samples.

    Args:
        samples: The length of the kernel's batch; None for a function of the design alone.
        noise: How many standard deviations of the solvers' noise the bands include.
    """

    def __init__(
        self, kernel: Kernel, needed: Needed, samples: int | None, with_bands: bool, noise: float = 0.0
    ) -> None:
        self.kernel = kernel
        self.needed = needed
        self.samples = samples
        self.with_bands = with_bands
        self.noise = noise
        self._calls: dict[tuple[int, bytes], list[list[Channel]]] = {}
        self.mean = self._run()

        # In an order of their own, since XLA may make the calls in any.
        channels = [channel for key in sorted(self._calls) for place in self._calls[key] for channel in place]
        self.outputs = [channel for channel in channels if isinstance(channel.model, Process)]
        self.classifiers = [channel for channel in channels if isinstance(channel.model, Classifier)]

    def _run(self) -> np.ndarray:
        with answering(list(self.needed), self._answer):
            values = self.kernel()
        return np.where(np.isnan(values), NAN_VALUE, np.clip(values, NAN_VALUE, -NAN_VALUE))

    def _answer(self, emulator: Emulator, points: np.ndarray, masks: tuple[np.ndarray, ...]) -> np.ndarray:
        if masks:  # as for a first-order statistic, which then gets no band from the slopes
            flat = points.reshape(-1, points.shape[-1])
            return emulator.derivatives(flat, masks, self.needed[emulator], np.zeros(emulator.output_count))
        places = self._by_place(points)
        key = list(self.needed).index(emulator), points.tobytes()
        if key not in self._calls:
            self._calls[key] = [self._channels(emulator, place) for place in places]
        answers = np.tile(emulator.typical_outputs(), (*places.shape[:-1], 1))
        for answer, channels in zip(answers, self._calls[key], strict=True):
            for channel in channels:
                if isinstance(channel.model, Process):
                    answer[..., channel.output] = channel.model.output(channel.mean + channel.shift * channel.band)
        return np.moveaxis(answers, 0, 1)

    def _by_place(self, points: np.ndarray) -> np.ndarray:
        """Of shape (places, samples, points, inputs). A user's own `vmap`, as over load cases, makes several places."""
        inputs = points.shape[-1]
        if self.samples is None:
            return points.reshape(1, 1, -1, inputs)
        is_batched = points.ndim > 1 and len(points) == self.samples
        return np.moveaxis(points.reshape(self.samples if is_batched else 1, -1, 1, inputs), 1, 0)

    def _channels(self, emulator: Emulator, points: np.ndarray) -> list[Channel]:
        wanted = np.flatnonzero(self.needed[emulator]).tolist()
        models: dict[Process | Classifier, int] = {emulator.selections[k].process: k for k in wanted}
        models |= {emulator.classifiers[k]: k for k in wanted if k in emulator.classifiers}
        is_wanted = ~np.isnan(points).any(axis=-1)
        channels = []
        for model, output in models.items() if is_wanted.any() else ():
            mean = np.full(is_wanted.shape, np.nan)
            band = np.zeros(is_wanted.shape)
            if self.with_bands:
                prediction = model.predict(points[is_wanted])
                mean[is_wanted] = prediction.mean
                band[is_wanted] = np.hypot(prediction.band, self.noise * model.noise)
            else:
                mean[is_wanted] = model.mean(points[is_wanted])
            channels.append(Channel(emulator, output, model, points, mean, band, np.zeros(())))
        return channels

    def _shifted(self, shifts: np.ndarray) -> np.ndarray:
        for channel, shift in zip(self.outputs, shifts, strict=True):
            channel.shift[...] = shift
        return self._run()

    def bands(self, distance_scale: float = 0.0) -> Bands:
        """Where a solver may fail, the value is at most the distance to that region, times `distance_scale`."""
        low = high = mean = self.mean
        for signs in _sign_patterns(len(self.outputs)) if self.with_bands else ():
            values = self._shifted(signs)
            low = np.minimum(low, values)
            high = np.maximum(high, values)
        is_nan = mean == NAN_VALUE
        for channel in self.classifiers if distance_scale else ():
            distance, band = distance_scale * channel.mean[:, 0], distance_scale * channel.band[:, 0]
            low = np.fmin(low, distance - band)
            mean = np.fmin(mean, distance)
            high = np.fmin(high, distance + band)
            is_nan = is_nan | (distance <= 0)
        return Bands(low, mean, high, is_nan)

    def effects(self, distance_scale: float = 0.0) -> list[tuple[Channel, np.ndarray]]:
        """Each channel, with the most that its band alone changes the values."""
        effects = []
        for channel, alone in zip(self.outputs, np.eye(len(self.outputs)), strict=True):
            changes = [abs(self._shifted(sign * alone) - self.mean) for sign in (1, -1)]
            effects.append((channel, np.maximum(*changes)))
        for channel in self.classifiers if distance_scale else ():
            distance, band = distance_scale * channel.mean[:, 0], distance_scale * channel.band[:, 0]
            effects.append((channel, np.where(distance - band < np.maximum(self.mean, 0), band, 0.0)))
        return effects


def _sign_patterns(count: int) -> np.ndarray:
    """Rows of signs in which every two columns show all four pairs: the bits of their numbers, and the opposites."""
    if not count:
        return np.zeros((0, 0))
    bits = np.arange(count) >> np.arange((count - 1).bit_length() + 1)[:, None] & 1
    return np.vstack([1 - 2 * bits, 2 * bits - 1])

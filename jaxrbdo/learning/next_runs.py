"""Choosing the next runs: those that most shrink the surrogates' errors where they matter.

A run at c leaves the share sqrt(1 - rho(c, x)^2) of the error at x, where rho is the correlation of the two errors.
That does not depend on what the run returns, so a whole batch can be chosen before any of it is run.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .emulation.emulated import Doubt
from .emulation.emulator import Emulator
from .kriging.classifier import Classifier
from .kriging.process import Process

_CANDIDATES = 256  # for each solver
_MOST_MODELS = 12  # of a solver's outputs: the most important ones choose the runs


class Proposal(NamedTuple):
    emulator: Emulator
    point: np.ndarray
    u: np.ndarray
    design: np.ndarray


@dataclasses.dataclass
class _Errors:
    """Those of one model, at all the candidates."""

    covariance: np.ndarray
    nugget: float
    importance: np.ndarray
    information: np.ndarray  # the share of an exact value's that a run at each candidate gives

    def gains(self) -> np.ndarray:
        """For a run at each candidate, the importance that it removes."""
        own = np.flatnonzero(self.importance)
        return self.information * (self.importance[own] @ (1 - self._left(own, slice(None))))

    def _left(self, at: np.ndarray, runs: slice | np.ndarray) -> np.ndarray:
        variances = np.maximum(np.diag(self.covariance), 0.01 * self.nugget)
        squares = self.covariance[at][:, runs] ** 2 / np.outer(variances[at], variances[runs] + self.nugget)
        return np.sqrt(1 - np.minimum(squares, 1.0))

    def condition_on(self, run: int) -> None:
        self.importance = self.importance * self._left(np.arange(len(self.importance)), np.array([run]))[:, 0]
        column = self.covariance[:, run]
        self.covariance = self.covariance - np.outer(column, column) / (max(column[run], 0.0) + self.nugget)


class _Candidates:
    """A sample of one solver's doubtful points. They are both the places to run and the places to judge a run by."""

    def __init__(self, doubts: list[Doubt], count: int, rng: np.random.Generator) -> None:
        self.emulator = doubts[0].emulator
        importance = np.concatenate([doubt.importance for doubt in doubts])
        source = np.repeat(np.arange(len(doubts)), [len(doubt.importance) for doubt in doubts])
        kept, importance = resampled(importance, count, rng)
        self.points = np.vstack([doubt.points for doubt in doubts])[kept]
        self.u = np.vstack([doubt.u for doubt in doubts])[kept]
        self.designs = np.array([doubts[k].design for k in source[kept]])
        self.is_open = np.array([self.emulator.index_of(point) is None for point in self.points], bool)

        by_model: dict[Process | Classifier, np.ndarray] = {}
        for k, doubt in enumerate(doubts):
            by_model[doubt.model] = by_model.get(doubt.model, 0.0) + importance * (source[kept] == k)
        models = sorted((m for m in by_model if by_model[m].any()), key=lambda model: -by_model[model].sum())
        self.errors = [
            _Errors(model.error_covariance(self.points), model.nugget, by_model[model], model.information(self.points))
            for model in models[:_MOST_MODELS]
        ]

    def gains(self) -> np.ndarray:
        return np.where(self.is_open, sum(errors.gains() for errors in self.errors), -1.0)

    def take(self, k: int) -> Proposal:
        self.is_open &= (self.points != self.points[k]).any(axis=1)
        for errors in self.errors:
            errors.condition_on(k)
        return Proposal(self.emulator, self.points[k], self.u[k], self.designs[k])


def resampled(importance: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """At most `count` indices, with chances as the root of the importance, and the importance that each stands for."""
    if np.count_nonzero(importance) <= count:
        return np.flatnonzero(importance), importance[importance > 0]
    chances = np.sqrt(importance) * count / np.sqrt(importance).sum()
    kept = np.unique(np.searchsorted(np.cumsum(chances), np.arange(count) + rng.uniform(0.01, 0.99)))
    return kept, importance[kept] / np.minimum(chances[kept], 1.0)


def next_runs(doubts: list[Doubt], count: int, rng: np.random.Generator) -> list[Proposal]:
    """Up to `count` runs, each the best given those before it. None if no new point would help."""
    doubts = [doubt for doubt in doubts if doubt.importance.any()]
    emulators = dict.fromkeys(doubt.emulator for doubt in doubts)
    size = max(_CANDIDATES, 4 * count)
    pools = [_Candidates([doubt for doubt in doubts if doubt.emulator is own], size, rng) for own in emulators]
    proposals: list[Proposal] = []
    while pools and len(proposals) < count:
        gains = [pool.gains() for pool in pools]
        best = int(np.argmax([own.max() for own in gains]))
        if gains[best].max() < 0:
            break
        proposals.append(pools[best].take(int(gains[best].argmax())))
    return proposals

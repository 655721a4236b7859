"""A small sample over draws and observations, which shows where each limit state's lower tail lies."""

import dataclasses
import functools

import numpy as np

from ...numerics.draws import substream
from ...numerics.special import ndtr, ndtri
from ...reliability.bayesian.counting import usual_sweeps
from ...reliability.bayesian.sweeps import Sweeps, responses_at
from ..core.run import Run
from ..strategies.bayesian_rbdo import MeanTargets
from .soft_minimum import LAYER_HALF_WIDTH

NEAR = 0.2  # in beta: further from the targets, the pilot alone is good enough
_TAIL_SAMPLES = 2000  # beyond the quantile
_FEWEST_SWEEPS = 16
_KEPT_NUMBERS = 2**22
_FEWEST_RANKS = 8  # across a layer


@dataclasses.dataclass(frozen=True)
class Tail:
    """The lowest values of one row's g, ascending."""

    values: np.ndarray
    samples: np.ndarray  # the index of each among all of the pilot's samples

    def joined(self, values: np.ndarray, first_sample: int, most: int) -> "Tail":
        """The `most` lowest of this tail and of further `values`, whose indices start at `first_sample`."""
        threshold = self.values[-1] if len(self.values) == most else np.inf
        new = np.flatnonzero(values <= threshold)
        values = np.append(self.values, values[new])
        samples = np.append(self.samples, first_sample + new)
        order = np.argsort(values, kind="stable")[:most]
        return Tail(values[order], samples[order])


@dataclasses.dataclass(frozen=True)
class Quantile:
    """A quantile of g, and the layer of samples around it."""

    value: float
    scale: float  # the change of g there for one unit of beta
    first_rank: int
    last_rank: int


class Pilot:
    """The lower tails of the constrained rows at one design. The draws are the same at every design."""

    def __init__(self, run: Run, d: np.ndarray, sweeps: Sweeps, targets: MeanTargets) -> None:
        self.g = run.at(d)
        self.key = substream(run.key, 4)
        self.sweeps = sweeps
        # Every row's layer comes back for them, and a costly model has few.
        self._draws = functools.lru_cache(_KEPT_NUMBERS // (sweeps.size * sweeps.groups * max(self.g.dimension, 1)))(
            functools.partial(sweeps.draws, self.g, self.key)
        )

        pf = targets.pf[targets.is_constrained]
        pieces = _pieces_for(sweeps, pf) if self.g.dimension else 1
        piece_size = sweeps.size * sweeps.observations
        self.size = pieces * piece_size
        kept_share = ndtr(ndtri(pf.max(initial=0.0)) + 3 * NEAR)
        kept = max(int(self.size * kept_share), sweeps.observations)

        self.has_scatter = np.zeros(len(run.beta), bool)  # whether g differs between draws
        empty = Tail(np.zeros(0), np.zeros(0, int))
        self.tails = {int(row): empty for row in np.flatnonzero(targets.is_constrained)}
        for piece in range(pieces):
            values = responses_at(self.g, self._draws(piece), sweeps=sweeps)  # shape (sweeps, observations, rows)
            values = np.where(np.isnan(values), -np.inf, values)
            if piece == 0:
                self.first_sweep = values[0]
            self.has_scatter |= (values != self.first_sweep).any(axis=(0, 1))
            for row, tail in self.tails.items():
                self.tails[row] = tail.joined(values[..., row].ravel(), piece * piece_size, kept)
        run.count(self.size, 0)

    def pf(self, row: int) -> float:
        """The share of the samples that fail, up to the share that the tail holds."""
        return np.searchsorted(self.tails[row].values, 0.0, side="right") / self.size

    def points(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The u and the index of the observation of each of these samples."""
        sweep, observation = np.divmod(samples, self.sweeps.observations)
        piece, sweep_in_piece = np.divmod(sweep, self.sweeps.size)
        group = observation // self.sweeps.sharing
        u = np.zeros((len(samples), self.g.dimension))
        for number in np.unique(piece).tolist():
            in_piece = piece == number
            u[in_piece] = self._draws(number)[sweep_in_piece[in_piece], group[in_piece]]
        return u, observation

    def quantile(self, row: int, pf: float) -> Quantile:
        """The `pf`-quantile of the row's g."""
        values = self.tails[row].values
        last = len(values) - 1
        ranks = (self.size * ndtr(ndtri(pf) + np.array([-LAYER_HALF_WIDTH, 0, LAYER_HALF_WIDTH]))).astype(int)
        first_finite = min(int(np.searchsorted(values, -np.inf, side="right")), last - 1)
        low, middle, high = np.clip(ranks, first_finite, last - 1)
        high = min(max(high, low + _FEWEST_RANKS), last)

        z_low, z_high = ndtri((np.array([low, high]) + 0.5) / self.size)
        with np.errstate(invalid="ignore"):
            scale = (values[high] - values[low]) / (z_high - z_low)

        value = values[middle]
        if ranks[1] < first_finite:  # the quantile lies among the NaNs, so it counts as failed by a unit of beta
            value = min(value, -scale)
        return Quantile(value=value, scale=scale, first_rank=low, last_rank=high)


def _pieces_for(sweeps: Sweeps, pf: np.ndarray) -> int:
    """The pieces that put enough samples in the smallest tail, within a sixteenth of the full analysis's limit."""
    samples = _TAIL_SAMPLES / np.minimum(pf, 1 - pf).min(initial=0.5)
    most_sweeps = max(_FEWEST_SWEEPS, usual_sweeps(sweeps)[1] // 16)
    count = np.clip(samples / sweeps.observations, _FEWEST_SWEEPS, most_sweeps)
    return int(np.ceil(count / sweeps.size))

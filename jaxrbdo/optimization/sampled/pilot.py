"""A small sample over draws and observations, which shows where each limit state's lower tail lies."""

import numpy as np

from ...numerics.backend import take
from ...numerics.draws import substream
from ...numerics.special import ndtr, ndtri
from ...reliability.bayesian.counting import usual_sweeps
from ...reliability.bayesian.sweeps import Sweeps, responses_at
from ..core.run import Run
from ..strategies.bayesian_rbdo import MeanTargets

_TAIL = 2000  # samples of the pilot beyond the quantile


_WINDOW = 0.15  # half-width of the layer around the quantile, in beta


NEAR = 0.2  # in beta: further from the targets, the pilot alone is good enough


class Pilot:
    """The lowest responses of the held rows, sorted, on the same draws at every design."""

    def __init__(self, run: Run, d: np.ndarray, sweeps: Sweeps, targets: MeanTargets) -> None:
        g, pf, key = run.at(d), targets.pf[targets.are_held], substream(run.key, 4)
        samples = _TAIL / np.minimum(pf, 1 - pf).min(initial=0.5)
        count = np.clip(samples / sweeps.observations, 16, max(16, usual_sweeps(sweeps)[1] // 16))
        pieces = int(np.ceil(count / sweeps.size)) if g.dimension else 1
        self.size = pieces * sweeps.size * sweeps.observations
        kept = max(int(self.size * ndtr(ndtri(pf.max(initial=0.0)) + 3 * NEAR)), sweeps.observations)
        self.draws = lambda piece: sweeps.draws(g, key, piece)
        self.sweeps, self.has_scatter = sweeps, np.zeros(len(run.beta), bool)
        self.lowest = {row: (np.zeros(0), np.zeros(0, int)) for row in map(int, np.flatnonzero(targets.are_held))}
        for piece in range(pieces):
            values = responses_at(g, self.draws(piece), sweeps=sweeps)
            values = np.where(np.isnan(values), -np.inf, values)
            if piece == 0:
                self.first_sweep = values[0]
            self.has_scatter |= (values != self.first_sweep).any(axis=(0, 1))
            for row, (least, places) in self.lowest.items():
                own = values[..., row].ravel()
                new = np.flatnonzero(own <= (least[-1] if len(least) == kept else np.inf))
                least, places = np.append(least, own[new]), np.append(places, piece * len(own) + new)
                self.lowest[row] = take((least, places), np.argsort(least, kind="stable")[:kept])
        run.count(self.size, 0)

    def points(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The u and the observation of each."""
        sweep, observation = np.divmod(places, self.sweeps.observations)
        piece, sweep = np.divmod(sweep, self.sweeps.size)
        u = np.zeros((len(places), self.draws(0).shape[-1]))
        for number in np.unique(piece):
            own = piece == number
            u[own] = self.draws(number)[sweep[own], observation[own] // self.sweeps.sharing]
        return u, observation

    def window(self, row: int, pf: float) -> tuple[float, float, slice]:
        """The quantile, the change of g for one unit of beta there, and the ranks around it."""
        least = self.lowest[row][0]
        ranks = (self.size * ndtr(ndtri(pf) + np.array([-_WINDOW, 0, _WINDOW]))).astype(int)
        first_finite = min(int(np.searchsorted(least, -np.inf, side="right")), len(least) - 2)
        low, middle, high = np.clip(ranks, first_finite, len(least) - 2)
        high = min(max(high, low + 8), len(least) - 1)
        with np.errstate(invalid="ignore"):
            scale = (least[high] - least[low]) / np.diff(ndtri((np.array([low, high]) + 0.5) / self.size))[0]
        quantile = least[middle] if ranks[1] >= first_finite else min(least[middle], -scale)
        return quantile, scale, slice(low, high + 1)

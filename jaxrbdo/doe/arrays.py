"""Assigning factors to the columns of an orthogonal array, so that the interactions asked for stay clear."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

# Those of Kashiwamura, Shiratori and Yu, the smallest first.
ARRAYS = (
    *("L16(2^15)", "L16(4^5)", "L18(2^1 3^7)", "L27(3^13)", "L32(2^1 4^9)"),
    *("L36(2^11 3^12)", "L50(2^1 5^11)", "L54(2^1 3^25)", "L64(4^21)", "L81(3^40)"),
)
_MOST_TRIALS = 20_000

Source = tuple[int, int]  # a column, and the levels of the factor in it


class _Assignment:
    """A backtracking search for a column of the array for each factor."""

    def __init__(self, array: np.ndarray, levels: Sequence[int], pairs: Sequence[tuple[int, int]], exact: bool) -> None:
        self.array = array
        self.levels = levels
        self.pairs = pairs
        self.trials = 0
        offered = array.max(axis=0) + 1
        self.fitting = [set(np.flatnonzero(offered == n if exact else offered >= n).tolist()) for n in levels]
        self.order = sorted(range(len(levels)), key=lambda k: (-sum(k in pair for pair in pairs), -levels[k]))
        self.contrasts = functools.cache(self._contrasts)
        self.overlap = functools.cache(self._overlap)

    def column(self, source: Source) -> np.ndarray:
        """The factor's level in each run. A column with levels to spare repeats some, which keeps it orthogonal."""
        column, levels = source
        return self.array[:, column] % levels

    def _contrasts(self, effect: tuple[Source, ...]) -> np.ndarray:
        """An orthonormal basis of the contrasts of a main effect or an interaction."""
        product = np.ones((len(self.array), 1))
        for source in effect:
            marks = self.column(source)[:, None] == np.arange(1, source[1])
            product = (product[:, :, None] * (marks - marks.mean(axis=0))[:, None]).reshape(len(product), -1)
        return np.linalg.qr(product)[0]

    def _overlap(self, first: tuple[Source, ...], second: tuple[Source, ...]) -> float:
        return round(float(((self.contrasts(first).T @ self.contrasts(second)) ** 2).sum()), 9)

    def is_clear(self, placed: dict[int, Source]) -> bool:
        """Whether no interaction asked for is aliased with another, or with a factor."""
        asked = [(placed[a], placed[b]) for a, b in self.pairs if a in placed and b in placed]
        others = itertools.chain(itertools.combinations(asked, 2), itertools.product(asked, zip(placed.values())))
        return not any(itertools.starmap(self.overlap, others))

    def rank(self, placed: dict[int, Source], new: Source) -> tuple[int, float]:
        """A rank for a column, lowest first: by repeated runs, which teach nothing, and then by aliasing."""
        sources = [*list(placed.values())[:8], new]
        runs = np.ravel_multi_index([self.column(source) for source in sources], [n for _, n in sources])
        shared = sum(self.overlap(pair, (new,)) for pair in itertools.combinations(sources[:-1], 2))
        return -len(np.unique(runs)), shared

    def completed(self, placed: dict[int, Source]) -> dict[int, Source] | None:
        """The placement extended to every factor, or None if none was found."""
        if len(placed) == len(self.levels):
            return placed
        factor = self.order[len(placed)]
        used = {column for column, _ in placed.values()}
        self.trials += len(self.fitting[factor])
        options = [(column, self.levels[factor]) for column in sorted(self.fitting[factor] - used)]
        options = [source for source in options if self.is_clear(placed | {factor: source})]
        waiting = [k for k in self.order[len(placed) :] if self.levels[k] == self.levels[factor]]
        if len(options) < len(waiting):
            return None
        for source in sorted(options, key=functools.partial(self.rank, placed)):
            if self.trials < _MOST_TRIALS and (found := self.completed(placed | {factor: source})):
                return found
        return None


def assigned(name: str, levels: Sequence[int], pairs: Sequence[tuple[int, int]], exact: bool) -> np.ndarray | None:
    """The index of each factor's level in each run; None if they do not fit this array."""
    from pydoe import get_orthogonal_array

    array = np.asarray(get_orthogonal_array(name))  # type: ignore[arg-type]
    if sum(math.prod(levels[k] - 1 for k in effect) for effect in [*zip(range(len(levels))), *pairs]) >= len(array):
        return None
    assignment = _Assignment(array, levels, pairs, exact)
    placed = assignment.completed({})
    return None if placed is None else np.stack([assignment.column(placed[k]) for k in range(len(levels))], axis=1)

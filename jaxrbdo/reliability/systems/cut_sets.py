"""A system as its minimal cut sets: it fails when every member of any one of them fails."""

import functools

import numpy as np

from ...model.systems import Gate

MOST_MEMBERS = 500
MOST_CUTS = 1000
MOST_IN_CUT = 100
MOST_ENTRIES = 4000  # the count of cut sets times the size of the largest


def dual(gate: Gate) -> Gate:
    """The system that fails when this one survives, given members that do likewise."""
    return Gate(not gate.is_series, gate.rows, tuple(map(dual, gate.gates)))


def _minimal(cuts: set[frozenset[int]]) -> list[frozenset[int]] | None:
    """The cut sets that hold no other, the smallest first. None if they are too many."""
    kept: list[frozenset[int]] = []
    for cut in sorted(cuts, key=lambda cut: (len(cut), sorted(cut))):
        if not any(smaller <= cut for smaller in kept):
            kept.append(cut)
        if len(kept) > MOST_CUTS:
            return None
    return kept


def _cuts(gate: Gate) -> list[frozenset[int]] | None:
    """The minimal cut sets of a system. None if they are too many."""
    cuts = [frozenset([row]) for row in gate.rows] if gate.is_series else [frozenset(gate.rows)]
    for inner in map(_cuts, gate.gates):
        if inner is None:
            return None
        joined = _minimal({*cuts, *inner} if gate.is_series else {a | b for a in cuts for b in inner})
        if joined is None:
            return None
        cuts = joined
    return cuts


@functools.lru_cache(maxsize=256)
def cut_table(gate: Gate) -> np.ndarray | None:
    """A row for each cut set, of positions in `gate.leaves`, padded with -1. None if the system is too large."""
    position = {row: i for i, row in enumerate(gate.leaves)}
    cuts = _cuts(gate) if len(position) <= MOST_MEMBERS else None
    if cuts is None:
        return None
    size = max(map(len, cuts))
    if size > MOST_IN_CUT or len(cuts) * size > MOST_ENTRIES:
        return None
    return np.array([[position[row] for row in sorted(cut)] + [-1] * (size - len(cut)) for cut in cuts])

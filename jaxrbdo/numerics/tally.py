"""Adding up independent pieces of a sampler's work until there are enough."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .backend import Array, backend, repeat_while
from .cores import on_every_core, over_processes, terms_of
from .progress import progress

T = TypeVar("T")
P = TypeVar("P")


def _everywhere(piece: Callable[[Array], P], numbers: np.ndarray, workers: int, work: Any) -> list[P]:
    """The pieces of these numbers, in order, computed on all cores of all processes."""
    if (processes := jax.process_count()) == 1 or len(numbers) < processes:
        return on_every_core(piece, list(numbers), workers)
    shares = np.resize(numbers, (processes, -(-len(numbers) // processes)))  # a few twice, for equal shapes
    found = over_processes(lambda k: on_every_core(piece, list(shares[k]), workers), (work, numbers))
    return [part for share in found for part in share][: len(numbers)]


def add_pieces(
    piece: Callable[[Array], P],
    add: Callable[[T, P], T],
    wanted: Callable[[T, Array], Array],
    total: T,
    *,
    workers: int,
    work: Any,
    traced: bool,
) -> tuple[T, Array]:
    """Add `piece(0)`, `piece(1)`, ... to `total` until `wanted(total, count)` is no more than their count.

    They are added in order, so the sum does not depend on the number of cores or processes. Processes compare
    `work`, the numbers that define the pieces, and the settings that `piece` and `wanted` close over.
    """
    terms = b"" if traced else terms_of(work, piece, wanted)

    def extend(state: tuple[T, Array]) -> tuple[T, Array]:
        total, first = state
        stop = wanted(total, first)
        if traced:
            return jax.lax.fori_loop(first, stop, lambda k, total: add(total, piece(k)), total), stop
        at_once = 8 * workers if jax.process_count() == 1 else 32 * jax.process_count()
        for start in range(first, stop, at_once):
            for part in _everywhere(piece, np.arange(start, min(start + at_once, stop)), workers, terms):
                total = add(total, part)
            report(start, int(stop))
        return total, stop

    def is_short(state: tuple[T, Array]) -> Array:
        total, count = state
        return count < wanted(total, count)

    with progress("Sampling") as report:
        return repeat_while(is_short, extend, (total, np.int64(0)), traced=traced)


def pieces_for(count: Array, cov: Array, wanted_cov: Array, least: Array, most: Array) -> Array:
    """How many pieces to have by the next look. A tenth more than seems needed makes luck matter less."""
    xp = backend(count, cov, wanted_cov, least, most)
    growth = xp.where(cov <= wanted_cov, 1.0, xp.minimum(xp.nan_to_num(1.1 * (cov / wanted_cov) ** 2, nan=8.0), 8.0))
    return xp.minimum(xp.maximum(xp.ceil(count * growth), least), most).astype(np.int64)

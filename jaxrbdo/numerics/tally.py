"""Adding up independent pieces of a sampler's work until there are enough."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .backend import Array, backend, repeat_while, select, take
from .cores import on_every_core, over_processes, terms_of
from .kernels import sampling_kernel
from .progress import progress

T = TypeVar("T")
P = TypeVar("P")


class DeviceLoop(NamedTuple):
    """The pieces in one kernel call: `lanes` of them side by side, for at most so many `turns`."""

    lanes: int
    turns: int


@sampling_kernel
def _sums_by_lane(piece: Callable[[Array], T], zero: T, span: tuple[Array, Array], *, add: Any, lanes: int) -> T:
    """The pieces from `span[0]` up to `span[1]`, dealt to the lanes in turn and added within each."""
    first, stop = span

    def add_piece(total: T, number: Array) -> T:
        return select(number < stop, add(total, piece(jnp.minimum(number, stop - 1))), total)

    def turn(k: Array, totals: T) -> T:
        return jax.vmap(add_piece)(totals, first + k * lanes + jnp.arange(lanes))

    zeros = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (lanes, *leaf.shape)), zero)
    return jax.lax.fori_loop(0, -((first - stop) // lanes), turn, zeros)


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
    loop: DeviceLoop | None = None,
) -> tuple[T, Array]:
    """Add `piece(0)`, `piece(1)`, ... to `total` until `wanted(total, count)` is no more than their count.

    They are added in a fixed order, so the sum does not depend on the number of cores or processes. Processes
    compare `work`, the numbers that define the pieces, and the settings that `piece` and `wanted` close over.

    With a `loop`, a kernel adds up many pieces in each call. Then `piece` is a `jax.tree_util.Partial`, `total`
    starts at zero, and `add` serves both back ends and takes a total as well as a piece.
    """
    terms = b"" if traced else terms_of(work, piece, wanted)
    zero = total
    pieces_a_call = 1 if loop is None else loop.lanes * loop.turns

    def one_call(stop: Array, first: Array) -> Any:
        if loop is None:
            return piece(first)
        sums = _sums_by_lane(piece, zero, (first, np.minimum(first + pieces_a_call, stop)), add=add, lanes=loop.lanes)
        return functools.reduce(add, (take(sums, lane) for lane in range(loop.lanes)))  # type: ignore[arg-type]

    def extend(state: tuple[T, Array]) -> tuple[T, Array]:
        total, first = state
        stop = wanted(total, first)
        if traced:
            return jax.lax.fori_loop(first, stop, lambda k, total: add(total, piece(k)), total), stop
        calls = 8 * workers if jax.process_count() == 1 else 32 * jax.process_count()
        at_once = pieces_a_call * (calls if loop is None else workers * jax.process_count())
        for start in range(first, stop, at_once):
            firsts = np.arange(start, min(start + at_once, stop), pieces_a_call)
            for part in _everywhere(functools.partial(one_call, stop), firsts, workers, terms):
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

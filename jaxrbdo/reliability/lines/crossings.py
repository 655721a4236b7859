"""The crossings of g = 0 on a batch of lines, and the failure probability on each. For use inside a kernel.

Each change of sign on a grid is narrowed to a crossing. A grid can step over a thin piece of the failure region, so
g is also tested at one random point of each line. Where the crossings predict that point wrongly, its probability is
added or taken off, and that leaves no bias.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...numerics.backend import Array, pytree, select
from ...numerics.kernels import computed_once
from ...numerics.special import ndtr, normal_density

_GRID_POINTS = 14  # besides the first point of the window: about 0.75 apart at beta 3
_TOLERANCE = 2e-4  # the width of a crossing's last bracket
_MOST_STEPS = 30

Along = Callable[[Array], Array]  # g at one t of each line, with minus infinity for NaN


@pytree
class Crossings:
    """The last axis runs over the lines. A line's crossings run along the first, the most probable first."""

    t: Array
    sign: Array  # +1 where failure begins, -1 where it ends, and 0 past the line's last crossing
    slope: Array  # dg/dt
    entry: Array  # the t at which the line enters its cone
    fails_at_entry: Array
    probability: Array  # of failure on the line, within its cone
    correction: Array  # the part of it that is from the random point
    nan_probability: Array
    nan_t: Array  # the most probable grid point at which g is NaN
    evaluations: Array  # of all the lines together

    @classmethod
    def none(cls, lines: int) -> "Crossings":
        each = np.zeros((_GRID_POINTS, lines))
        zeros = np.zeros(lines)
        return cls(each, each, each, zeros, zeros > 0, zeros, zeros, zeros, zeros, np.int64(0))


def window(entry: Array, reach: Array) -> tuple[Array, Array]:
    """The first t and the length of the part of each line that is searched."""
    first = jnp.clip(entry, -reach, reach)
    return first, jnp.maximum(reach + 0.5 - first, 1.5)


def find_crossings(along: Along, entry: Array, reach: Array, offset: Array, random_t: Array) -> Crossings:
    """The crossings of each line. `offset`, between 0 and 1, shifts its grid."""
    first, length = window(entry, reach)
    step = length / _GRID_POINTS
    grid = first + step * jnp.maximum(np.arange(-1, _GRID_POINTS)[:, None] + offset, 0.0)
    values = jax.lax.map(along, jnp.concatenate([grid, random_t[None]]))
    on_grid = values[:-1]
    t, sign, slope, steps = _narrow_every_bracket(along, grid, on_grid)

    is_within_reach = entry < reach
    fails_at_entry = (on_grid[0] <= 0) & is_within_reach
    sign = sign * is_within_reach
    by_crossings = _probability(jnp.concatenate([entry[None], t]), jnp.concatenate([1.0 * fails_at_entry[None], sign]))

    predicted = fails_at_entry + (sign * (t < random_t)).sum(axis=0)
    correction = ((values[-1] <= 0) - predicted) * normal_density(random_t) * length * is_within_reach

    nan_density = jnp.where(on_grid[1:] == -np.inf, normal_density(grid[1:]), 0.0) * is_within_reach
    return Crossings(
        t=t,
        sign=sign,
        slope=slope,
        entry=entry,
        fails_at_entry=fails_at_entry,
        probability=by_crossings + correction,
        correction=correction,
        nan_probability=step * nan_density.sum(axis=0),
        nan_t=grid[1] + step * nan_density.argmax(axis=0),
        evaluations=(len(values) + steps) * len(entry),
    )


def _probability(t: Array, sign: Array) -> Array:
    """The sum of sign * Phi(-t). The ones in Phi(-t) = 1 - Phi(t) are summed apart, so that both tails keep digits."""
    tails = jnp.where(t < 0, -sign, sign) * ndtr(-abs(t))
    return tails.sum(axis=0) + jnp.where(t < 0, sign, 0.0).sum(axis=0)


class _Found(NamedTuple):
    rank: Array  # of the next crossing
    is_waiting: Array  # for each interval of the grid
    t: Array
    sign: Array
    slope: Array
    steps: Array


def _narrow_every_bracket(along: Along, grid: Array, values: Array) -> tuple[Array, Array, Array, Array]:
    """t, sign and slope of the crossings; and the evaluations that each line has spent on them."""
    fails = values <= 0
    lines = np.arange(grid.shape[1])
    intervals = np.arange(_GRID_POINTS)[:, None]

    def narrow_next(found: _Found) -> _Found:
        interval = jnp.where(found.is_waiting, abs(grid[1:] + grid[:-1]), np.inf).argmin(axis=0)
        exists = found.is_waiting.any(axis=0)
        left = _Point(grid[interval, lines], values[interval, lines])
        right = _Point(grid[interval + 1, lines], values[interval + 1, lines])
        t, slope, steps = _root(along, left, right, exists)
        return _Found(
            rank=found.rank + 1,
            is_waiting=found.is_waiting & (intervals != interval),
            t=found.t.at[found.rank].set(t),
            sign=found.sign.at[found.rank].set(jnp.where(left.g > 0, 1.0, -1.0) * exists),
            slope=found.slope.at[found.rank].set(slope),
            steps=found.steps + steps,
        )

    zeros = jnp.zeros_like(grid[1:])
    none = _Found(np.int64(0), fails[1:] != fails[:-1], zeros, zeros, zeros, np.int64(0))
    found = jax.lax.while_loop(lambda found: found.is_waiting.any(), narrow_next, none)
    return found.t, found.sign, found.slope, found.steps


class _Point(NamedTuple):
    t: Array
    g: Array


class _Bracket(NamedTuple):
    newest: _Point
    opposite: _Point  # on the other side of the crossing
    share: Array  # of the way from the newest to the opposite, at which to try next
    steps: Array


def _root(along: Along, left: _Point, right: _Point, wanted: Array) -> tuple[Array, Array, Array]:
    """The crossing in each wanted bracket, dg/dt there, and the count of steps, by Chandrupatla's method (1997).

    It interpolates where three points allow it and bisects elsewhere, so it finds a jump in g too.
    """

    def is_open(bracket: _Bracket) -> Array:
        return wanted & (abs(bracket.opposite.t - bracket.newest.t) > _TOLERANCE)

    def step(bracket: _Bracket) -> _Bracket:
        old = bracket.newest, bracket.opposite
        width = bracket.opposite.t - bracket.newest.t
        least_share = jnp.minimum(0.49 * _TOLERANCE / abs(width), 0.5)
        t = bracket.newest.t + jnp.clip(bracket.share, least_share, 1 - least_share) * width
        new = _Point(t, computed_once(lambda: along(t)))
        is_same_side = (new.g <= 0) == (bracket.newest.g <= 0)
        dropped, opposite = select(is_same_side, old, old[::-1])
        share = _inverse_quadratic(new, opposite, dropped)
        return _Bracket(*select(is_open(bracket), (new, opposite), old), share, bracket.steps + 1)

    first = _Bracket(left, right, _linear(left, right), np.int64(0))
    last = jax.lax.while_loop(lambda bracket: is_open(bracket).any() & (bracket.steps < _MOST_STEPS), step, first)
    width = last.opposite.t - last.newest.t
    t = last.newest.t + _linear(last.newest, last.opposite) * width
    return t, (last.opposite.g - last.newest.g) / width, last.steps


def _linear(a: _Point, b: _Point) -> Array:
    """The share of the way from a to b at which the chord is zero; one half if a value is infinite."""
    return jnp.where(jnp.isfinite(a.g - b.g) & (a.g != b.g), a.g / (a.g - b.g), 0.5)


def _inverse_quadratic(a: _Point, b: _Point, c: _Point) -> Array:
    """The same for a parabola t(g) through the three points; one half unless it is monotone between a and b."""
    xi = (a.t - b.t) / (c.t - b.t)
    phi = (a.g - b.g) / (c.g - b.g)
    is_monotone = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
    of_b = a.g / (b.g - a.g) * c.g / (b.g - c.g)
    of_c = a.g / (c.g - a.g) * b.g / (c.g - b.g)
    return jnp.where(is_monotone, of_b + of_c * (c.t - a.t) / (b.t - a.t), 0.5)

"""Comparing autodiff's slopes along a line with the changes in the values.

Where a function is continuous, kinks included, its change over a short interval lies between what the slopes at
the two ends predict. What lies outside is change that the slopes miss: in one interval at a jump, in several on a
staircase, and in all of them for a bisection or a wrong custom rule.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from ...numerics.backend import Array, backend, pytree, when

INTERVALS = 48
_MISSED_SHARE = 0.03  # of an interval's change. An adaptive solver's own error stays below it
_ROUNDING = 1e-11
_MANY_STEPS = 4

# From positions t of shape (lines, points) to values and their slopes in t, of shape (lines, points, rows).
Lines = Callable[[Array], tuple[Array, Array]]


@pytree
class SlopeCheck:
    """How well the slopes explain the changes. Each field has the shape (lines, rows)."""

    variation: Array  # the sum of the changes' sizes
    missed: Array  # the net change that the slopes miss
    steps: Array  # the count of intervals in which they miss some
    is_flat: Array  # every slope is exactly zero

    @property
    def has_many_steps(self) -> Array:
        return self.steps >= _MANY_STEPS

    @property
    def is_false(self) -> Array:
        """Whether the slopes are wrong nearly everywhere, or a staircase makes most of the change."""
        return (self.steps > INTERVALS // 2) | (self.has_many_steps & (self.missed > 0.5 * self.variation))


def check_slopes(lines: Lines, count: int, *, traced: bool) -> SlopeCheck:
    """Compare slopes and changes along `count` lines, each from t = 0 to t = 1."""
    xp = jnp if traced else np
    t = xp.broadcast_to(np.linspace(0, 1, INTERVALS + 1), (count, INTERVALS + 1))
    values, slopes = lines(t)
    with np.errstate(all="ignore"):
        change, missed = _missed_changes(t, values, slopes)
        steps = (missed != 0).sum(axis=1)

        # A wiggle between two points looks the same, but it is gone from a closer look at its interval.
        line = np.arange(count)
        row = steps.argmax(axis=1)
        interval = abs(missed[line, :, row]).argmax(axis=1)

        def persists() -> Array:
            closer = (interval[:, None] + t) / INTERVALS
            still_missed = _missed_changes(closer, *lines(closer))[1][line, :, row]
            return abs(still_missed).sum(axis=1) > 0.25 * abs(missed[line, interval, row])

        is_real = when(steps.any(), persists, np.zeros(count, bool))[:, None]
        so_far = xp.cumsum(missed, axis=1)
        net = so_far.max(axis=1, initial=0.0) - so_far.min(axis=1, initial=0.0)
        return SlopeCheck(abs(change).sum(axis=1), net * is_real, steps * is_real, ~(abs(slopes) > 0).any(axis=1))


def _missed_changes(t: Array, values: Array, slopes: Array) -> tuple[Array, Array]:
    """For each interval, the change in the value and the part that the slopes miss. Both are zero where undefined."""
    xp = backend(t, values, slopes)
    change = xp.diff(values, axis=1)
    width = xp.diff(t, axis=1)[..., None]
    by_left = width * slopes[:, :-1]
    by_right = width * slopes[:, 1:]
    predicted = xp.clip(change, xp.minimum(by_left, by_right), xp.maximum(by_left, by_right))
    missed = change - predicted
    tolerance = _MISSED_SHARE * xp.maximum(abs(change), abs(predicted)) + _ROUNDING * abs(values[:, 1:])
    return xp.where(xp.isfinite(change), change, 0.0), xp.where(abs(missed) > tolerance, missed, 0.0)

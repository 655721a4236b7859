"""The MPP search of FORM, out to the radius that its answer needs.

A formula is harmless anywhere, so it is searched at all radii at once. A model with a loop or a solver inside may
never return from a point far out in the tails. It is searched within growing spheres, nearest first.
"""

import dataclasses

import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, host_or_jit, is_traced, pytree, repeat_while, select
from ...status import Code
from .global_search import MOST_STEPS, Search, search_within, usual_starts
from .jumps import with_points_on_jumps
from .points import FoundMPPs

_SPHERES = np.array([4.7, 6.5, 10.0, 14.0, 18.0, 26.0, 36.0])
_ALWAYS_SEARCHED = 10.0  # beyond it, only where a tangent plane points to a design point within the last sphere
_UNLIKELY = 6.0  # a NaN beyond this radius does not fail a search that finds no failure
_OTHER_POINTS = 10.0  # in beta squared: a further design point has less than 1% of the nearest one's probability


@pytree
class _Progress:
    points: FoundMPPs
    is_open: Array  # whether each row is still to be searched further out
    sphere: Array  # the index of the next


@host_or_jit
def search_mpps(
    g: LimitStates, wanted: Array, *, starts: int | None = None, steps: int = MOST_STEPS, horizon: float = np.inf
) -> FoundMPPs:
    """The MPPs, for the rows that the mask `wanted` picks.

    A model that may not return is not searched beyond the first sphere that holds `horizon`.
    """
    starts = starts or usual_starts(g)
    if g.may_not_return:
        points = _search_outward(g, wanted, starts, steps, horizon)
    else:
        points = search_within(g, wanted, None, starts, steps).points
    return with_points_on_jumps(g, points, wanted)


def _search_outward(g: LimitStates, wanted: Array, starts: int, steps: int, horizon: float) -> FoundMPPs:
    """Search one sphere after another, each for the rows that the last one left open."""
    xp = backend(g, wanted)
    last_radius = min(horizon, _SPHERES[-1])

    def within_next_sphere(progress: _Progress) -> _Progress:
        radius = xp.asarray(_SPHERES)[progress.sphere]
        search = search_within(g, progress.is_open, radius, starts, steps)
        is_replaced = progress.is_open | (progress.sphere == 0)
        return _Progress(
            points=_merged(is_replaced, _with_lower_bounds(g, search, radius), progress.points),
            is_open=progress.is_open & _needs_larger_sphere(search, radius) & (radius < last_radius),
            sphere=progress.sphere + 1,
        )

    def goes_on(progress: _Progress) -> Array:
        return progress.is_open.any() | (progress.sphere == 0)

    first = _Progress(FoundMPPs.none(g.rows.size, starts, g.dimension), xp.asarray(wanted), sphere=np.int64(0))
    return repeat_while(goes_on, within_next_sphere, first, traced=is_traced(g, wanted)).points


def _needs_larger_sphere(search: Search, radius: Array) -> Array:
    """For each row, whether an MPP that matters could lie beyond the radius."""
    beta = search.points.at_best(search.points.value)
    could_have_more = search.points.found.any(axis=1) & (beta**2 + _OTHER_POINTS > radius**2)
    is_promising = (radius < _ALWAYS_SEARCHED) | (search.tangent_beta < _SPHERES[-1])
    return could_have_more | (backend(beta).isinf(beta) & is_promising)


def _with_lower_bounds(g: LimitStates, search: Search, radius: Array) -> FoundMPPs:
    """The points, with a bound in place of an infinite beta: the largest sphere free of failures and NaNs."""
    xp = backend(search, radius)
    points = search.points
    is_clear = xp.minimum(search.nearest_nan - 1e-6, radius + 1)[:, None] > _SPHERES
    clear_radius = xp.where(is_clear, _SPHERES, 0).max(axis=1)
    is_stopped_by_nan = g.raise_on_nan & (search.nearest_nan < np.inf)
    exceeds = (points.at_best(points.value) == np.inf) & (search.nearest_nan > _UNLIKELY) & ~is_stopped_by_nan
    return dataclasses.replace(
        points,
        value=select(exceeds, clear_radius[:, None], points.value),
        code=xp.where(exceeds, Code.BETA_EXCEEDS, points.code),
    )


def _merged(is_new: Array, new: FoundMPPs, old: FoundMPPs) -> FoundMPPs:
    """The new points for the rows that the mask picks, and the evaluations of both."""
    no_counts = {"evaluations": None, "gradient_evaluations": None}
    return dataclasses.replace(
        select(is_new, dataclasses.replace(new, **no_counts), dataclasses.replace(old, **no_counts)),
        evaluations=old.evaluations + new.evaluations,
        gradient_evaluations=old.gradient_evaluations + new.gradient_evaluations,
    )

"""FORM's search, out to the radius that its answer needs.

A formula is harmless anywhere, so it is searched at all radii at once. A model with a loop or a solver inside may
never return from a point far out in the tails. It is searched within growing spheres, nearest first.
"""

import dataclasses

import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, host_or_jit, pytree, repeat_while, select
from ...status import Code
from .global_search import MOST_STEPS, search_within, usual_starts
from .jumps import with_points_on_jumps
from .points import FoundMPPs

_SPHERES = np.array([4.7, 6.5, 10.0, 14.0, 18.0, 26.0, 36.0])
_ALWAYS_SEARCHED = 10.0  # beyond it, only where a tangent plane points to a design point within the last sphere
_UNLIKELY = 6.0  # a NaN beyond this radius does not fail a search that finds no failure
_OTHER_POINTS = 10.0  # in beta squared: a further design point has less than 1% of the nearest one's probability


@pytree
class _Progress:
    points: FoundMPPs
    is_open: Array  # for each row
    sphere: Array  # the index of the next


@host_or_jit
def search_mpps(
    g: LimitStates, wanted: Array, *, starts: int | None = None, steps: int = MOST_STEPS, horizon: float = np.inf
) -> FoundMPPs:
    """FORM's design points, for the rows that the mask `wanted` picks.

    A model that may not return is not searched beyond the first sphere that holds `horizon`.
    """
    starts = starts or usual_starts(g)
    if g.may_not_return:
        points = _search_outward(g, wanted, starts, steps, horizon)
    else:
        points = search_within(g, wanted, None, starts, steps).points
    return with_points_on_jumps(g, points, wanted)


def _search_outward(g: LimitStates, wanted: Array, starts: int, steps: int, horizon: float) -> FoundMPPs:
    xp = backend(g, wanted)
    last_radius = min(horizon, _SPHERES[-1])

    def within_next_sphere(progress: _Progress) -> _Progress:
        radius = xp.asarray(_SPHERES)[progress.sphere]
        search = search_within(g, progress.is_open, radius, starts, steps)
        points, nearest_nan = search.points, search.nearest_nan
        beta = points.at_best(points.value)
        is_found = points.found.any(axis=1)
        is_empty = xp.isinf(beta)

        could_have_more = is_found & (beta**2 + _OTHER_POINTS > radius**2)
        could_lie_beyond = is_empty & ((radius < _ALWAYS_SEARCHED) | (search.tangent_beta < _SPHERES[-1]))
        is_defined = nearest_nan > _UNLIKELY
        is_open = (could_have_more | could_lie_beyond) & (radius < last_radius)

        # All that is known of an empty row is the largest sphere that held neither a failure nor a NaN.
        clear_radius = xp.where(xp.minimum(nearest_nan - 1e-6, radius + 1)[:, None] > _SPHERES, _SPHERES, 0).max(axis=1)
        exceeds = (beta == np.inf) & is_defined & ~(g.raise_on_nan & (nearest_nan < np.inf))
        points = dataclasses.replace(
            points,
            value=select(exceeds, clear_radius[:, None], points.value),
            code=xp.where(exceeds, Code.BETA_EXCEEDS, points.code),
        )
        is_replaced = progress.is_open | (progress.sphere == 0)
        return _Progress(_merged(is_replaced, points, progress.points), progress.is_open & is_open, progress.sphere + 1)

    first = _Progress(FoundMPPs.none(g.rows.size, starts, g.dimension), xp.asarray(wanted), np.int64(0))
    last = repeat_while(lambda p: p.is_open.any() | (p.sphere == 0), within_next_sphere, first, traced=xp is not np)
    return last.points


def _merged(is_new: Array, new: FoundMPPs, old: FoundMPPs) -> FoundMPPs:
    """The new points for the rows that the mask picks, and the evaluations of both."""
    no_counts = {"evaluations": None, "gradient_evaluations": None}
    return dataclasses.replace(
        select(is_new, dataclasses.replace(new, **no_counts), dataclasses.replace(old, **no_counts)),
        evaluations=old.evaluations + new.evaluations,
        gradient_evaluations=old.gradient_evaluations + new.gradient_evaluations,
    )

"""The performance measure approach (Tu and Choi 1999): a double loop over inverse FORM."""

import dataclasses
import functools

import numpy as np

from ..errors import one_of
from ..reliability.search.global_search import follow_lowest
from ..status import Code, Severity
from .program import Linearized
from .run import Outcome, Run, Strategy
from .tracking import Tracked, lowest_points

_ROUNDS = 12
_NEARLY_ACTIVE = 1.0  # in beta
_TOLERANCE = 1e-4


@dataclasses.dataclass(frozen=True, kw_only=True)
class PMA(Strategy):
    """Hold the lowest g on the sphere of the target beta at zero or above.

    First-order: the design can miss its target where a limit state is curved, as the verification will show.
    """

    search: str = "global"

    def __post_init__(self) -> None:
        one_of("PMA: search", self.search, ("global",))

    def _solve(self, run: Run, start: np.ndarray) -> Outcome:
        """The optimizer follows known design points. A global search at its optimum looks for others.

        A followed point can slide into another failure region and leave its own unguarded. So one that was
        missed, or has rivals, is also pinned where it was found: all of the sphere must be safe in any case.
        """
        d, followed = start, lowest_points(run, start)[0]
        pinned, retries = followed[np.bincount(followed.rows)[followed.rows] > 1], 2
        for _ in range(_ROUNDS):
            optimum = run.optimize(functools.partial(_margins, run, followed, pinned), d)
            d, (fresh, codes) = optimum.design, lowest_points(run, optimum.design)
            held, known = followed + pinned, np.full(len(run.beta), np.inf)
            np.minimum.at(known, held.rows, optimum.at.inequalities.value * held.scale)
            missed = fresh.margin < np.minimum(known[fresh.rows] / fresh.scale, 0.0) - _TOLERANCE
            if not missed.any() and optimum.code in (Code.NOT_OPTIMAL, Code.STEP_LIMIT) and retries:
                missed, retries = fresh.margin < _NEARLY_ACTIVE, retries - 1
            if not missed.any():
                failed = np.flatnonzero(codes >= Severity.FAILURE)
                return Outcome(d, codes[failed[0]], rows=tuple(failed)) if len(failed) else Outcome(d, optimum.code)
            followed, pinned = fresh, pinned + fresh[missed]
        return Outcome(d, Code.STEP_LIMIT)


def _margins(run: Run, followed: Tracked, pinned: Tracked, d: np.ndarray) -> Linearized:
    return _follow(run, followed, d) + pinned.margins(run, d)


def _follow(run: Run, tracked: Tracked, d: np.ndarray) -> Linearized:
    """Only nearly active points are searched for again. The others cost one evaluation where they stand."""
    g, margins = run.at(d), Linearized(np.zeros(len(tracked.rows)), np.zeros((len(tracked.rows), len(d))))

    def measure(chosen: np.ndarray) -> None:
        part = tracked[chosen].margins(run, d)
        margins.value[chosen], margins.jacobian[chosen] = part.value, part.jacobian

    near = ~(tracked.margin > _NEARLY_ACTIVE)
    measure(~near)
    near |= margins.value < _NEARLY_ACTIVE
    if near.any():
        descent = follow_lowest(g, tracked.rows[near], run.beta[tracked.rows[near]], tracked.u[near])
        run.count(descent.steps.sum(), descent.steps.sum())
        tracked.u[near] = descent.point.u
        measure(near)
    tracked.margin = margins.value
    return margins

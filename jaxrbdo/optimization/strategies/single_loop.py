"""The single-loop method (Liang, Mourelatos and Tu 2004)."""

import dataclasses

import numpy as np

from ...numerics.special import dot, norm, unit
from ...reliability.search import probes
from ...status import Severity
from ..core.run import Outcome, Run
from ..first_order.mpps import Tracked, tolerance_of
from ..first_order.safeguards import Following, OnSphere
from ..optimizers.minimize import Optimum
from ..optimizers.nlp import Linearized


@dataclasses.dataclass(frozen=True, kw_only=True)
class SingleLoop(OnSphere):
    """Hold g safe at u = -beta alpha, where alpha is the unit gradient that the optimizer's last step gave.

    It starts from the deterministic optimum, and runs no search until it has converged. Then `search` confirms
    the points, and the loop goes on if they were wrong. Its answer is that of `PMA`.
    """

    def _solve(self, run: Run, start: np.ndarray) -> Outcome:
        deterministic = Following(run, start, self.search).optimize(start).design
        return _Stepping(run, deterministic, self.search).solve(deterministic)


class _Stepping(Following):
    def optimize(self, d: np.ndarray) -> Optimum:
        self.damping, self.last_pull = np.ones(len(self.points.rows)), np.zeros_like(self.points.u)
        self.turned_at = d + np.nan
        optimum = super().optimize(d)
        # The alphas lag behind an optimizer that casts about for a feasible design, so then they stop turning.
        self.is_still |= optimum.code >= Severity.ERROR
        return optimum

    def margins(self, d: np.ndarray) -> Linearized:
        if (d != self.turned_at).any():
            self.turned_at = d.copy()
            self._turn(self.points, self.points.is_near(d))
        return super().margins(d)

    def _turn(self, points: Tracked, near: np.ndarray) -> None:
        """A share of the way to -beta alpha. The share falls when alpha swings back, by Aitken's rule."""
        is_on_sphere = np.isclose(norm(points.u), abs(points.beta))
        pull = np.where(is_on_sphere[:, None], points.downhill - points.u, 0.0)
        change = pull - self.last_pull
        swung = dot(pull, self.last_pull) < 0
        ratio = -dot(self.last_pull, change) / np.where(swung, dot(change, change), 1.0)
        self.damping = np.clip(self.damping * np.where(swung, ratio, 1.2), 0.02, 1.0)
        self.last_pull = pull
        first = points.downhill + probes.nudge(self.run.dimension) * (self.search == "global")
        u = np.where(is_on_sphere[:, None], points.u + self.damping[:, None] * pull, first)
        turns = near & (~is_on_sphere | (norm(pull) > tolerance_of(self.search)))
        points.move(turns, (abs(points.beta)[:, None] * unit(u))[turns])

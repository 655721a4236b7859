"""The outer loop that the first-order strategies share.

Each holds g safe at points that follow the design. They differ only in when those points move. At an optimum
the points are settled by a local search, and then a global search looks for any that were missed.
"""

import dataclasses

import numpy as np

from ...errors import one_of
from ...numerics.special import dot, norm, unit
from ...reliability.results.analysis import Analysis, Namer
from ...reliability.search.hlrf_amv_cmv_hmv import INVERSE
from ...status import Code, Severity
from ..core.kkt import Stationary
from ..core.probabilistic_constraints import OnSpheres
from ..core.run import Outcome, Run, Strategy
from ..optimizers.kinks import JUMP
from ..optimizers.minimize import Optimum
from ..optimizers.nlp import STOPPED_SHORT, Linearized
from .mpps import NEARLY_ACTIVE, Tracked, lowest_points

_CYCLES = 100
_SURVEYS = 30
_LEAPS = 8
SETTLED = 1e-6  # in beta
_MISSED = 1e-4
_UNFINISHED = (Code.STEP_LIMIT, Code.STALLED, Code.CYCLING)


class _Rugged(Exception):
    """Ends a run of the optimizer whose points keep leaping."""


class Following:
    """One solve. A strategy overrides `margins`; here the points stay put while the optimizer runs."""

    def __init__(self, run: Run, start: np.ndarray, search: str) -> None:
        self.run, self.search, self.leaps, self.is_still = run, search, 0, False
        self.points = Tracked.at_origin(run, start, search)
        self.pinned = self.points[np.zeros(0, int)]
        self.surveyed = run.has_target & (search == "global")

    def margins(self, d: np.ndarray) -> Linearized:
        return self.points.margins(self.run, d)

    def search_again(self, d: np.ndarray) -> None:
        self.points.search_sphere(self.run, d, self.search, self.points.is_near(d))

    def settle(self, d: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Bring the points up to date. For each, how far the margin that the optimizer `held` was off."""
        self.points.measure(self.run, d)
        self.search_again(d)
        return self.errors(held, self.points.margin)

    @staticmethod
    def errors(held: np.ndarray, margins: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.where(np.minimum(held, margins) < 10 * SETTLED, abs(held - margins), 0.0))

    def excess(self, points: Tracked) -> np.ndarray:
        """By how much beta exceeds its target, according to points at which a search has ended."""
        return points.margin

    def survey(self, d: np.ndarray) -> Tracked:
        return lowest_points(self.run, d, self.surveyed)

    def pin(self, points: Tracked) -> None:
        """All of the sphere must be safe, so holding a point where it was found excludes no feasible design."""
        for k in np.flatnonzero((points.beta > 0) & self.surveyed[points.rows]):
            if not ((self.pinned.rows == points.rows[k]) & (norm(self.pinned.u - points.u[k]) < 1e-5)).any():
                self.pinned += points[np.array([k])]

    def leapt(self, before: Tracked) -> np.ndarray:
        """Which points have left for another failure region."""
        was_placed = norm(before.u) > 0.5 * abs(before.beta)
        return was_placed & (dot(unit(before.u), unit(self.points.u)) < 0.5) & self.surveyed[before.rows]

    def optimize(self, d: np.ndarray) -> Optimum:
        """Points that leap between regions make kinks, so after some leaps they are held still instead."""

        def margins(d: np.ndarray) -> Linearized:
            if self.is_still:
                return self.points.margins(self.run, d) + self.pinned.margins(self.run, d)
            before = self.points[np.arange(len(self.points.rows))]
            own = self.margins(d)
            self.leaps += bool(self.leapt(before).any())
            if self.leaps > _LEAPS:
                raise _Rugged
            return own + self.pinned.margins(self.run, d)

        self.points.rescale(self.run, d)
        try:
            return self.run.optimize(margins, d)
        except _Rugged:
            self.is_still = True
            return self.optimize(d)

    def solve(self, d: np.ndarray) -> Outcome:
        last_error, surveys, retries, settled = np.inf, 0, 2, SETTLED + 3 * self.run.cost.noise
        for _ in range(_CYCLES):
            optimum = self.optimize(d)
            d, before = optimum.design, self.points[np.arange(len(self.points.rows))]
            errors = self.settle(d, optimum.at.inequalities.value[: len(before.rows)])
            held = self.points + self.pinned
            leapt = self.leapt(before) & (errors > settled)
            self.pin(before[leapt])
            if errors.max() > settled and not leapt.any():
                if errors.max() > last_error / 2:  # the points swing to and fro, and both ends need guarding
                    self.pin(self.points[errors > errors.max() / 10])
                last_error = errors.max()
                continue

            fresh, known = self.survey(d), np.zeros(len(self.run.beta))
            for points in (self.points, self.pinned):
                points.measure(self.run, d)
                points.rescale(self.run, d)
            np.fmin.at(known, self.points.rows, self.excess(self.points))
            np.fmin.at(known, self.pinned.rows, self.pinned.margin)
            missed = self.excess(fresh) < known[fresh.rows] - _MISSED - 6 * self.run.cost.noise
            if leapt.any():
                missed = fresh.spare < NEARLY_ACTIVE
            elif not missed.any() and optimum.code in (*STOPPED_SHORT, Code.STEP_LIMIT) and retries:
                missed, retries = fresh.spare < NEARLY_ACTIVE, retries - 1
            self.points = self.points[~np.isin(self.points.rows, fresh.rows)] + fresh
            if not missed.any() and not leapt.any():
                return dataclasses.replace(self.outcome(optimum), stationary=self.stationary(optimum, held))
            self.pin(fresh[missed])
            last_error, surveys = np.inf, surveys + 1
            if surveys == _SURVEYS:
                break
        return Outcome(d, Code.STEP_LIMIT)

    def stationary(self, optimum: Optimum, held: Tracked) -> Stationary | None:
        if ((held.code == Code.CORNER) & (optimum.multipliers[: len(held.rows)] > 0)).any():
            return None
        is_placed, in_margin = (norm(held.u) > 1e-3)[:, None], norm(optimum.at.inequalities.jacobian)
        inner = np.where(is_placed, np.sign(held.beta)[:, None] * unit(held.u), -unit(held.gradient))
        scale = np.divide(norm(held.in_design), in_margin, out=held.scale.copy(), where=in_margin > 0)
        scale = np.where(scale > 0, scale, held.scale)
        per_beta = np.where(self.has_rival_branch(optimum, held), np.nan, -dot(held.gradient, inner) / scale)
        return self.run.stationary(optimum, OnSpheres(held.rows, per_beta, inner, scale))

    def has_rival_branch(self, optimum: Optimum, held: Tracked) -> np.ndarray:
        """The points on a kink whose branches differ in u, so that the slope of one does not price the target."""
        differs = np.zeros(len(held.rows), bool)
        if optimum.kink is None:
            return differs
        chosen = optimum.kink.is_kinked & (optimum.multipliers[: len(held.rows)] > 0)
        if not len(optimum.kink.neighbours):
            return chosen
        points = held[chosen]
        for d in optimum.kink.neighbours:
            in_u = self.run.with_gradient_in_u(d, points.rows, points.u)[1]
            differs[chosen] |= norm(in_u - points.gradient) > JUMP * norm(points.gradient)
        return differs

    def by_tangents(self, d: np.ndarray) -> Analysis:
        """Each beta from the planes at hand, which costs no run. It is FORM's where the limit state is active."""
        points, beta = self.points, np.full(len(self.run.beta), np.nan)
        np.fmin.at(beta, points.rows, points.beta + points.spare)
        return Analysis(**Namer(self.run.at(d), np.zeros(len(beta), int)).common("Tangent planes", beta, 0, 0))

    def outcome(self, optimum: Optimum) -> Outcome:
        """A search that did not finish is of no account where g has plenty to spare."""
        points = self.points
        is_excused = np.isin(points.code, _UNFINISHED) & (points.spare > NEARLY_ACTIVE)
        failed = (points.code >= Severity.ERROR) & ~is_excused
        if failed.any() and optimum.code != Code.INFEASIBLE:
            return Outcome(optimum.design, points.code[failed][0], rows=tuple(np.unique(points.rows[failed])))
        worst = points[np.argsort(points.spare)[:1]]

        def screen(designs: np.ndarray) -> np.ndarray:
            return self.run.failures(designs, worst.rows[0], worst.downhill)[:, 0]

        is_witness = worst.spare[0] < 0 < worst.beta[0] and self.surveyed[worst.rows[0]]
        return Outcome(
            optimum.design,
            optimum.code,
            self.by_tangents(optimum.design) if self.run.cost.is_external else None,
            least_margin=optimum.least_margin,
            screen=screen if is_witness else None,
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class OnSphere(Strategy):
    """A strategy that holds the lowest g on the sphere of the target beta at zero or above."""

    search: str = "global"

    @property
    def _runs_on_device(self) -> bool:
        return self.search == "global"

    def __post_init__(self) -> None:
        one_of(f"{type(self).__name__}: search", self.search, ("global", *INVERSE))

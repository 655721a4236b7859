"""Points of standard normal space that a strategy holds safe as the design changes.

A limit state with several design points gets a constraint for each, which is smooth where their minimum is not.
"""

import dataclasses

import numpy as np

from ...numerics.special import dot, norm, unit
from ...reliability.search import probes
from ...reliability.search.global_search import STARTS, follow_inverse_mpps, search_inverse_mpps, usual_starts
from ...reliability.search.hlrf_amv_cmv_hmv import follow_published
from ...reliability.search.points import FoundMPPs
from ...status import Code
from ..core.run import Run
from ..optimizers.nlp import Linearized, row_scales

NEARLY_ACTIVE = 1.0  # in beta: the epsilon of the epsilon-active set
_MOST_STARTS = 128


def tolerance_of(search: str) -> float:
    """How far a point may be from its optimality conditions. The error in beta is about its square."""
    return 1e-4 if search == "global" else 1e-3


@dataclasses.dataclass
class Tracked:
    """Each point keeps g's tangent plane from the design at which it was last measured."""

    rows: np.ndarray
    beta: np.ndarray  # the row's target
    u: np.ndarray
    scale: np.ndarray  # of g: about its slope in u, so that margins are in units of beta
    value: np.ndarray
    in_u: np.ndarray
    in_design: np.ndarray
    seen_at: np.ndarray  # NaN if the point has moved since
    code: np.ndarray  # of its last search

    @classmethod
    def at(cls, run: Run, d: np.ndarray, rows: np.ndarray, u: np.ndarray) -> "Tracked":
        g, in_u = run.with_gradient_in_u(d, rows, u)
        seen_at, code = np.tile(d, (len(rows), 1)), np.zeros(len(rows), int)
        points = cls(rows, run.beta[rows], u.copy(), np.ones(len(rows)), g.value, in_u, g.jacobian, seen_at, code)
        points.rescale(run, d)
        return points

    @classmethod
    def at_origin(cls, run: Run, d: np.ndarray, search: str) -> "Tracked":
        """Only the published searches start exactly there, where a gradient can be NaN."""
        rows, u = np.flatnonzero(run.has_target), 1e-6 * probes.nudge(run.dimension) * (search == "global")
        return cls.at(run, d, rows, np.tile(u, (len(rows), 1)))

    def __getitem__(self, index: np.ndarray) -> "Tracked":
        return Tracked(*(field[index] for field in vars(self).values()))

    def __add__(self, other: "Tracked") -> "Tracked":
        return Tracked(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def gradient(self) -> np.ndarray:
        return np.nan_to_num(self.in_u, posinf=0.0, neginf=0.0)

    @property
    def margin(self) -> np.ndarray:
        return self.value / self.scale

    @property
    def spare(self) -> np.ndarray:
        """The margin at the lowest point of the tangent plane on the sphere of the target."""
        slope = norm(self.gradient)
        return (self.value - dot(self.gradient, self.u) - self.beta * slope) / np.maximum(slope, self.scale)

    @property
    def downhill(self) -> np.ndarray:
        """That point: the next of the advanced mean value method."""
        return -self.beta[:, None] * unit(self.gradient)

    def rescale(self, run: Run, d: np.ndarray) -> None:
        slope = norm(self.gradient)
        # Where g has next to no scatter, its dependence on the design says what a large change is.
        by_design = 0.1 * row_scales(Linearized(self.value, self.in_design), run.minimizer.scales(d))
        self.scale = np.where(slope > np.maximum(1e-4 * abs(self.value), 1e-9 * by_design), slope, by_design)

    def move(self, chosen: np.ndarray, u: np.ndarray) -> None:
        self.u[chosen], self.seen_at[chosen] = u, np.nan

    def measure(self, run: Run, d: np.ndarray, chosen: np.ndarray | bool = True) -> None:
        chosen = chosen & (self.seen_at != d).any(axis=1)
        g, self.in_u[chosen] = run.with_gradient_in_u(d, self.rows[chosen], self.u[chosen])
        self.value[chosen], self.in_design[chosen], self.seen_at[chosen] = g.value, g.jacobian, d

    def is_near(self, d: np.ndarray) -> np.ndarray:
        """Whether it could be nearly active at `d`, even if g falls twice as fast as it did."""
        fall = 2 * dot(abs(self.in_design), abs(d - self.seen_at)) / self.scale
        # The point can be worse than its sphere asks, as the mean is below beta 0, and then it binds first.
        return ~(np.minimum(self.spare, self.margin) - fall > NEARLY_ACTIVE)

    def planes(self, d: np.ndarray) -> Linearized:
        step = d - self.seen_at
        change = dot(np.where(step == 0, 0.0, self.in_design), step)
        return Linearized(self.value + change, self.in_design.copy()).scaled(self.scale)

    def margins(self, run: Run, d: np.ndarray) -> Linearized:
        """With every point held where it is. One that is far from active costs no evaluation."""
        self.measure(run, d, self.is_near(d))
        return self.planes(d)

    def search_sphere(self, run: Run, d: np.ndarray, search: str, chosen: np.ndarray) -> None:
        """Move those of the chosen points that are not at the lowest g of their neighbourhood."""
        is_on_sphere = np.isclose(norm(self.u), abs(self.beta))
        is_settled = norm(self.downhill - self.u) < tolerance_of(search) + 2 * run.cost.noise**0.5
        self.code[chosen & is_settled] = Code.CONVERGED
        chosen = chosen & ~is_settled
        if not chosen.any():
            return
        g, rows, beta = run.at(d), self.rows[chosen], self.beta[chosen]
        if search == "global":
            start = np.where(is_on_sphere[:, None], self.u, self.downhill + probes.nudge(run.dimension))
            descent = follow_inverse_mpps(g, rows, beta, start[chosen])
            u, code, steps = descent.point.u, descent.code, descent.steps.sum()
        else:
            last = follow_published(g, rows, beta, self.downhill[chosen], search=search, tolerance=tolerance_of(search))
            u, code, steps = last.u, last.code, last.steps.sum()
        run.count(steps, steps)
        self.move(chosen, u)
        self.code[chosen] = code
        self.measure(run, d, chosen)


def tracked_points(run: Run, d: np.ndarray, points: FoundMPPs, keep: np.ndarray) -> Tracked:
    """The entries of a search that the mask picks, each with its row's status."""
    tracked = Tracked.at(run, d, np.nonzero(keep)[0], points.u[keep])
    tracked.code = points.code[tracked.rows]
    return tracked


def lowest_points(run: Run, d: np.ndarray, wanted: np.ndarray) -> Tracked:
    """Every distinct point of the global inverse search at the targets. A row that failed keeps its best attempt."""
    found, starts = Tracked.at(run, d, np.zeros(0, int), np.zeros((0, run.dimension))), usual_starts(run.at(d))
    while wanted.any():
        points = search_inverse_mpps(run.at(d), run.beta, wanted, starts=starts)
        run.count(points.evaluations, points.gradient_evaluations)
        # Below beta 0 it is enough that one point be safe.
        keep = points.found & (run.beta > 0)[:, None] | (np.arange(starts) == points.best[:, None])
        # Where most starts end at points of their own, there are more points than starts.
        is_crowded = (
            wanted & (keep.sum(axis=1) > starts // 2) & (STARTS <= starts < _MOST_STARTS) & _differ(points, keep)
        )
        found += tracked_points(run, d, points, keep & (wanted & ~is_crowded)[:, None])
        wanted, starts = is_crowded, 4 * starts
    return found


def _differ(points: FoundMPPs, keep: np.ndarray) -> np.ndarray:
    """False where g is level on the sphere, so that every start is a point of its own."""
    return (keep & (norm(points.gradient) > 0)).any(axis=1)

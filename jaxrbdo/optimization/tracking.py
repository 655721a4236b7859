"""Design points that follow the design as it changes.

A limit state with several design points gets a constraint for each, which is smooth where their minimum is not.
"""

import dataclasses

import numpy as np

from ..numerics.special import norm
from ..reliability.search.global_search import search_lowest
from ..status import Code
from .program import Linearized, row_scales
from .run import Run


@dataclasses.dataclass
class Tracked:
    rows: np.ndarray
    u: np.ndarray
    scale: np.ndarray  # of g: its slope in u, so that margins are in units of beta
    margin: np.ndarray  # at the design last seen

    def __getitem__(self, index: np.ndarray) -> "Tracked":
        return Tracked(self.rows[index], self.u[index], self.scale[index], self.margin[index])

    def __add__(self, other: "Tracked") -> "Tracked":
        return Tracked(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def margins(self, run: Run, d: np.ndarray) -> Linearized:
        """With every point held where it is."""
        margins = run.at_points(d, self.rows, self.u).scaled(self.scale)
        self.margin = margins.value
        return margins


def lowest_points(run: Run, d: np.ndarray) -> tuple[Tracked, np.ndarray]:
    """Every distinct point of the global inverse search at the targets, and each row's status.

    A row whose search failed keeps its best attempt.
    """
    points = search_lowest(run.at(d), run.beta, run.has_target)
    run.count(points.evaluations, points.gradient_evaluations)
    is_best = np.arange(points.found.shape[1]) == points.best[:, None]
    keep = (points.found | is_best) & run.has_target[:, None]
    rows, u, value = np.nonzero(keep)[0], points.u[keep], points.value[keep]
    scale = norm(np.nan_to_num(points.gradient[keep], posinf=0.0, neginf=0.0))
    # Where g has next to no scatter, its dependence on the design says what a large change is.
    flat = ~(scale > 1e-4 * abs(value))
    scale[flat] = 0.1 * row_scales(run.at_points(d, rows[flat], u[flat]), run.minimizer.scales(d))
    return Tracked(rows, u, scale, value / scale), np.where(run.has_target, points.code, Code.CONVERGED)

"""The MPPs of one solve, which the loops of PMA, RIA, SORA and the single loop all work on."""

import dataclasses

import numpy as np

from ...numerics.special import norm
from ..core.run import Margins, Run
from ..optimizers.minimize import Optimum
from ..optimizers.nlp import Linearized
from .inverse_mpps import update_inverse_mpps
from .mpps import MPPs

_SAME_POINT = 1e-5  # distance in u


class MPPSet:
    """The current MPPs, which follow the design, and the cuts: earlier MPPs that stay as constraints.

    All of the sphere of a target must be safe, so a cut excludes no feasible design. The papers have no cuts. They
    end the oscillation between two failure regions, on which the published loops do not converge.

    It starts with u = 0 for each limit state that has a target, and with no cut.
    """

    def __init__(
        self, run: Run, d: np.ndarray, search: str, *, is_inverse: bool = True, is_simulated: np.ndarray | None = None
    ) -> None:
        self.run = run
        self.search = search
        self.is_inverse = is_inverse  # whether the MPPs lie on the sphere of the target, or on g = 0 as RIA's do
        self.current = MPPs.at_origin(run, d, search)
        self.cuts = self.current[np.zeros(0, int)]

        # By row. A simulation places its own MPP, and a published search gets no safeguard; it only starts from the
        # last MPP, not from zero, and stops at the looser tolerance of `local_search.py`.
        self.is_simulated = np.zeros(len(run.beta), bool) if is_simulated is None else is_simulated
        self.is_safeguarded = run.has_target & ~self.is_simulated & (search == "global")

    def margins_at_fixed_mpps(self, d: np.ndarray) -> Linearized:
        """g(d, u) at each current MPP, with u left where it is."""
        return self.current.margins(self.run, d)

    def optimize(self, constraints: Margins, d: np.ndarray) -> Optimum:
        """Minimize the objective from `d`, subject to `constraints` >= 0, one for each current MPP, and the cuts."""
        self.current.rescale(self.run, d)
        if not len(self.cuts):
            return self.run.optimize(constraints, d)
        return self.run.optimize(lambda d: constraints(d) + self.cuts.margins(self.run, d), d)

    def margins_in(self, optimum: Optimum) -> np.ndarray:
        """The margins of the current MPPs as the optimizer saw them."""
        return optimum.at.inequalities.value[: len(self.current)]

    def inverse_form(self, d: np.ndarray, chosen: np.ndarray | bool = True) -> None:
        """Evaluate the chosen MPPs at `d`, and move the nearly active ones by inverse FORM, each from where it is."""
        points = self.current
        points.evaluate(self.run, d, chosen)
        searched = points.may_be_active(d) & ~self.is_simulated[points.rows]
        update_inverse_mpps(self.run, d, points, self.search, searched)

    def replace(self, found: MPPs) -> None:
        """Make `found` the current MPPs of their limit states."""
        others = ~np.isin(self.current.rows, found.rows)
        self.current = self.current[others] + found

    def add_cuts(self, points: MPPs) -> None:
        """Keep these points as constraints, where they are new and their rows take cuts."""
        if not self.is_inverse:
            points = _within_sphere(points)
        for k in np.flatnonzero((points.beta > 0) & self.is_safeguarded[points.rows]):
            is_same = (self.cuts.rows == points.rows[k]) & (norm(self.cuts.u - points.u[k]) < _SAME_POINT)
            if not is_same.any():
                self.cuts += points[np.array([k])]


def _within_sphere(points: MPPs) -> MPPs:
    """The points, drawn in to the sphere of the target. Beyond it a point need not be safe."""
    shrinkage = np.minimum(abs(points.beta) / np.maximum(norm(points.u), 1e-300), 1.0)
    never = np.full_like(points.evaluated_at, np.nan)
    return dataclasses.replace(points, u=points.u * shrinkage[:, None], evaluated_at=never)

"""Most probable points (MPPs) in standard normal space, each with the tangent plane of its limit state.

A limit state with several MPPs gets a constraint for each, since each is smooth where their minimum is not.
"""

import dataclasses

import numpy as np

from ...numerics.special import dot, nan_to_num, norm, unit
from ...reliability.search import probes
from ...reliability.search.points import FoundMPPs
from ..core.run import Run
from ..optimizers.nlp import Linearized, row_scales

NEARLY_ACTIVE = 1.0  # in beta: the epsilon of the epsilon-active set
AT_ORIGIN = 1e-3  # a point this near the origin has no direction


@dataclasses.dataclass
class MPPs:
    """Some points, along the first axis of every field. Indexing copies them, and `+` joins them."""

    rows: np.ndarray  # the limit state of each point
    beta: np.ndarray  # its target
    u: np.ndarray
    scale: np.ndarray  # of g: about |grad_u g|, so that margins are in units of beta
    value: np.ndarray  # g
    raw_gradient: np.ndarray  # of g in u; it may be NaN or infinite
    design_gradient: np.ndarray  # of g in the design, at a fixed u
    evaluated_at: np.ndarray  # the design to which the last three belong; NaN if the point has moved since
    code: np.ndarray  # the status of its last search

    @classmethod
    def at(cls, run: Run, d: np.ndarray, rows: np.ndarray, u: np.ndarray) -> "MPPs":
        """The points `u[k]` of the limit states `rows[k]`, evaluated at the design `d`."""
        g, gradient = run.with_gradient_in_u(d, rows, u)
        points = cls(
            rows=rows,
            beta=run.beta[rows],
            u=u.copy(),
            scale=np.ones(len(rows)),
            value=g.value,
            raw_gradient=gradient,
            design_gradient=g.jacobian,
            evaluated_at=np.tile(d, (len(rows), 1)),
            code=np.zeros(len(rows), int),
        )
        points.rescale(run, d)
        return points

    @classmethod
    def at_origin(cls, run: Run, d: np.ndarray, search: str) -> "MPPs":
        """u = 0 for each limit state that has a target."""
        rows = np.flatnonzero(run.has_target)
        u = np.zeros((len(rows), run.dimension))
        if search == "global":  # a gradient can be NaN exactly there, so only the published searches start there
            u += 1e-6 * probes.nudge(run.dimension)
        return cls.at(run, d, rows, u)

    @classmethod
    def from_search(cls, run: Run, d: np.ndarray, found: FoundMPPs, keep: np.ndarray) -> "MPPs":
        """The points of a global search that the mask `keep` picks, each with the status of its row."""
        points = cls.at(run, d, np.nonzero(keep)[0], found.u[keep])
        points.code = found.code[points.rows]
        return points

    @classmethod
    def none(cls, run: Run, d: np.ndarray) -> "MPPs":
        return cls.at(run, d, np.zeros(0, int), np.zeros((0, run.dimension)))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: np.ndarray) -> "MPPs":
        return MPPs(*(field[index] for field in vars(self).values()))

    def __add__(self, other: "MPPs") -> "MPPs":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return MPPs(*map(np.concatenate, pairs))

    def copy(self) -> "MPPs":
        return self[np.arange(len(self))]

    @property
    def gradient(self) -> np.ndarray:
        """grad_u g, with zero in place of what is not finite."""
        return nan_to_num(self.raw_gradient, posinf=0.0, neginf=0.0)

    @property
    def alpha(self) -> np.ndarray:
        """grad_u g / |grad_u g|, which points to the safe side."""
        return unit(self.gradient)

    @property
    def margin(self) -> np.ndarray:
        """g at each point, in units of beta."""
        return self.value / self.scale

    @property
    def amv_point(self) -> np.ndarray:
        """u = -beta alpha: where the tangent plane is lowest on the sphere of the target."""
        return -self.beta[:, None] * self.alpha

    @property
    def linearized_margin(self) -> np.ndarray:
        """The performance measure of the tangent plane, which is its value at the AMV point, in units of beta."""
        gradient = self.gradient
        slope = norm(gradient)
        at_origin = self.value - dot(gradient, self.u)
        return (at_origin - self.beta * slope) / np.maximum(slope, self.scale)

    @property
    def is_on_sphere(self) -> np.ndarray:
        """Whether |u| is the target beta."""
        return abs(norm(self.u) - abs(self.beta)) <= 1e-8 + 1e-5 * abs(self.beta)

    def rescale(self, run: Run, d: np.ndarray) -> None:
        """Set each scale from the latest gradient."""
        slope = norm(self.gradient)
        # Where g has next to no scatter, its dependence on the design says what a large change is.
        by_design = 0.1 * row_scales(Linearized(self.value, self.design_gradient), run.minimizer.scales(d))
        has_scatter = slope > np.maximum(1e-4 * abs(self.value), 1e-9 * by_design)
        self.scale = np.where(has_scatter, slope, by_design)

    def move(self, chosen: np.ndarray, u: np.ndarray) -> None:
        """Put the chosen points at `u`, without evaluating them."""
        self.u[chosen] = u
        self.evaluated_at[chosen] = np.nan

    def evaluate(self, run: Run, d: np.ndarray, chosen: np.ndarray | bool = True) -> None:
        """Evaluate g and its gradients at the design `d`, for the chosen points that are out of date."""
        stale = chosen & (self.evaluated_at != d).any(axis=1)
        if not stale.any():
            return
        g, gradient = run.with_gradient_in_u(d, self.rows[stale], self.u[stale])
        self.value[stale] = g.value
        self.raw_gradient[stale] = gradient
        self.design_gradient[stale] = g.jacobian
        self.evaluated_at[stale] = d

    def may_be_active(self, d: np.ndarray) -> np.ndarray:
        """Whether each could be nearly active at `d`, if g falls up to twice as fast as its tangent plane says."""
        fall = 2 * dot(abs(self.design_gradient), abs(d - self.evaluated_at)) / self.scale
        # A point off its sphere can be the worse of the two, as the mean is for a target below zero.
        least = np.minimum(self.linearized_margin, self.margin)
        return ~(least - fall > NEARLY_ACTIVE)  # true for NaN too

    def extrapolated_margins(self, d: np.ndarray) -> Linearized:
        """The margins at `d` by the tangent planes. They are exact for points that were evaluated there."""
        step = d - self.evaluated_at
        change = dot(np.where(step == 0, 0.0, self.design_gradient), step)
        return Linearized(self.value + change, self.design_gradient.copy()).scaled(self.scale)

    def margins(self, run: Run, d: np.ndarray) -> Linearized:
        """The margins at `d`, with every point fixed in u. One that is far from active costs no evaluation."""
        self.evaluate(run, d, self.may_be_active(d))
        return self.extrapolated_margins(d)

"""A local model of the true reliability index, from the crossings of the lines that sampled it.

The crossings are samples of the boundary, and `soft_minimum` turns their movements into that of beta. Each moves
linearly with the design. The limit state is run again only at the *anchors*, the most probable crossing of each cone,
whose departure from a linear movement is added to all the others of the cone.
"""

import dataclasses

import numpy as np

from ...model.limit_states import LimitStates
from ...numerics.backend import take
from ...numerics.special import dot, norm, normal_density, unit
from ...reliability.lines.batches import Lines, batch_size, one_batch
from ...reliability.lines.gradient import Soundness, batches_for_gradient, boundary_points
from ...reliability.lines.rows import LinePlan
from ...reliability.results.sampled import SampledRows
from ..core.run import Run
from ..optimizers.nlp import Linearized
from .soft_minimum import finite_distance, finite_or_zero, soft_minimum, tail_rate

_FEWEST_LINES = 256
_MOST_BATCHES = 8  # of one cone
_LEAST_COSINE = 0.9


@dataclasses.dataclass(frozen=True)
class _Crossings:
    """Points of the boundary at the design d0."""

    u: np.ndarray
    cone: np.ndarray
    area: np.ndarray  # of the boundary that each stands for, weighted by the density
    value: np.ndarray  # of g, which is all but zero
    gradient: np.ndarray  # of g in u
    drift: np.ndarray  # how far the boundary moves along its normal, for a unit of each design variable

    def __getitem__(self, index: np.ndarray) -> "_Crossings":
        return _Crossings(*(field[index] for field in vars(self).values()))

    @classmethod
    def joined(cls, parts: list["_Crossings"]) -> "_Crossings":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


@dataclasses.dataclass(frozen=True)
class CrossingModel:
    """The model of one row."""

    row: int
    margin: float  # beta(d0) - target
    stretch: float  # the change of beta when the whole boundary moves by one
    hazard: float
    weights: np.ndarray  # of the crossings; they sum to one
    drift: np.ndarray
    anchors: _Crossings
    anchor_of: np.ndarray  # for each crossing


def crossing_model(run: Run, d: np.ndarray, sampled: SampledRows, row: int) -> CrossingModel | None:
    """The model of a row that was sampled by lines at `d`. None if their crossings cannot stand for the boundary."""
    assert sampled.lines is not None
    with np.errstate(all="ignore"):
        crossings, soundness = _boundary(run, d, sampled.g, row, take(sampled.lines, row))
        if not soundness.holds():
            return None

    cones, anchor_of = np.unique(crossings.cone, return_inverse=True)
    distances = np.where(crossings.cone == cones[:, None], norm(crossings.u), np.inf)
    anchors = crossings[distances.argmin(axis=1)]
    if _is_on_a_corner(anchors, crossings, cones).any():
        return None

    beta = sampled.beta[row]
    rescaling = sampled.pf[row] / soundness.pf.sum() if beta > 0 else 1.0  # the gradient of log pf is the steadier
    return CrossingModel(
        row=row,
        margin=beta - run.beta[row],
        stretch=rescaling * crossings.area.sum() / normal_density(beta),
        hazard=tail_rate(beta),
        weights=crossings.area / crossings.area.sum(),
        drift=crossings.drift,
        anchors=anchors,
        anchor_of=anchor_of,
    )


def _is_on_a_corner(anchors: _Crossings, crossings: _Crossings, cones: np.ndarray) -> np.ndarray:
    """For each anchor, whether it faces another way than its cone does on average, as in a parallel system.

    Its departure would then be that of the kink, and not that of the other crossings.
    """
    mean_normals = ((crossings.cone == cones[:, None]) * crossings.area) @ unit(crossings.gradient)
    return dot(unit(anchors.gradient), unit(mean_normals)) < _LEAST_COSINE


def _boundary(run: Run, d: np.ndarray, g: LimitStates, row: int, plan: LinePlan) -> tuple[_Crossings, Soundness]:
    """The crossings of the row's first lines."""
    sobol = plan.sobol(g)
    soundness = Soundness.none(g.dimension)
    parts = []
    for cone, batches in enumerate(np.minimum(batches_for_gradient(plan, _FEWEST_LINES), _MOST_BATCHES)):
        for batch in range(batches):
            lines = one_batch(g, np.int64(row), plan.cones, sobol, cone, batch)
            crossings, weighted_gradients = _of_batch(run, d, row, lines, batches * batch_size())
            parts.append(crossings)
            soundness = soundness.plus(Soundness.of(lines, weighted_gradients), 1 / batches)
    return _Crossings.joined(parts), soundness


def _of_batch(run: Run, d: np.ndarray, row: int, lines: Lines, lines_in_cone: int) -> tuple[_Crossings, np.ndarray]:
    """The crossings of one batch, and the weighted gradients that `Soundness` asks for."""
    run.count(lines.crossings.evaluations, 0)
    u, weights = boundary_points(lines)
    exists = weights > 0
    g, gradient = run.with_gradient_in_u(d, np.full(exists.sum(), row), u[exists])
    weighted_gradients = np.zeros_like(u)
    weighted_gradients[exists] = weights[exists, None] * gradient
    crossings = _Crossings(
        u=u[exists],
        cone=np.full(exists.sum(), lines.cone[0]),
        area=weights[exists] * norm(gradient) / lines_in_cone,
        value=g.value,
        gradient=gradient,
        drift=finite_or_zero(g.jacobian / norm(gradient)[:, None]),
    )
    return crossings[crossings.area > 0], weighted_gradients


def crossing_margins(run: Run, models: list[CrossingModel], d0: np.ndarray, d: np.ndarray) -> Linearized:
    """beta(d) - target by each model that was made at `d0`, and its gradient."""
    if not models:
        return Linearized.empty(len(d))
    counts = [len(model.anchors.u) for model in models]
    rows = np.repeat([model.row for model in models], counts)
    departures = _departures(run, rows, _Crossings.joined([model.anchors for model in models]), d0, d)

    margins = []
    for model, first in zip(models, np.cumsum(counts) - counts, strict=True):
        own = departures[first + model.anchor_of]
        dz = Linearized(model.drift @ (d - d0) + own.value, model.drift + own.jacobian)
        margins.append(soft_minimum(model.margin, dz, model.hazard, weights=model.weights, stretch=model.stretch))
    return Linearized(np.concatenate([m.value for m in margins]), np.concatenate([m.jacobian for m in margins]))


def _departures(run: Run, rows: np.ndarray, anchors: _Crossings, d0: np.ndarray, d: np.ndarray) -> Linearized:
    """How far the boundary is from where a linear movement would put each anchor."""
    slope = norm(anchors.gradient)
    normal = unit(anchors.gradient)
    g, gradient_in_u = run.with_gradient_in_u(d, rows, anchors.u - (anchors.drift @ (d - d0))[:, None] * normal)
    with np.errstate(all="ignore"):
        along_path = g.jacobian - dot(gradient_in_u, normal)[:, None] * anchors.drift
        departure = Linearized(g.value - anchors.value, along_path).scaled(slope)
    return Linearized(finite_distance(departure.value), finite_or_zero(departure.jacobian))

"""Testing the surrogates on runs that they have not seen: on the boundary, and in directions not yet explored.

A surrogate can be sure of itself and still miss a whole branch of the limit state. Its own error band cannot show
that, so it must predict some fresh runs before its answer is accepted.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..model.limit_states import LimitStates
from ..numerics.special import ndtr, unit
from .emulation.bands import NAN_VALUE, Bands, Kernel, Propagation
from .emulation.tails import Tail
from .first_runs import outer_radius
from .kriging.correlation import squared_distances
from .study import Site, Study, all_rows_at

_ON_BOUNDARY = 3, 6  # the fewest and the most of those points
_ON_SPHERE = 4
_MOST_ON_AXES = 12  # with more axes than that, a point is far out along several at once
_CANDIDATES = 480  # directions
_BEYOND = 1.0  # in beta: a region that is so much further out has 2% of the pf at beta 3
_RADII = 3.0, 7.0
_WIDENING = 1.5  # of the band: about three standard deviations
_NOISE = 2.0  # standard deviations, before that widening
_HARMLESS_SHARE = 0.25  # of the distance to the boundary: a smaller error could not have changed the sign
_HARMLESS_CHANGE = 1e-3  # of an objective or a constraint, relative
_SAME_DESIGN = 0.05  # relative


@dataclasses.dataclass(frozen=True)
class Subject:
    """What is to be tested."""

    g: LimitStates
    design: np.ndarray
    tails: dict[int, Tail]  # of the rows to judge
    betas: dict[int, float]  # of those whose boundary matters: how far out it lies
    furthest: float  # the greatest beta that matters
    negligible: float  # an error, in beta, that is too small to matter
    other_kernels: Sequence[Kernel] = ()  # of the objective and the deterministic constraints, where they have solvers

    @property
    def radius(self) -> float:
        return float(np.clip(self.furthest + _BEYOND, *_RADII))


def runs_to_reserve(study: Study) -> int:
    """For a test that is still to come. Of a small budget it takes a small part."""
    points = _ON_BOUNDARY[0] + _ON_SPHERE + min(2 * study.inputs, _MOST_ON_AXES)
    return 0 if study.is_tested else min(points * study.runs_a_point, (study.runs + study.affordable) // 4)


def run_test(study: Study, subject: Subject) -> None:
    """The study counts as tested if no fresh run surprises the surrogates. Either way they learn from the runs."""
    g = subject.g
    u = _test_points(study, subject)
    study.emulation.find_needs(g, np.vstack([u, *(tail.u[:32] for tail in subject.tails.values())])[:512])
    predicted = {row: study.emulation.bands(g, row, u, noise=_NOISE) for row in subject.tails}

    kernels = subject.other_kernels[: max(study.affordable // study.runs_a_point - len(u), 0)]
    others = [Propagation(kernel, study.emulation.everything, None, True, _NOISE).bands() for kernel in kernels]

    runs = study.runs
    true, *true_others = study.true_values([all_rows_at(g, u), *kernels])
    study.sites += [Site(point, subject.design, "test") for point in u]
    surprises = [_is_surprised(study, subject, row, bands, true[:, row]) for row, bands in predicted.items()]
    if not any(surprises) and not any(map(_is_far_off, others, true_others)):
        study.tested_on = study.runs - runs
        study.tested_at = study.runs
    study.refit()


def _is_surprised(study: Study, subject: Subject, row: int, bands: Bands, true: np.ndarray) -> bool:
    """Whether a value is outside its band, by enough to matter, and on the side that could change a sign."""
    values = np.where(np.isnan(true), NAN_VALUE, true)
    is_too_low = (values < bands.mean - _WIDENING * (bands.mean - bands.low)) & (bands.high > 0)
    is_too_high = (values > bands.mean + _WIDENING * (bands.high - bands.mean)) & (bands.low <= 0)
    negligible = subject.negligible * subject.tails[row].slope(subject.betas.get(row, subject.furthest))
    matters = abs(values - bands.mean) > np.maximum(_HARMLESS_SHARE * abs(bands.mean), negligible)

    # Near a region where a solver fails, the bands hold a distance to it, and only their signs can be judged.
    by_sign = np.isnan(true) | (study.emulation.may_fail(row) & is_too_high)
    has_wrong_sign = np.where(values > 0, bands.high <= 0, bands.low > 0)
    return bool(np.where(by_sign, has_wrong_sign, matters & (is_too_low | is_too_high)).any())


def _is_far_off(bands: Bands, true: np.ndarray) -> bool:
    allowed = np.maximum(_WIDENING * (bands.high - bands.low) / 2, _HARMLESS_CHANGE * abs(bands.mean))
    return bool((abs(true - bands.mean) > allowed).any())


def _test_points(study: Study, subject: Subject) -> np.ndarray:
    most = study.affordable // study.runs_a_point
    on_boundary = _boundary_points(study, subject, min(int(np.clip(len(subject.betas), *_ON_BOUNDARY)), most // 2))
    on_axes = _axis_points(study, subject, min(_MOST_ON_AXES, (most - len(on_boundary)) * 3 // 4))
    taken = np.vstack([on_boundary, on_axes])
    count = min(study.whole_batches(len(taken) + _ON_SPHERE), most)
    return np.vstack([taken, _unexplored_points(study, subject, count - len(taken), taken, on_boundary[:1])])


def _boundary_points(study: Study, subject: Subject, count: int) -> np.ndarray:
    """Likely points of the rows' boundaries in turn, each far from the runs and from those before it."""
    points = np.zeros((0, subject.g.dimension))
    rows = study.rng.permutation(list(subject.betas)).tolist()
    for row in (rows * count)[:count]:
        tail = subject.tails[row]
        outer, inner = tail.quantiles(tail.bands.mean, ndtr(-subject.betas[row] + np.array([-0.1, 0.1])))
        weights = tail.weights * ((tail.bands.mean >= outer) & (tail.bands.mean <= inner))
        if weights.any():
            drawn = tail.u[study.rng.choice(len(weights), 8, p=weights / weights.sum())]
            taken = np.nan_to_num(np.vstack([*(site.u for site in study.sites), points, 0 * drawn[0]]))
            points = np.vstack([points, drawn[squared_distances(drawn, taken).min(axis=1).argmax()]])
    return points


def _axis_points(study: Study, subject: Subject, most: int) -> np.ndarray:
    """Points that take each variable of a solver far out, both ways: a failure mode often rests on one variable."""
    g, radius = subject.g, subject.radius
    axes = np.vstack([np.eye(g.dimension), -np.eye(g.dimension)])
    is_open = np.zeros(len(axes), bool)
    for x, _ in study.emulation.solver_inputs(g, np.vstack([radius * axes, np.zeros(g.dimension)])):
        is_open |= (x[:-1] != x[-1]).any(axis=1)
    for site in study.sites:
        if site.purpose == "test" and np.allclose(site.design, subject.design, rtol=_SAME_DESIGN):
            is_open &= axes @ site.u < radius - _BEYOND / 2

    wanted = study.rng.permutation(np.flatnonzero(is_open))
    count = min(len(wanted), most)
    at_once = min(math.ceil(len(wanted) / max(count, 1)), 4)
    points = np.zeros((count, g.dimension))
    for axis in axes[wanted]:
        taken = np.count_nonzero(points, axis=1) + at_once * (points @ axis != 0)  # not both ways at once
        if count and taken.min() < at_once:
            points[taken.argmin()] += radius * axis
    return points


def _unexplored_points(study: Study, subject: Subject, count: int, taken: np.ndarray, likely: np.ndarray) -> np.ndarray:
    """Points of a sphere that are furthest from every run, in the solvers' own inputs.

    The first lies opposite a `likely` failure, if no run is near there, since a symmetric structure fails both ways.
    """
    dimension = subject.g.dimension
    directions = unit(np.vstack([-likely, study.rng.standard_normal((_CANDIDATES - len(likely), dimension))]))
    candidates = np.vstack([outer_radius(dimension, subject.radius) * directions, taken])
    inputs = study.emulation.solver_inputs(subject.g, candidates)

    gaps = np.zeros(len(candidates))
    for x, runs in inputs:
        gaps += squared_distances(x, np.vstack([runs, x[_CANDIDATES:]])).min(axis=1)
    chosen = [0] if count and len(likely) and gaps[0] > 0.1 * gaps.max() else []
    while len(chosen) < count:
        if chosen:
            gaps = np.minimum(gaps, sum(((x - x[chosen[-1]]) ** 2).sum(axis=1) for x, _ in inputs))
        chosen.append(int(gaps.argmax()))
    return candidates[chosen]

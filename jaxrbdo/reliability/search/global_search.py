"""The default MPP search: choose starts by values of g, descend from all at once, and check the best for a saddle.

The saddle check evaluates g on the sphere through the best point, in opposite pairs of directions around it. At a
minimum g rises in all of them. If it falls in one, the point is a saddle, or a step in g has misled the gradient.
The search then descends again from there, and reports it if that does not help.

A row that may be convex descends from its most promising start first. The others follow unless that ends at a point
which `convexity` shows to be the only one.
"""

import dataclasses

import jax
import numpy as np

from ...model.cost import COMPILED
from ...model.limit_states import LimitStates, own_values_at
from ...numerics.backend import Array, backend, batched_like, host_or_jit, is_traced, pytree, repeat_while, select, take
from ...numerics.special import unit
from ...status import Code
from . import probes
from .convexity import is_only_mpp, may_be_convex
from .descent import Descent, Task, descend, not_started
from .formulations import Formulation, InverseMPPProblem, MPPProblem, Point, length
from .points import FoundMPPs
from .starts import Starts, starts_on_rays, starts_on_sphere

STARTS = COMPILED.starts
MOST_STEPS = 400
_MOST_ROUNDS = 3
_TIE = 1e-7  # of the tolerance on an objective
_SAME_POINT = 4e-4  # a squared distance, relative to 1 + |u|^2


@pytree
class Search:
    """What a forward search found of each row."""

    points: FoundMPPs
    nearest_nan: Array  # the least |u| at which g was NaN
    tangent_beta: Array  # the least beta of the tangent planes at which the descents ended


@pytree
class _Rounds:
    """The state between rounds of descent and saddle check. Arrays are (rows, starts, ...) or (rows,)."""

    descents: Descent
    starts: Array  # of the next round
    active: Array  # which of those are to be used
    upper_bound: Array  # on the least objective, from every evaluation so far
    nearest_nan: Array
    saddle_checks: Array
    steps: Array


def usual_starts(g: LimitStates) -> int:
    return g.cost.sizes.starts


def search_within(g: LimitStates, wanted: Array, radius: Array, starts: int, steps: int) -> Search:
    """The MPPs within a sphere, or anywhere if `radius` is None. A row with none has an infinite beta."""
    xp = backend(g)
    problem = MPPProblem(g.cost.noise, None if radius is None else radius * np.ones(g.rows.size))
    first = starts_on_rays(g, starts, radius)
    rounds = _descend_and_check(g, problem, first, wanted, steps)
    descents = rounds.descents
    distance = xp.where(descents.converged, problem.objective(descents.point), length(descents.point.u))
    points = _distinct_points(g, problem, rounds, first, distance)
    has_mpp = points.found.any(axis=1)

    is_unfinished = (descents.code == Code.STEP_LIMIT) & (distance < probes.RADII[-1])
    never_crosses_zero = (rounds.upper_bound == np.inf) & ~has_mpp & ~is_unfinished.all(axis=1)
    one_sided = xp.where(first.sign > 0, Code.NO_FAILURE_POINT, Code.NO_SAFE_POINT)
    code = xp.where(never_crosses_zero, one_sided, points.code)
    beta = select(never_crosses_zero, first.sign[:, None] * np.inf, points.value)

    code = _with_nan(g, code, rounds.nearest_nan < abs(points.at_best(beta)))
    # Where g turns NaN before it ever fails, an infinite beta would be wrong, so a warning is not enough.
    code = xp.where((rounds.nearest_nan < np.inf) & ~has_mpp, Code.NAN_FOUND, code)

    nearest_failure = xp.minimum(rounds.upper_bound, xp.where(points.found, abs(beta), np.inf).min(axis=1))
    points = dataclasses.replace(points, value=beta, code=code, nearest_failure=nearest_failure)
    tangent_betas = xp.nan_to_num(descents.point.tangent_beta, nan=np.inf, posinf=np.inf)
    return Search(points, rounds.nearest_nan, tangent_betas.min(axis=1))


@host_or_jit
def search_inverse_mpps(
    g: LimitStates, beta: Array, wanted: Array, *, starts: int | None = None, steps: int = MOST_STEPS
) -> FoundMPPs:
    """The inverse MPPs on the spheres `beta`, for the rows that the mask `wanted` picks."""
    beta = beta * (abs(beta) > 1e-100)  # its square would underflow
    problem = InverseMPPProblem(abs(beta), g.cost.noise)
    first = starts_on_sphere(g, beta, wanted, starts or usual_starts(g))
    rounds = _descend_and_check(g, problem, first, wanted, steps)
    points = _distinct_points(g, problem, rounds, first, rounds.descents.point.value)
    return dataclasses.replace(points, code=_with_nan(g, points.code, rounds.nearest_nan < np.inf))


@host_or_jit
def follow_mpps(g: LimitStates, rows: Array, sign: Array, u: Array, *, steps: int = MOST_STEPS) -> Descent:
    """A local search for the MPP of row `rows[k]` from `u[k]`, as after a small change of design.

    `sign` is that of each beta.
    """
    return descend(g, Task(MPPProblem(), rows, sign), u, rows >= 0, steps)


@host_or_jit
def follow_inverse_mpps(g: LimitStates, rows: Array, beta: Array, u: Array) -> Descent:
    """A local search for the inverse MPP of row `rows[k]` on the sphere `beta[k]`, from `u[k]`."""
    task = Task(InverseMPPProblem(abs(beta)), rows, backend(u).where(beta < 0, -1.0, 1.0))
    return descend(g, task, abs(beta)[:, None] * unit(u), rows >= 0, MOST_STEPS)


def _descend_and_check(g: LimitStates, problem: Formulation, first: Starts, wanted: Array, steps: int) -> _Rounds:
    """Descend from every start, and again from wherever the saddle check finds a lower point."""
    xp = backend(g, problem, first)
    rows, starts, dimension = first.u.shape
    task = take(Task(problem, np.arange(rows), first.sign), np.repeat(np.arange(rows), starts))
    tries_one_start = may_be_convex(g)

    def one_round(rounds: _Rounds) -> _Rounds:
        new = descend(g, task, rounds.starts.reshape(-1, dimension), rounds.active.ravel(), steps)
        new = jax.tree.map(lambda leaf: leaf.reshape(rows, starts, *leaf.shape[1:]), new)
        descents = select(rounds.active, new, rounds.descents)
        objectives = _objectives(problem, descents)
        best_start = _ranks(g, problem, descents).argmin(axis=1)
        least = objectives.min(axis=1)
        best = take(descents.point, _of_each_row(best_start))

        is_due = xp.zeros((rows, starts), bool)  # the starts that were left out and are needed after all
        if tries_one_start.any():
            is_settled = (least < np.inf) & is_only_mpp(g, best)
            is_due = (wanted & ~is_settled)[:, None] & (descents.steps == 0)

        is_checked = rounds.active.any(axis=1) & (least < np.inf) & ~is_due.any(axis=1)
        neighbour, upper_bound = _saddle_check(g, problem, best, first.sign, is_checked)
        is_saddle = upper_bound < least - problem.objective_tolerance(best)
        goes_on = is_saddle & (rounds.saddle_checks + 1 < _MOST_ROUNDS)
        return _Rounds(
            descents=descents,
            starts=select(goes_on, neighbour[:, None], first.u),
            active=is_due | (goes_on[:, None] & (np.arange(starts) == best_start[:, None])),
            upper_bound=xp.minimum(rounds.upper_bound, xp.minimum(upper_bound, new.upper_bound.min(axis=1))),
            nearest_nan=xp.minimum(rounds.nearest_nan, new.nearest_nan.min(axis=1)),
            saddle_checks=rounds.saddle_checks + is_checked,
            steps=rounds.steps + new.steps.sum(axis=1),
        )

    is_most_promising = np.arange(starts) == first.most_promising[:, None]
    before = _Rounds(
        descents=not_started(first.u),
        starts=first.u,
        active=wanted[:, None] & (is_most_promising | ~tries_one_start[:, None]),
        upper_bound=first.upper_bound,
        nearest_nan=first.nearest_nan,
        saddle_checks=xp.zeros(rows, int),
        steps=xp.zeros(rows, int),
    )
    return repeat_while(
        lambda rounds: rounds.active.any(),
        one_round,
        batched_like(first.u, before),
        traced=is_traced(g, problem, first),
    )


def _saddle_check(g: LimitStates, problem: Formulation, best: Point, sign: Array, wanted: Array) -> tuple[Array, Array]:
    """For each wanted row, the lowest of some neighbours of its best point, and the upper bound that it gives."""
    xp = backend(g, best, wanted)
    rows, dimension = best.u.shape
    neighbours = unit(unit(best.u) + probes.tilts(dimension)[:, None]) * problem.saddle_check_radius(best)[:, None]
    values = sign * own_values_at(g, neighbours, wanted)
    lowest = xp.nan_to_num(values, nan=np.inf).argmin(axis=0), np.arange(rows)
    return neighbours[lowest], xp.where(wanted, problem.upper_bound(neighbours[lowest], values[lowest]), np.inf)


def _distinct_points(g: LimitStates, problem: Formulation, rounds: _Rounds, first: Starts, value: Array) -> FoundMPPs:
    """The ends of the descents, with each row's best point and status. `value` is the one to report, for h."""
    xp = backend(rounds.steps)
    descents = rounds.descents
    point = descents.point
    objectives = _objectives(problem, descents)
    ranks = _ranks(g, problem, descents)
    best_start = ranks.argmin(axis=1)
    best = _of_each_row(best_start)
    found = descents.converged & ~_is_duplicate(point.u, ranks, problem.noise)

    is_refuted = rounds.upper_bound < objectives[best] - problem.objective_tolerance(take(point, best))
    code_if_found = xp.where(is_refuted, Code.NEARER_POINT, descents.code[best])
    code_if_none = xp.where((descents.code == Code.STEP_LIMIT).any(axis=1), Code.STEP_LIMIT, Code.STALLED)
    steps = rounds.steps.sum()
    in_saddle_checks = rounds.saddle_checks.sum() * len(probes.tilts(point.u.shape[-1]))
    return FoundMPPs(
        u=point.u,
        gradient=(first.sign[:, None] * point.slope)[..., None] * point.normal,
        value=first.sign[:, None] * value,
        found=found,
        best=best_start,
        code=xp.where(found.any(axis=1), code_if_found, code_if_none),
        evaluations=first.evaluations + steps + in_saddle_checks,
        gradient_evaluations=steps,
    )


def _is_duplicate(u: Array, ranks: Array, noise: float) -> Array:
    """Whether another start of the same row ended at the same place and ranks higher."""
    own = ranks[:, :, None]
    other = ranks[:, None]
    starts = np.arange(ranks.shape[1])
    ranks_higher = (other < own) | ((other == own) & (starts < starts[:, None]))
    squares = length(u) ** 2
    squared_distance = squares[:, :, None] + squares[:, None] - 2 * u @ u.mT
    same_point = _SAME_POINT + min(200 * noise, 0.1)  # a solver's noise stops each search short of the point
    return (ranks_higher & (squared_distance < same_point * (1 + squares[:, None]))).any(axis=2)


def _objectives(problem: Formulation, descents: Descent) -> Array:
    """Infinite where the descent did not converge."""
    return backend(descents.code).where(descents.converged, problem.objective(descents.point), np.inf)


def _ranks(g: LimitStates, problem: Formulation, descents: Descent) -> Array:
    """The objectives on a grid, so that of two points that differ only by rounding the earlier start wins.

    The samplers' draws go by the order of the points, which must not depend on whether the search was compiled.
    """
    xp = backend(descents.code)
    objectives = _objectives(problem, descents)
    if g.cost.is_external:  # its cached runs rest on the exact order
        return objectives
    lowest = _of_each_row(objectives.argmin(axis=1))
    spacing = _TIE * problem.objective_tolerance(take(descents.point, lowest))
    ranks = xp.floor((objectives - objectives[lowest][:, None]) / spacing[:, None])
    return xp.where((spacing > 0)[:, None] & descents.converged.any(axis=1, keepdims=True), ranks, objectives)


def _of_each_row(start: Array) -> tuple[Array, Array]:
    """The index that picks one start in each row."""
    return np.arange(len(start)), start


def _with_nan(g: LimitStates, code: Array, met_nan: Array) -> Array:
    """The code, raised to an error or a warning, as `on_nan` asks, in the rows that met a NaN."""
    xp = backend(code)
    nan_code = Code.NAN_FOUND if g.raise_on_nan else Code.NAN_NEARER
    return xp.where(met_nan, xp.maximum(code, nan_code), code)

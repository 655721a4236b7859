"""The default search. Scout by values alone, descend from several starts at once, then survey the best.

The survey is the second-order check: it evaluates g on the sphere through the best point, in opposite pairs
of directions around it. At a minimum g rises in all of them. If one falls, the point is a saddle, or a
step in g has misled the gradient; the search descends again from there, and fails if that does not help.
"""

import dataclasses

import jax
import numpy as np

from ...model.cost import COMPILED
from ...model.limit_states import LimitStates, own_values_at
from ...numerics.backend import Array, backend, host_or_jit, pytree, repeat_while, select, take
from ...numerics.special import unit
from ...status import Code
from . import probes
from .descent import Descent, Task, descend, not_started
from .formulations import Goal, Lowest, Nearest, length
from .points import FoundMPPs
from .starts import Scouted, scout_rays, scout_sphere

STARTS = COMPILED.starts
MOST_STEPS = 400
_ROUNDS = 3


@pytree
class _Rounds:
    """Arrays are (rows, starts, ...) or (rows,)."""

    descents: Descent
    starts: Array  # of the next round
    active: Array
    witness: Array
    nearest_nan: Array
    surveys: Array
    steps: Array


def usual_starts(g: LimitStates) -> int:
    return g.cost.sizes.starts


def _scores(goal: Goal, descents: Descent) -> Array:
    return backend(descents.code).where(descents.converged, goal.score(descents.point), np.inf)


def _of_each_row(index: Array) -> tuple[Array, Array]:
    return np.arange(len(index)), index


def _search(g: LimitStates, goal: Goal, scouted: Scouted, wanted: Array, steps: int) -> _Rounds:
    xp, (rows, starts, dimension) = backend(g, goal, scouted), scouted.starts.shape
    task = take(Task(goal, np.arange(rows), scouted.sign), np.repeat(np.arange(rows), starts))

    def one_round(rounds: _Rounds) -> _Rounds:
        new = descend(g, task, rounds.starts.reshape(-1, dimension), rounds.active.ravel(), steps)
        new = jax.tree.map(lambda leaf: leaf.reshape(rows, starts, *leaf.shape[1:]), new)
        descents = select(rounds.active, new, rounds.descents)
        scores = _scores(goal, descents)
        slot, score = scores.argmin(axis=1), scores.min(axis=1)
        best = take(descents.point, _of_each_row(slot))

        surveyed = rounds.active.any(axis=1) & (score < np.inf)
        around = unit(unit(best.u) + probes.tilts(dimension)[:, None]) * goal.survey_radius(best)[:, None]
        values = scouted.sign * own_values_at(g, around, surveyed)
        lowest = (xp.nan_to_num(values, nan=np.inf).argmin(axis=0), np.arange(rows))
        witness = xp.where(surveyed, goal.witness(around[lowest], values[lowest]), np.inf)
        again = (witness < score - goal.slack(best)) & (rounds.surveys + 1 < _ROUNDS)
        return _Rounds(
            descents,
            xp.broadcast_to(around[lowest][:, None], rounds.starts.shape),
            again[:, None] & (np.arange(starts) == slot[:, None]),
            xp.minimum(rounds.witness, xp.minimum(witness, new.witness.min(axis=1))),
            xp.minimum(rounds.nearest_nan, new.nearest_nan.min(axis=1)),
            rounds.surveys + surveyed,
            rounds.steps + new.steps.sum(axis=1),
        )

    zero, u, active = xp.zeros(rows, int), scouted.starts, xp.broadcast_to(wanted[:, None], (rows, starts))
    rounds = _Rounds(not_started(u), u, active, scouted.witness, scouted.nearest_nan, zero, zero)
    return repeat_while(lambda r: r.active.any(), one_round, rounds, traced=xp is not np)


def _points(goal: Goal, rounds: _Rounds, sign: Array, value: Array, scouts: Array) -> FoundMPPs:
    descents, point, xp = rounds.descents, rounds.descents.point, backend(rounds.steps)
    scores = _scores(goal, descents)
    best = _of_each_row(scores.argmin(axis=1))
    own, other, slots = scores[:, :, None], scores[:, None], np.arange(scores.shape[1])
    is_better = (other < own) | (other == own) & (slots < slots[:, None])
    squares = length(point.u) ** 2
    apart = squares[:, :, None] + squares[:, None] - 2 * point.u @ point.u.mT
    found = descents.converged & ~(is_better & (apart < 4e-4 * (1 + squares[:, None]))).any(axis=2)

    refuted = rounds.witness < scores[best] - goal.slack(take(point, best))
    ran_out = (descents.code == Code.STEP_LIMIT).any(axis=1)
    code = xp.where(refuted, Code.NEARER_POINT, descents.code[best])
    code = xp.where(found.any(axis=1), code, xp.where(ran_out, Code.STEP_LIMIT, Code.STALLED))
    gradient = (sign[:, None] * point.slope)[..., None] * point.normal
    steps, surveys = rounds.steps.sum(), rounds.surveys.sum() * len(probes.tilts(point.u.shape[-1]))
    return FoundMPPs(point.u, gradient, sign[:, None] * value, found, best[1], code, scouts + steps + surveys, steps)


def _with_nan(g: LimitStates, code: Array, met_nan: Array) -> Array:
    xp, doubt = backend(code), Code.NAN_FOUND if g.raise_on_nan else Code.NAN_NEARER
    return xp.where(met_nan, xp.maximum(code, doubt), code)


@pytree
class Search:
    """What a forward search found of each row."""

    points: FoundMPPs
    nearest_nan: Array  # the distance to it
    tangent_beta: Array  # the least beta of the tangent planes at which the descents ended


def search_within(g: LimitStates, wanted: Array, radius: Array, starts: int, steps: int) -> Search:
    """FORM's design points within a sphere, or anywhere if `radius` is None. A row with none has an infinite beta."""
    xp = backend(g)
    goal = Nearest(g.cost.noise, None if radius is None else radius * np.ones(g.rows.size))
    scouted, scouts = scout_rays(g, starts, radius)
    rounds = _search(g, goal, scouted, wanted, steps)
    descents = rounds.descents
    distance = xp.where(descents.converged, goal.score(descents.point), length(descents.point.u))
    points = _points(goal, rounds, scouted.sign, distance, scouts)

    unfinished = (descents.code == Code.STEP_LIMIT) & (distance < probes.RADII[-1])
    is_empty = (rounds.witness == np.inf) & ~points.found.any(axis=1) & ~unfinished.all(axis=1)
    code = xp.where(is_empty, xp.where(scouted.sign > 0, Code.NO_FAILURE_POINT, Code.NO_SAFE_POINT), points.code)
    value = select(is_empty, scouted.sign[:, None] * np.inf, points.value)
    code = _with_nan(g, code, rounds.nearest_nan < abs(points.at_best(value)))
    # Where g turns NaN before it ever fails, an infinite beta would be a lie and not a mere doubt.
    code = xp.where((rounds.nearest_nan < np.inf) & ~points.found.any(axis=1), Code.NAN_FOUND, code)
    nearest_failure = xp.minimum(rounds.witness, xp.where(points.found, abs(value), np.inf).min(axis=1))
    points = dataclasses.replace(points, value=value, code=code, nearest_failure=nearest_failure)
    tangent_betas = xp.nan_to_num(descents.point.tangent_beta, nan=np.inf, posinf=np.inf)
    return Search(points, rounds.nearest_nan, tangent_betas.min(axis=1))


@host_or_jit
def search_inverse_mpps(
    g: LimitStates, beta: Array, wanted: Array, *, starts: int | None = None, steps: int = MOST_STEPS
) -> FoundMPPs:
    """Inverse FORM's points, for the rows that the mask `wanted` picks."""
    beta = beta * (abs(beta) > 1e-100)  # its square would underflow
    goal = Lowest(abs(beta), g.cost.noise)
    scouted, scouts = scout_sphere(g, beta, wanted, starts or usual_starts(g))
    rounds = _search(g, goal, scouted, wanted, steps)
    points = _points(goal, rounds, scouted.sign, rounds.descents.point.value, scouts)
    return dataclasses.replace(points, code=_with_nan(g, points.code, rounds.nearest_nan < np.inf))


@host_or_jit
def follow_inverse_mpps(g: LimitStates, rows: Array, beta: Array, u: Array) -> Descent:
    """Only the descents: row `rows[k]` on the sphere `beta[k]` from `u[k]`, as after a small change of design."""
    task = Task(Lowest(abs(beta)), rows, backend(u).where(beta < 0, -1.0, 1.0))
    return descend(g, task, abs(beta)[:, None] * unit(u), rows >= 0, MOST_STEPS)


@host_or_jit
def follow_mpps(g: LimitStates, rows: Array, sign: Array, u: Array, *, steps: int = MOST_STEPS) -> Descent:
    """The same for FORM. `sign` is that of each beta."""
    return descend(g, Task(Nearest(), rows, sign), u, rows >= 0, steps)

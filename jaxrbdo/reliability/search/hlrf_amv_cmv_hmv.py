"""The searches of the literature, as printed: HL-RF, and AMV, CMV and HMV (Youn et al. 2004, eq. 7-12).

They have no safeguard. They can cycle, which is reported, and they can stop on a saddle, which is not seen.
"""

import dataclasses

import numpy as np

from ...model.limit_states import LimitStates, gradients_at
from ...numerics.backend import Array, backend, host_or_jit, pytree, select
from ...numerics.batched_loop import RUNNING, batched_while, first_outcome
from ...numerics.special import dot, norm, unit
from ...status import Code
from .formulations import length
from .global_search import MOST_STEPS
from .points import FoundMPPs

FORWARD, INVERSE = ("hlrf",), ("amv", "cmv", "hmv")
TOLERANCE = 1e-5  # on the optimality conditions, in standard deviations
_LONGEST_CYCLE = 24


@pytree
class Trail:
    """Every iterate: the second axis is the step. NaN past the last."""

    u: Array
    value: Array
    beta: Array
    convexity: Array  # zeta of eq. 12


@pytree
class Iterated:
    """The last iterate of each search."""

    u: Array
    value: Array  # of g
    gradient: Array
    beta: Array  # HL-RF's signed estimate; for the others, the one asked for
    code: Array
    steps: Array  # each is one evaluation of g with its gradient
    trail: Trail | None

    def as_points(self, value: Array) -> FoundMPPs:
        found, evaluations = self.code == Code.CONVERGED, self.steps.sum()
        fields = (field[:, None] for field in (self.u, self.gradient, value, found))
        return FoundMPPs(*fields, 0 * self.steps, self.code, evaluations, evaluations)  # type: ignore[call-arg]


@pytree
class _Memory:
    row: Array
    u: Array  # to be evaluated next
    normals: Array  # n(k-1) and n(k-2)
    visited: Array  # the latest iterates
    returns: Array  # how many steps in a row have come back to one of them
    origin_sign: Array  # of g; 0 if the search started elsewhere


def _pushed(newest: Array, older: Array) -> Array:
    return backend(newest, older).concatenate([newest[:, None], older[:, :-1]], axis=1)


def _written(trail: Array, step: Array, entry: Array) -> Array:
    index = np.arange(len(trail)), step
    if backend(trail) is not np:
        return trail.at[index].set(entry)
    trail[index] = entry  # the driver's own copy
    return trail


def _advance(
    g: LimitStates, search: str, most_steps: int, tolerance: float, last: Iterated, memory: _Memory
) -> tuple[Iterated, _Memory]:
    u, k, xp, tolerance = memory.u, last.steps, backend(memory.u), tolerance + 2 * g.cost.noise**0.5
    value, gradient = gradients_at(g, memory.row, u)
    slope, n = norm(gradient), -unit(gradient)  # eq. 9
    n1, n2 = memory.normals[:, 0], memory.normals[:, 1]
    beta = dot(u, n) + value / slope if search == "hlrf" else last.beta
    convexity = xp.where(k >= 2, dot(n - n1, n1 - n2), np.nan)  # eq. 12

    steepest = following = beta[:, None] * n  # HL-RF, and AMV's eq. 8
    if search in ("cmv", "hmv"):
        is_conjugate = k >= 2 if search == "cmv" else convexity <= 0
        following = select(is_conjugate, beta[:, None] * unit(n + n1 + n2), steepest)  # eq. 10

    # Judged by the optimality conditions: the conjugate step can be short far from the answer.
    residual = length(steepest - u)
    has_returned = length(memory.visited - following[:, None]).min(axis=1) < 1e-6 * residual
    returns = xp.where(has_returned, memory.returns + 1, 0)
    origin_sign = xp.where((k == 0) & (length(u) == 0), xp.sign(value), memory.origin_sign)
    is_far_side = (origin_sign * beta < -tolerance) & (search == "hlrf")  # so g = 0 was crossed on the way
    code = first_outcome(
        (xp.isnan(value), Code.NAN_FOUND),
        (~xp.isfinite(residual + value + slope) | (slope == 0) & (beta != 0), Code.STALLED),
        ((residual < tolerance) & is_far_side, Code.NEARER_POINT),
        (residual < tolerance, Code.CONVERGED),
        (returns >= 3, Code.CYCLING),  # three iterates are the whole state of any of these searches
        (k + 1 >= most_steps, Code.STEP_LIMIT),
    )
    trail = last.trail
    if trail is not None:
        entries = {"u": u, "value": value, "beta": beta, "convexity": convexity}
        trail = Trail(**{name: _written(getattr(trail, name), k, entry) for name, entry in entries.items()})
    return (
        Iterated(u, value, gradient, beta, code, k + 1, trail),
        _Memory(memory.row, following, _pushed(n, memory.normals), _pushed(u, memory.visited), returns, origin_sign),
    )


@host_or_jit
def follow_published(
    g: LimitStates,
    rows: Array,
    beta: Array,
    u: Array,
    *,
    search: str,
    steps: int = MOST_STEPS,
    tolerance: float = TOLERANCE,
    record: bool = False,
) -> Iterated:
    """Search row `rows[k]` from `u[k]`: zero as in the papers, or an earlier answer.

    The inverse searches stay on the sphere `beta[k]`; HL-RF takes None. `record` keeps the trail.
    """
    xp, (count, dimension) = backend(g, rows, beta, u), u.shape
    zero, rows = xp.zeros(count), xp.asarray(rows)
    start = xp.asarray(u, float) if search == "hlrf" else abs(beta)[:, None] * unit(xp.asarray(u, float))

    def memory_of(index: Array) -> _Memory:
        normals, visited = (xp.full((len(index), kept, dimension), np.inf) for kept in (2, _LONGEST_CYCLE))
        return _Memory(rows[index], start[index], normals, visited, xp.zeros(len(index), int), zero[index])

    no_steps = xp.zeros(count, int)
    first = Iterated(
        start, zero, 0 * start, zero if search == "hlrf" else zero + beta, no_steps + RUNNING, no_steps, None
    )
    if record:
        blank = xp.full((count, steps), np.nan, float)
        first = dataclasses.replace(first, trail=Trail(blank[..., None] + xp.zeros(dimension), blank, blank, blank))
    at_once = max(1, 2**21 // (dimension * _LONGEST_CYCLE))
    return batched_while(lambda *state: _advance(g, search, steps, tolerance, *state), first, memory_of, at_once)

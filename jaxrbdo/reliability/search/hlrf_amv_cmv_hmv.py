"""The MPP searches of the literature, as printed: HL-RF, AMV, CMV and HMV.

Each is one step function, from the iterate u(k) to u(k+1), and `follow_published` repeats it. HL-RF finds the MPP of
FORM and RIA. The other three find the inverse MPP of PMA, the least g on the sphere |u| = beta_t.

Equation numbers are those of Youn et al. (2004), "Reliability-based design optimization for crashworthiness of
vehicle side impact", section 2.3. HL-RF and the stopping test are not from that paper.

The searches have no safeguard. They can cycle, which is reported, and they can stop on a saddle, which is not seen.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from ...model.limit_states import LimitStates, gradients_at
from ...numerics.backend import Array, backend, host_or_jit, is_traced, pytree, select
from ...numerics.batched_loop import RUNNING, batched_while, first_outcome
from ...numerics.special import dot, norm, unit
from ...status import Code
from .descent import MOST_NUMBERS
from .formulations import length
from .global_search import MOST_STEPS
from .points import FoundMPPs

TOLERANCE = 1e-5  # on the optimality conditions, in standard deviations
_LONGEST_CYCLE = 24  # in steps
_RETURNS_IN_A_CYCLE = 3  # three iterates are the whole state of any of these searches


@dataclasses.dataclass(frozen=True)
class Iterate:
    """What is known at step k. The first axis of each array runs over the searches of a batch."""

    k: Array
    u: Array
    g: Array
    gradient_norm: Array
    n: Array  # the direction of steepest descent, -grad g / |grad g| (eq. 9 and 11)
    n_previous: Array  # n(k-1)
    n_before_previous: Array  # n(k-2)
    beta_t: Array  # the target index, which HL-RF does not use


def hlrf_step(at: Iterate) -> Array:
    """Hasofer-Lind and Rackwitz-Fiessler (1978): the point of the linearized g = 0 that is nearest the origin.

    u(k+1) = (u(k) . n(k) + g(k) / |grad g(k)|) n(k)
    """
    return hlrf_beta(at)[:, None] * at.n


def hlrf_beta(at: Iterate) -> Array:
    """The signed distance from the origin to the linearized g = 0."""
    return dot(at.u, at.n) + at.g / at.gradient_norm


def amv_step(at: Iterate) -> Array:
    """Advanced mean value, eq. 8. From u(0) = 0, its first step is the mean value method of eq. 7.

    u(k+1) = beta_t n(k)
    """
    return at.beta_t[:, None] * at.n


def cmv_step(at: Iterate) -> Array:
    """Conjugate mean value, eq. 10: two steps of AMV, and then along the sum of the last three directions.

    u(k+1) = beta_t (n(k) + n(k-1) + n(k-2)) / |n(k) + n(k-1) + n(k-2)|    for k >= 2
    """
    conjugate = at.beta_t[:, None] * unit(at.n + at.n_previous + at.n_before_previous)
    return select(at.k >= 2, conjugate, amv_step(at))


def hmv_step(at: Iterate) -> Array:
    """Hybrid mean value: CMV where eq. 12 finds g concave, and AMV where it is convex or not yet known."""
    is_concave = convexity(at) <= 0
    return select(is_concave, cmv_step(at), amv_step(at))


def convexity(at: Iterate) -> Array:
    """The criterion zeta of eq. 12, which is positive where g is convex. NaN until there are three directions.

    zeta(k) = (n(k) - n(k-1)) . (n(k-1) - n(k-2)), which the paper numbers k + 1.
    """
    zeta = dot(at.n - at.n_previous, at.n_previous - at.n_before_previous)
    return backend(zeta, at.k).where(at.k >= 2, zeta, np.nan)


@dataclasses.dataclass(frozen=True)
class _Algorithm:
    step: Callable[[Iterate], Array]
    is_inverse: bool


_ALGORITHMS = {
    "hlrf": _Algorithm(hlrf_step, is_inverse=False),
    "amv": _Algorithm(amv_step, is_inverse=True),
    "cmv": _Algorithm(cmv_step, is_inverse=True),
    "hmv": _Algorithm(hmv_step, is_inverse=True),
}
FORWARD = tuple(name for name, algorithm in _ALGORITHMS.items() if not algorithm.is_inverse)
INVERSE = tuple(name for name, algorithm in _ALGORITHMS.items() if algorithm.is_inverse)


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
        """In the form of a global search's result, with one start for each row."""
        return FoundMPPs(
            u=self.u[:, None],
            gradient=self.gradient[:, None],
            value=value[:, None],
            found=(self.code == Code.CONVERGED)[:, None],
            best=0 * self.steps,
            code=self.code,
            evaluations=self.steps.sum(),
            gradient_evaluations=self.steps.sum(),
        )


@pytree
class _Memory:
    """What only the next step needs."""

    row: Array
    u: Array  # to be evaluated next
    directions: Array  # n(k-1) and n(k-2)
    visited: Array  # the latest iterates
    returns: Array  # how many steps in a row have come back to one of them
    origin_sign: Array  # of g; 0 if the search started elsewhere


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
    """Repeat the step of `search` on row `rows[i]`, from `u[i]`: zero as in the papers, or an earlier answer.

    The inverse searches stay on the sphere `beta[i]`; HL-RF takes None. `record` keeps every iterate.
    """
    algorithm = _ALGORITHMS[search]
    xp = backend(g, rows, beta, u)
    count, dimension = u.shape
    rows = xp.asarray(rows)
    zeros = xp.zeros(count)
    start = xp.asarray(u, float)
    if algorithm.is_inverse:
        start = abs(beta)[:, None] * unit(start)

    def memory_of(index: Array) -> _Memory:
        return _Memory(
            row=rows[index],
            u=start[index],
            directions=xp.full((len(index), 2, dimension), np.inf),
            visited=xp.full((len(index), _LONGEST_CYCLE, dimension), np.inf),
            returns=xp.zeros(len(index), int),
            origin_sign=zeros[index],
        )

    blank = xp.full((count, steps), np.nan, float) if record else None
    first = Iterated(
        u=start,
        value=zeros,
        gradient=0 * start,
        beta=zeros + beta if algorithm.is_inverse else zeros,
        code=xp.zeros(count, int) + RUNNING,
        steps=xp.zeros(count, int),
        trail=None if blank is None else Trail(blank[..., None] + xp.zeros(dimension), blank, blank, blank),
    )
    advance = functools.partial(_advance, g, algorithm, steps, tolerance + 2 * g.cost.noise**0.5)
    return batched_while(advance, first, memory_of, at_once=max(1, MOST_NUMBERS // (dimension * _LONGEST_CYCLE)))


def _advance(
    g: LimitStates, algorithm: _Algorithm, most_steps: int, tolerance: float, last: Iterated, memory: _Memory
) -> tuple[Iterated, _Memory]:
    """Evaluate g at u(k), take the step to u(k+1), and decide whether to stop."""
    xp = backend(memory.u)
    value, gradient = gradients_at(g, memory.row, memory.u)
    at = Iterate(
        k=last.steps,
        u=memory.u,
        g=value,
        gradient_norm=norm(gradient),
        n=-unit(gradient),
        n_previous=memory.directions[:, 0],
        n_before_previous=memory.directions[:, 1],
        beta_t=last.beta,
    )
    next_u = algorithm.step(at)

    # An MPP has u = beta n. The length of the step is no test: a conjugate one can be short far from the answer.
    beta = at.beta_t if algorithm.is_inverse else hlrf_beta(at)
    residual = length(beta[:, None] * at.n - at.u)
    has_converged = residual < tolerance

    has_returned = length(memory.visited - next_u[:, None]).min(axis=1) < 1e-6 * residual
    returns = xp.where(has_returned, memory.returns + 1, 0)
    # If beta and g(0) differ in sign, HL-RF has crossed g = 0 on its way, so there is a nearer point.
    origin_sign = xp.where((at.k == 0) & (length(at.u) == 0), xp.sign(value), memory.origin_sign)
    is_far_side = False if algorithm.is_inverse else origin_sign * beta < -tolerance
    has_no_direction = (at.gradient_norm == 0) & (beta != 0)
    code = first_outcome(
        (xp.isnan(value), Code.NAN_FOUND),
        (~xp.isfinite(residual + value + at.gradient_norm) | has_no_direction, Code.STALLED),
        (has_converged & is_far_side, Code.NEARER_POINT),
        (has_converged, Code.CONVERGED),
        (returns >= _RETURNS_IN_A_CYCLE, Code.CYCLING),
        (at.k + 1 >= most_steps, Code.STEP_LIMIT),
    )
    trail = None if last.trail is None else _recorded(last.trail, at, beta)
    memory = _Memory(
        row=memory.row,
        u=next_u,
        directions=_pushed(at.n, memory.directions),
        visited=_pushed(at.u, memory.visited),
        returns=returns,
        origin_sign=origin_sign,
    )
    return Iterated(at.u, value, gradient, beta, code, at.k + 1, trail), memory


def _pushed(newest: Array, older: Array) -> Array:
    """The queue along the second axis, with `newest` in front and without its last entry."""
    return backend(newest, older).concatenate([newest[:, None], older[:, :-1]], axis=1)


def _recorded(trail: Trail, at: Iterate, beta: Array) -> Trail:
    """The trail with this iterate in its place."""
    index = np.arange(len(trail.u)), at.k

    def written(field: Array, entry: Array) -> Array:
        if is_traced(field):
            return field.at[index].set(entry)
        field[index] = entry  # the driver's own copy
        return field

    return Trail(
        u=written(trail.u, at.u),
        value=written(trail.value, at.g),
        beta=written(trail.beta, beta),
        convexity=written(trail.convexity, convexity(at)),
    )

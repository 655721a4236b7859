"""A whole first-order solve as one JAX program.

Each round of the augmented Lagrangian holds g safe at a few fixed points of each limit state's sphere, and ends
with a global search for better ones. A point that lies near a held one moves it; any other takes an idle place.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ...model.model import outputs_of
from ...numerics.backend import Array, pytree
from ...numerics.batching import map_in_batches
from ...numerics.special import dot, norm, unit
from ...reliability.search.global_search import follow_inverse_mpps, search_inverse_mpps
from ...status import Code, Severity
from ..core.kkt import Parameters, Stationary, stationary_at
from ..core.probabilistic_constraints import OnSpheres
from ..core.run import jacobian_of
from ..optimizers.nlp import variable_scales
from ..optimizers.optax_optimizer import STATIONARY, STEPS_A_ROUND, Optax, Schedule, projected_residual

_MANY = 50  # random variables, beyond which a global search is run only in the first round and to confirm the last
_PLACES = 3  # for each limit state
_ON_TARGET = 2e-5  # in scaled units of the design


@pytree
class Solved:
    at: Stationary
    code: Array
    evaluations: Array
    gradient_evaluations: Array
    rounds: Array
    history: Array  # the design at the start of the first rounds


@pytree
class _State:
    round: Array
    d: Array
    directions: Array  # shape (rows, places, dimension); zero where a place is vacant
    prices: Array  # in the objective's units
    schedule: Schedule
    code: Array
    evaluations: Array
    gradient_evaluations: Array
    history: Array
    jacobian: Array
    values: Array
    slopes: Array
    surveys: Array  # whether this round searches globally


@functools.partial(jax.jit, static_argnames=("targeted", "optimizer"))
def solve_on_device(p: Parameters, start: Array, targeted: tuple[int, ...], optimizer: Optax) -> Solved:
    model, rows, g = p.model, np.repeat(targeted, _PLACES), p.model.at(start)
    wanted, constraints = np.isin(np.arange(model.rows.size), targeted), outputs_of(model.constraints).size
    goal_count = constraints + outputs_of(model.equalities).size
    is_equality = np.arange(len(rows) + goal_count) >= len(rows) + constraints
    rounds, is_large = optimizer.max_steps // STEPS_A_ROUND, g.dimension > _MANY

    def points_of(directions: Array) -> tuple[Array, Array]:
        """A vacant place repeats the first, which is never vacant, and is masked."""
        is_vacant = norm(directions) == 0
        directions = jnp.where(is_vacant[..., None], directions[:, :1], directions).reshape(len(rows), -1)
        return p.beta[rows, None] * directions, jnp.concatenate([~is_vacant.ravel(), np.ones(goal_count, bool)])

    def globally(state: _State) -> tuple[Array, ...]:
        points, own = search_inverse_mpps(model.at(state.d), p.beta, wanted), np.array(targeted)
        found = (points.at_best(field)[own] for field in (points.u, points.gradient, points.value))
        return *found, points.code[own].max(), jnp.stack([points.evaluations, points.gradient_evaluations])

    def locally(state: _State) -> tuple[Array, ...]:
        own, dearest = np.array(targeted), state.prices[: len(rows)].reshape(-1, _PLACES).argmax(axis=1)
        start = p.beta[own, None] * state.directions[np.arange(len(own)), dearest]
        descent = follow_inverse_mpps(model.at(state.d), own, p.beta[own], start)
        point, sign = descent.point, jnp.where(p.beta[own] < 0, -1.0, 1.0)
        return point.u, sign[:, None] * point.normal, sign * point.value, np.int64(0), jnp.full(2, descent.steps.sum())

    def search(state: _State) -> tuple[Array, Array, Array, Array]:
        found = jax.lax.cond(state.surveys, globally, locally, state) if is_large else globally(state)
        (u, gradient, lowest, code, counts), beta = found, p.beta[np.array(targeted), None]
        new = jnp.where(norm(u)[:, None] > 0, jnp.sign(beta) * unit(u), -unit(gradient + 1e-300))
        prices = state.prices[: len(rows)].reshape(-1, _PLACES)
        likeness = dot(state.directions, new[:, None])
        idleness = jnp.where(norm(state.directions) == 0, np.inf, -prices)
        place = jnp.where(likeness.max(axis=1) > 0.9, likeness.argmax(axis=1), idleness.argmax(axis=1))
        is_place = np.arange(_PLACES) == jnp.where(beta[:, 0] > 0, place, 0)[:, None]
        # Half a step damps a point that swings with the design. An idle one can go all the way.
        damped = unit(new[:, None] + ((likeness > 0.9) & (prices > 0))[..., None] * state.directions)
        directions = jnp.where(is_place[..., None], damped, state.directions)
        return directions, lowest, code, counts

    def one_round(state: _State) -> _State:
        d, (directions, lowest, search_code, counts) = state.d, search(state)
        u, is_held = points_of(directions)
        value, in_design, in_u = map_in_batches(lambda item: model.value_and_gradients(d, *item), (rows, u), g.batch)
        goals, in_goals = (
            model.objective_and_constraints(d),
            jacobian_of(model.objective_and_constraints, len(d), 1 + goal_count)(d),
        )
        values, jacobian = jnp.concatenate([value, goals[1:]]), jnp.concatenate([in_goals[:1], in_design, in_goals[1:]])

        scales = variable_scales(p.lower, p.upper, start, d)
        bounds, sizes = (p.lower / scales, p.upper / scales), jnp.nan_to_num(norm(jacobian * scales), posinf=0.0)
        # At a free minimum the gradient is zero, so the objective keeps a share of the scale that it had at the start.
        at_start = norm(jax.grad(lambda d: model.objective_and_constraints(d)[0])(start) * scales)
        sizes = jnp.maximum(sizes, jnp.concatenate([0.01 * at_start[None], 1e-4 * abs(jnp.nan_to_num(values))]))
        cost_size, sizes = jnp.split(jnp.where(sizes > 0, sizes, 1.0), [1])
        prices = state.prices * is_held * sizes / cost_size

        # Judged where the round starts, since only there are the points known to be the lowest.
        slope = (jacobian[0] - (state.prices * is_held) @ jnp.nan_to_num(jacobian[1:])) * scales / cost_size
        scaled = jnp.where(is_held, values / sizes, 0.0)
        gaps = jnp.where(is_equality | (prices > STATIONARY), abs(scaled), -scaled)
        violation = jnp.maximum(gaps.max(), (-lowest / sizes[: len(rows)].reshape(-1, _PLACES).min(axis=1)).max())
        is_done = (violation < _ON_TARGET) & (projected_residual(d / scales, slope, *bounds) < STATIONARY)
        code = jnp.where(is_done & (state.surveys | (not is_large)), search_code * (search_code >= Severity.ERROR), -1)
        code = jnp.where((code < 0) & (state.round >= rounds), Code.STEP_LIMIT, code)
        code = jnp.where(state.schedule.is_stuck & (violation > 1e-3), Code.INFEASIBLE, code)
        code = jnp.where(jnp.isnan(violation + goals[0]), Code.NAN_FOUND, code)

        def merit(x: Array) -> tuple[Array, Array]:
            goals, g = model.objective_and_constraints(x * scales), model.at(x * scales)
            functions = jnp.concatenate([map_in_batches(lambda item: g.value(*item), (rows, u), g.batch), goals[1:]])
            pulls = state.schedule.pulls(prices, jnp.where(is_held, functions / sizes, 0.0), is_equality)
            return state.schedule.merit(goals[0] / cost_size[0], pulls) + 0 * functions.sum(), pulls

        def slope_of(x: Array) -> Array:
            value, gradient = jax.value_and_grad(lambda x: merit(x)[0])(x)
            return gradient + 0 * value

        x, straightness = optimizer._round(slope_of, d / scales, bounds, state.schedule.pace)
        slope, pulls = jax.grad(merit, has_aux=True)(x)
        moved = abs(pulls - prices).max() / state.schedule.penalty
        schedule = state.schedule.following(moved, projected_residual(x, slope, *bounds), straightness)
        end = jnp.where(x <= bounds[0], p.lower, jnp.where(x >= bounds[1], p.upper, x * scales))
        spent = counts + len(rows) * (STEPS_A_ROUND + 2)
        return _State(
            state.round + 1,
            jnp.where(code < 0, end, d),
            directions,
            jnp.where(code < 0, pulls * cost_size / sizes, state.prices * is_held),
            schedule,
            code,
            state.evaluations + spent[0],
            state.gradient_evaluations + spent[1],
            state.history.at[state.round].set(d, mode="drop"),
            jacobian,
            jnp.where(is_held, values, np.inf),
            jnp.where(p.beta[rows] == 0, norm(in_u), -dot(in_u, u) / p.beta[rows]),
            is_done,
        )

    zero, functions = np.int64(0), jnp.zeros(len(is_equality))
    vacant, history = jnp.zeros((len(targeted), _PLACES, g.dimension)), jnp.zeros((min(rounds, 300), len(start)))
    jacobian = jnp.zeros((1 + len(functions), len(start)))
    first = _State(
        zero,
        start,
        vacant,
        functions,
        Schedule.first(),
        zero - 1,
        zero,
        zero,
        history,
        jacobian,
        functions,
        functions[: len(rows)],
        np.True_,
    )
    last = jax.lax.while_loop(lambda state: state.code < 0, one_round, first)

    directions = jnp.where(norm(last.directions)[..., None] == 0, last.directions[:, :1], last.directions)
    held = OnSpheres(rows, last.slopes, directions.reshape(len(rows), -1), jnp.ones(len(rows)))
    slack, scales = jnp.where(is_equality, -np.inf, last.values), variable_scales(p.lower, p.upper, start, last.d)
    at = stationary_at(last.d, held, last.jacobian, slack, last.prices, (p.lower, p.upper), scales, 5 * _ON_TARGET)
    code = jnp.where(g.joint.is_valid(), last.code, Code.BAD_INPUT)
    return Solved(at, code, last.evaluations, last.gradient_evaluations, last.round, last.history)

"""A proximal bundle method, which finds and certifies an optimum on a kink.

Each function is modelled by the least of its tangent planes at recent designs, which has the function's kinks. A step
minimises that model plus a penalty on the step's length. If the step fails, its tangent planes join the model. The
multipliers of the planes weigh their gradients, and a design is optimal when that convex combination meets the KKT
conditions and the planes that it weighs are all from close by. Everything here is scaled.
"""

import dataclasses

import numpy as np

from .equalities import independent_rows
from .kinks import nudge
from .nlp import FEASIBLE, NLP, Evaluation, Linearized

MOST_VARIABLES = 300
_MOST_STEPS = 5000
_GAP = 1e-8  # what the model may still promise at an optimum
_LOCALITY = 0.1  # a plane from the distance r is taken to be off by at least this times r squared
_SHORTEST, _LONGEST = 1e-7, 1e3  # of the step for a unit gradient
_BALANCE = 10.0  # the larger, the nearer the subproblem is to linear in the objective


@dataclasses.dataclass(frozen=True)
class Certificate:
    """A design, and the combination of nearby gradients that meets the KKT conditions there."""

    x: np.ndarray
    residual: float
    multipliers: np.ndarray  # of the inequalities and then the equalities
    spreads: np.ndarray  # how much the combined gradients differ, for the objective and each inequality
    neighbours: np.ndarray  # the designs that they are from


@dataclasses.dataclass(frozen=True)
class _Planes:
    """Tangent planes of the functions of `_gains`. Each field has one entry for each plane."""

    function: np.ndarray
    x: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    idle: np.ndarray  # steps since it last had weight

    @classmethod
    def of(cls, x: np.ndarray, at: Evaluation) -> "_Planes":
        gains, count = _gains(at), 1 + len(at.inequalities.value)
        return cls(np.arange(count), np.tile(x, (count, 1)), gains.value, gains.jacobian, np.zeros(count, int))

    def __getitem__(self, index: np.ndarray) -> "_Planes":
        return _Planes(*(field[index] for field in vars(self).values()))

    def __add__(self, other: "_Planes") -> "_Planes":
        return _Planes(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def errors(self, x: np.ndarray, at: Evaluation) -> np.ndarray:
        """By how much each misses its function at `x`. The absolute value serves functions that are not convex."""
        steps = x - self.x
        misses = self.value + (self.gradient * steps).sum(axis=1) - _gains(at).value[self.function]
        return np.maximum(abs(misses), _LOCALITY * (steps**2).sum(axis=1))


@dataclasses.dataclass(frozen=True)
class _Step:
    change: np.ndarray
    weights: np.ndarray  # of the planes
    equality_multipliers: np.ndarray
    residual: float
    gap: float  # the weighted slack and error of the planes
    fall: float  # of the objective, by the model
    mended: float  # the share of the violation that it removes, by the model


def _gains(at: Evaluation) -> Linearized:
    """The objective negated, and the inequalities: more is better in all."""
    return Linearized(-at.objective.value, -at.objective.jacobian) + at.inequalities


def descend(program: NLP, start: np.ndarray, stationary: float) -> tuple[np.ndarray, Certificate | None]:
    """The best design reached, and its certificate if the KKT residual there is below `stationary`."""
    x = np.clip(start + nudge(len(start)), program.lower, program.upper)  # off a tie, where gradients are means
    at = program.evaluate(x)
    if not at.is_finite():
        return start, None
    planes, reach, penalty, failures = _Planes.of(x, at)[np.zeros(0, int)], 0.1, 1.0, 0
    for _ in range(min(300 + 100 * len(x), _MOST_STEPS)):
        model = _Planes.of(x, at) + planes
        step = _step(program, x, at, model, reach)
        if step is None or reach < _SHORTEST:
            break
        if step.residual < stationary and step.gap < _GAP + program.blur and at.violation() < _GAP + program.blur:
            return x, _certificate(x, at, model, step)
        prices = step.weights[model.function > 0].sum() + abs(step.equality_multipliers).sum()
        penalty = max(2 * prices, (penalty + 2 * prices) / 2)
        promise = step.fall + penalty * step.mended * at.violation()
        trial = np.clip(x + step.change, program.lower, program.upper)
        there = program.evaluate(trial)
        if not there.is_finite():
            reach /= 4
            continue
        model = dataclasses.replace(model, idle=np.where(step.weights > 0, 0, model.idle + 1))
        gain = _merit(at, penalty) - _merit(there, penalty)
        is_own = np.arange(len(model.idle)) <= len(at.inequalities.value)
        if gain > 0.1 * promise > 0:
            planes = model[np.where(is_own, step.weights > 0, model.idle < 10 + 2 * len(x))]
            reach = min(reach * (2 if gain > 0.5 * promise and not failures else 1), _LONGEST)
            x, at, failures = trial, there, 0
            continue
        fresh = _Planes.of(trial, there)
        fresh = fresh[(fresh.function == 0) | (fresh.value < 0)]
        planes, failures = model[~is_own & (model.idle < 10 + 2 * len(x))] + fresh, failures + 1
        # Where the new planes would allow much the same step again, only a shorter one can help.
        if _foreseen_gain(fresh, x, at, step, penalty) > 0.5 * promise:
            reach /= 2
    return x, None


def descend_one_sided(
    program: NLP, start: np.ndarray, stationary: float, sides: np.ndarray
) -> tuple[np.ndarray, Certificate | None]:
    """For kinks in equalities. One that presses from one side, as the sign of its multiplier says, is an inequality.

    An optimum of that wider program counts only if it meets the equalities.
    """
    is_relaxed = sides != 0

    def evaluate(x: np.ndarray) -> Evaluation:
        at = program.evaluate(x)
        relaxed = at.equalities[is_relaxed].scaled(sides[is_relaxed])
        return Evaluation(at.objective, at.inequalities + relaxed, at.equalities[~is_relaxed])

    x, found = descend(dataclasses.replace(program, evaluate=evaluate), start, stationary)
    if found is None or program.evaluate(x).violation() > FEASIBLE + program.blur:
        return start, None
    count, prices = len(found.multipliers) - len(sides), np.zeros(len(sides))
    prices[is_relaxed], prices[~is_relaxed] = np.split(found.multipliers[count:], [is_relaxed.sum()])
    multipliers = np.concatenate([found.multipliers[:count], np.where(is_relaxed, sides, 1.0) * prices])
    return x, dataclasses.replace(found, multipliers=multipliers)


def _merit(at: Evaluation, penalty: float) -> float:
    return at.objective.value[0] + penalty * at.violation()


def _foreseen_gain(planes: _Planes, x: np.ndarray, at: Evaluation, step: _Step, penalty: float) -> float:
    """The fall in merit that these planes, of which the objective's is the first, predict for the step."""
    changes = planes.errors(x, at) + planes.gradient @ step.change
    violation = -(_gains(at).value[planes.function] + changes)[1:].min(initial=0.0)
    return min(changes[0], step.fall) + penalty * (at.violation() - violation)


def _step(program: NLP, x: np.ndarray, at: Evaluation, planes: _Planes, reach: float) -> _Step | None:
    """Solves the quadratic subproblem. Where the violation cannot be mended in one step, it mends a share."""
    is_free, is_objective = program.lower < program.upper, planes.function == 0
    kept = independent_rows(at.equalities, is_free)
    equalities, axes = at.equalities[kept], np.eye(len(x))[is_free]
    errors, values = planes.errors(x, at), np.where(is_objective, 0.0, _gains(at).value[planes.function])
    normals = np.concatenate([planes.gradient, equalities.jacobian, -equalities.jacobian, axes, -axes])[:, is_free]
    # One more unknown stands for the objective. Its square is nearly linear about the offset _BALANCE.
    in_objective = np.pad(_BALANCE * is_objective, (0, len(normals) - len(values)))
    room = np.concatenate([x - program.lower, program.upper - x])[np.tile(is_free, 2)]
    for mended in 0.25 ** np.arange(8 if at.violation() > 0 else 1):
        slack = np.concatenate(
            [
                errors + np.where(values < 0, mended * values, values),
                mended * equalities.value,
                -mended * equalities.value,
                room,
            ]
        )
        found = _least_distance(np.c_[normals, in_objective], _BALANCE * in_objective - slack / reach)
        if found is not None:
            break
    else:
        return None
    direction, weights = found[0][:-1], found[1]
    total = weights[: len(values)][is_objective].sum()
    if not total > 0:
        return None
    own, up, down, at_bounds = np.split(weights / total, np.cumsum([len(values), len(kept), len(kept)]))
    change, multipliers = np.zeros(len(x)), np.zeros(len(at.equalities.value))
    change[is_free], multipliers[kept] = reach * direction, up - down
    gap = own @ (errors + abs(values)) + at_bounds[at_bounds > 0] @ room[at_bounds > 0]
    fall = (errors + planes.gradient @ change)[is_objective].min()
    return _Step(change, own, multipliers, float(np.linalg.norm(direction) / total), gap, fall, mended)


def _least_distance(normals: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The shortest z with `normals @ z >= least`, and the multipliers, by Lawson and Hanson's reduction to NNLS."""
    from scipy.optimize import nnls

    longest = 10 * _BALANCE
    can_bind = least > -longest * np.linalg.norm(normals, axis=1)
    matrix = np.c_[normals, least / _BALANCE][can_bind].T
    target, multipliers = np.eye(len(matrix))[-1], np.zeros(len(least))
    try:
        weights, distance = nnls(matrix, target, maxiter=50 * matrix.shape[1])
    except RuntimeError:  # its iteration limit
        return None
    if distance < 0.4:  # z would be longer than about twice _BALANCE, or does not exist
        return None
    multipliers[can_bind] = _BALANCE * weights / distance**2
    return multipliers @ normals, multipliers


def _certificate(x: np.ndarray, at: Evaluation, planes: _Planes, step: _Step) -> Certificate:
    count, weighed = 1 + len(at.inequalities.value), planes[step.weights > 10 * FEASIBLE]
    multipliers, spreads = np.bincount(planes.function, step.weights, count), np.zeros(count)
    changes = np.linalg.norm(weighed.gradient - _gains(at).jacobian[weighed.function], axis=1)
    np.maximum.at(spreads, weighed.function, changes)
    multipliers = np.concatenate([multipliers[1:], step.equality_multipliers])
    return Certificate(x, step.residual, multipliers, spreads, np.unique(weighed.x, axis=0))

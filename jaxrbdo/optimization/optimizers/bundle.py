"""A proximal bundle method, which finds and certifies an optimum on a kink.

Each function is modelled by the least of its tangent planes at recent designs, which has the function's kinks. A step
minimises that model plus a penalty on the step's length. A step that lowers the merit function is taken (a serious
step). Otherwise its tangent planes join the model (a null step). The multipliers of the planes weigh their gradients,
and a design is optimal when that convex combination meets the KKT conditions and the planes that it weighs are all from
close by. Everything here is scaled.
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
_FIRST_STEP_SIZE = 0.1  # the length of the step for a unit gradient
_LEAST_STEP_SIZE = 1e-7
_MOST_STEP_SIZE = 1e3
_SERIOUS = 0.1  # the share of the predicted fall in merit that a step must achieve to be taken
_GOOD = 0.5  # the share from which the model counts as accurate
_RELAXATIONS = 8  # each asks a step to mend a quarter as much of the violation as the last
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
        """One plane for each function, at `x`."""
        gains = _gains(at)
        count = len(gains.value)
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
    """The solution of the quadratic subproblem."""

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


def suits(lower: np.ndarray, upper: np.ndarray) -> bool:
    """Whether a program with these bounds has a free variable, and few enough for the dense subproblem."""
    return bool((lower < upper).any()) and len(lower) <= MOST_VARIABLES


def descend(nlp: NLP, start: np.ndarray, allowed_residual: float) -> tuple[np.ndarray, Certificate | None]:
    """The best design reached, and its certificate if the KKT residual there is below `allowed_residual`."""
    x = nlp.clipped(start + nudge(len(start)))  # off a tie, where gradients are means
    at = nlp.evaluate(x)
    if not at.is_finite():
        return start, None
    earlier = _Planes.of(x, at)[np.zeros(0, int)]  # the bundle: planes from other designs
    step_size = _FIRST_STEP_SIZE
    penalty = 1.0
    follows_null_step = False
    most_idle = 10 + 2 * len(x)
    tolerance = _GAP + nlp.noise
    for _ in range(min(300 + 100 * len(x), _MOST_STEPS)):
        model = _Planes.of(x, at) + earlier
        step = _step(nlp, x, at, model, step_size)
        if step is None or step_size < _LEAST_STEP_SIZE:
            break
        if step.residual < allowed_residual and step.gap < tolerance and at.violation() < tolerance:
            return x, _certificate(x, at, model, step)

        # The merit function is exact once its penalty exceeds the sum of the multipliers.
        multiplier_sum = step.weights[model.function > 0].sum() + abs(step.equality_multipliers).sum()
        penalty = max(2 * multiplier_sum, (penalty + 2 * multiplier_sum) / 2)
        predicted = step.fall + penalty * step.mended * at.violation()
        trial = nlp.clipped(x + step.change)
        at_trial = nlp.evaluate(trial)
        if not at_trial.is_finite():
            step_size /= 4
            continue
        achieved = _merit(at, penalty) - _merit(at_trial, penalty)
        model = dataclasses.replace(model, idle=np.where(step.weights > 0, 0, model.idle + 1))
        is_from_x = np.arange(len(model.idle)) <= len(at.inequalities.value)
        is_recent = model.idle < most_idle

        is_serious = achieved > _SERIOUS * predicted > 0
        if is_serious:
            earlier = model[np.where(is_from_x, step.weights > 0, is_recent)]
            if achieved > _GOOD * predicted and not follows_null_step:
                step_size = min(2 * step_size, _MOST_STEP_SIZE)
            x = trial
            at = at_trial
        else:
            cuts = _Planes.of(trial, at_trial)
            cuts = cuts[(cuts.function == 0) | (cuts.value < 0)]  # the objective, and what the trial violates
            earlier = model[~is_from_x & is_recent] + cuts
            # Where the new planes would allow much the same step again, only a shorter one can help.
            if _predicted_fall(cuts, x, at, step, penalty) > _GOOD * predicted:
                step_size /= 2
        follows_null_step = not is_serious
    return x, None


def descend_one_sided(
    nlp: NLP, start: np.ndarray, allowed_residual: float, sides: np.ndarray
) -> tuple[np.ndarray, Certificate | None]:
    """`descend` for kinks in equalities. Each becomes an inequality, on the side that its multiplier's sign gives.

    An optimum of that wider program counts only if it meets the equalities.
    """
    is_relaxed = sides != 0

    def evaluate(x: np.ndarray) -> Evaluation:
        at = nlp.evaluate(x)
        relaxed = at.equalities[is_relaxed].scaled(sides[is_relaxed])
        return Evaluation(at.objective, at.inequalities + relaxed, at.equalities[~is_relaxed])

    x, certificate = descend(dataclasses.replace(nlp, evaluate=evaluate), start, allowed_residual)
    if certificate is None or nlp.evaluate(x).violation() > nlp.allowed_violation:
        return start, None
    inequality_count = len(certificate.multipliers) - len(sides)
    of_inequalities, of_relaxed, of_others = np.split(
        certificate.multipliers, np.cumsum([inequality_count, is_relaxed.sum()])
    )
    of_equalities = np.zeros(len(sides))
    of_equalities[is_relaxed] = sides[is_relaxed] * of_relaxed
    of_equalities[~is_relaxed] = of_others
    return x, dataclasses.replace(certificate, multipliers=np.concatenate([of_inequalities, of_equalities]))


def _merit(at: Evaluation, penalty: float) -> float:
    return at.objective.value[0] + penalty * at.violation()


def _predicted_fall(planes: _Planes, x: np.ndarray, at: Evaluation, step: _Step, penalty: float) -> float:
    """The fall in merit that these planes, of which the objective's is the first, predict for the step."""
    changes = planes.errors(x, at) + planes.gradient @ step.change
    violation = -(_gains(at).value[planes.function] + changes)[1:].min(initial=0.0)
    return min(changes[0], step.fall) + penalty * (at.violation() - violation)


def _step(nlp: NLP, x: np.ndarray, at: Evaluation, planes: _Planes, step_size: float) -> _Step | None:
    """Solve the quadratic subproblem. Where the violation cannot be mended in one step, mend a share of it."""
    is_free = nlp.is_free
    is_objective = planes.function == 0
    errors = planes.errors(x, at)
    values = np.where(is_objective, 0.0, _gains(at).value[planes.function])
    kept = independent_rows(at.equalities, is_free)
    equalities = at.equalities[kept]
    axes = np.eye(len(x))[is_free]
    room = np.concatenate([x - nlp.lower, nlp.upper - x])[np.tile(is_free, 2)]

    # The subproblem's constraints are the planes, the equalities with both signs, and the bounds.
    normals = np.concatenate([planes.gradient, equalities.jacobian, -equalities.jacobian, axes, -axes])[:, is_free]
    # One more unknown stands for the objective. Its square is nearly linear about the offset _BALANCE.
    in_objective = np.pad(_BALANCE * is_objective, (0, len(normals) - len(values)))
    shares = 0.25 ** np.arange(_RELAXATIONS if at.violation() > 0 else 1)
    for mended in shares:
        of_planes = errors + np.where(values < 0, mended * values, values)
        slack = np.concatenate([of_planes, mended * equalities.value, -mended * equalities.value, room])
        found = _least_distance(np.c_[normals, in_objective], _BALANCE * in_objective - slack / step_size)
        if found is not None:
            break
    else:
        return None

    shortest, weights = found
    direction = shortest[:-1]
    objective_weight = weights[: len(values)][is_objective].sum()
    if not objective_weight > 0:
        return None
    plane_weights, positive, negative, bound_weights = np.split(
        weights / objective_weight, np.cumsum([len(values), len(kept), len(kept)])
    )
    change = np.zeros(len(x))
    change[is_free] = step_size * direction
    equality_multipliers = np.zeros(len(at.equalities.value))
    equality_multipliers[kept] = positive - negative
    is_bound_active = bound_weights > 0
    return _Step(
        change=change,
        weights=plane_weights,
        equality_multipliers=equality_multipliers,
        residual=float(np.linalg.norm(direction) / objective_weight),
        gap=plane_weights @ (errors + abs(values)) + bound_weights[is_bound_active] @ room[is_bound_active],
        fall=(errors + planes.gradient @ change)[is_objective].min(),
        mended=mended,
    )


def _least_distance(normals: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The shortest z with `normals @ z >= least`, and the multipliers, by Lawson and Hanson's reduction to NNLS."""
    from scipy.optimize import nnls

    longest = 10 * _BALANCE
    can_bind = least > -longest * np.linalg.norm(normals, axis=1)
    matrix = np.c_[normals, least / _BALANCE][can_bind].T
    last_axis = np.eye(len(matrix))[-1]
    try:
        weights, distance = nnls(matrix, last_axis, maxiter=50 * matrix.shape[1])
    except RuntimeError:  # its iteration limit
        return None
    if distance < 0.4:  # z would be longer than about twice _BALANCE, or does not exist
        return None
    multipliers = np.zeros(len(least))
    multipliers[can_bind] = _BALANCE * weights / distance**2
    return multipliers @ normals, multipliers


def _certificate(x: np.ndarray, at: Evaluation, planes: _Planes, step: _Step) -> Certificate:
    function_count = 1 + len(at.inequalities.value)
    weight_by_function = np.bincount(planes.function, step.weights, function_count)
    multipliers = np.concatenate([weight_by_function[1:], step.equality_multipliers])
    weighed = planes[step.weights > 10 * FEASIBLE]
    changes = np.linalg.norm(weighed.gradient - _gains(at).jacobian[weighed.function], axis=1)
    spreads = np.zeros(function_count)
    np.maximum.at(spreads, weighed.function, changes)
    return Certificate(x, step.residual, multipliers, spreads, neighbours=np.unique(weighed.x, axis=0))

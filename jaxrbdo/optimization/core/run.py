"""What a strategy works with during one solve, and what it hands back."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar

import jax
import numpy as np

from ...budget import raise_if_stopped
from ...errors import ProblemError
from ...model.limit_states import LimitStates
from ...model.lowering import limit_states_at
from ...model.model import Model, outputs_of
from ...model.variables import Variables
from ...numerics.backend import Array, to_host
from ...numerics.batching import for_each, map_in_batches
from ...reliability.bayesian.method import Bayesian
from ...reliability.results.analysis import Analysis
from ..optimizers.kinks import may_have_kinks
from ..optimizers.minimize import Minimizer, Optimum
from ..optimizers.nlp import FEASIBLE, NLP, Evaluation, Linearized, Optimizer
from .kkt import Stationary, stationary_at
from .probabilistic_constraints import ProbabilisticConstraints

Margins = Callable[[np.ndarray], Linearized]
Screen = Callable[[np.ndarray], np.ndarray]  # which of many designs are surely infeasible

_CLEARANCE = 1e-7  # in beta: g = 0 is a failure, which matters where g has no scatter


def jacobian_of(function: Callable, inputs: int, outputs: int, *, has_aux: bool = False) -> Callable:
    """Forward mode where it is affordable: a NaN in one output then stays out of the others' gradients."""
    return (jax.jacfwd if inputs <= max(64, outputs) else jax.jacrev)(function, has_aux=has_aux)


@jax.jit
def _goals(model: Model, d: Array, searched: list) -> tuple[Array, Array]:
    count = 1 + outputs_of(model.constraints).size + outputs_of(model.equalities).size
    jacobian, values = jacobian_of(
        lambda d: (model.objective_and_constraints(d, searched),) * 2, len(d), count, has_aux=True
    )(d)
    return values, jacobian


def _goals_at(model: Model, design: bytes) -> Linearized:
    d = np.frombuffer(design)
    goals = Linearized(*to_host(_goals(model, d, model.searched(d))))
    raise_if_stopped()
    return goals


@for_each
def _fails(shared: tuple[Model, Array, Array], d: Array) -> Array:
    model, row, u = shared
    g = model.at(d)
    return ~(map_in_batches(lambda u: g.value(row, u), u, g.small_batch) > 0)


@for_each
def _at_points(shared: tuple[Model, Array], item: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    (model, d), (row, u) = shared, item
    return model.value_and_gradients(d, row, u)


@dataclasses.dataclass(frozen=True)
class Outcome:
    design: np.ndarray
    code: int
    analysis: Analysis | None = None  # where the strategy's own view is not FORM's
    rows: tuple[int, ...] = ()  # the limit states that the code speaks of
    least_margin: float = -np.inf  # about beta less its target, for the worst limit state
    faults: tuple[str, ...] | None = None  # why it is infeasible, where betas do not say
    screen: Screen | None = None
    stationary: Stationary | None = None


class Strategy:
    """A small immutable value. Its one job: an `Outcome` for a run."""

    _needs_targets: ClassVar[bool] = True

    @property
    def _runs_on_device(self) -> bool:
        """Whether its optimum is that of `on_device`, which then serves it under Optax."""
        return False

    def _bayesian(self) -> Bayesian:
        """How it judges a problem with observations."""
        raise ProblemError(
            f"{self!r} cannot handle Epistemic variables. Use the default method, or rb.RIA(rb.Bayesian(rb.FORM()))."
        )

    def _solve(self, run: "Run", start: np.ndarray) -> Outcome:
        raise NotImplementedError


@dataclasses.dataclass(eq=False)
class Tally:
    """The steps and the evaluations of one solve so far."""

    steps: list[tuple[np.ndarray, float]] = dataclasses.field(default_factory=list)
    evaluations: int = 0
    gradient_evaluations: int = 0


class Run:
    """The model, the targets and the optimizer, and a tally of the steps and evaluations spent on them."""

    def __init__(
        self,
        model: Model,
        variables: Variables,
        bounds: tuple[Array, Array],
        targets: tuple[Array, Array],
        optimizer: Optimizer,
        start: Array,
        key: Array,
    ) -> None:
        self.model, self.variables, self.key = model, variables, key
        self.lower, self.upper = bounds
        self.beta, self.has_target = targets
        self.cost = model.cost
        self.minimizer = Minimizer(optimizer, self.objective_and_constraints, *bounds, start, may_have_kinks(model))
        self.tally = Tally()
        self.runs_before = 0, 0  # on the budget of external runs
        self.is_restart = False  # one of the starts of `multistart`
        g = self.at(start)
        self.dimension, self.batch = g.dimension, g.small_batch
        self._constraints = outputs_of(model.constraints).size
        self._goals_at = functools.lru_cache(8)(functools.partial(_goals_at, model))
        self.record(start)

    def __eq__(self, other: object) -> bool:
        """Runs that `within` and `aiming_at` made belong to one solve, and so do the screens that hold them."""
        return isinstance(other, Run) and self.tally is other.tally

    def __hash__(self) -> int:
        return id(self.tally)

    def restarted(self, start: np.ndarray) -> "Run":
        other = copy.copy(self)
        other.tally = Tally()
        other.is_restart = True
        other.record(start)
        return other

    def within(self, lower: np.ndarray, upper: np.ndarray) -> "Run":
        """A run with other bounds, which adds to this one's tally."""
        other = copy.copy(self)
        other.lower, other.upper = lower, upper
        return other

    def aiming_at(self, beta: np.ndarray, has_target: np.ndarray) -> "Run":
        """A run with other targets, which adds to this one's tally."""
        other = copy.copy(self)
        other.beta, other.has_target = beta, has_target
        return other

    @property
    def steps(self) -> list[tuple[np.ndarray, float]]:
        return self.tally.steps

    @property
    def evaluations(self) -> int:
        return self.tally.evaluations

    @property
    def gradient_evaluations(self) -> int:
        return self.tally.gradient_evaluations

    @property
    def is_fixed(self) -> bool:
        return bool(np.all(self.lower == self.upper))

    def at(self, d: np.ndarray) -> LimitStates:
        return limit_states_at(self.model, d)

    def count(self, evaluations: int, gradients: int) -> None:
        self.tally.evaluations += int(evaluations)
        self.tally.gradient_evaluations += int(gradients)

    def record(self, d: np.ndarray) -> None:
        if not self.steps or not np.array_equal(d, self.steps[-1][0]):
            self.steps.append((d.copy(), float(self.objective_and_constraints(d).objective.value[0])))

    def objective_and_constraints(self, d: np.ndarray) -> Evaluation:
        """The objective and the deterministic constraints."""
        goals = self._goals_at(np.asarray(d, float).tobytes())
        return Evaluation(goals[:1], goals[1 : 1 + self._constraints], goals[1 + self._constraints :])

    def with_gradient_in_u(self, d: np.ndarray, rows: np.ndarray, u: np.ndarray) -> tuple[Linearized, np.ndarray]:
        if not len(rows):
            return Linearized(np.zeros(0), np.zeros((0, len(d)))), u
        self.count(len(rows), len(rows))
        value, in_design, in_u = _at_points((self.model, d), (rows, u), self.batch)
        return Linearized(value, in_design), in_u

    def at_points(self, d: np.ndarray, rows: np.ndarray, u: np.ndarray) -> Linearized:
        """Row `rows[k]` at the fixed point `u[k]`, as a function of the design."""
        return self.with_gradient_in_u(d, rows, u)[0]

    def failures(self, designs: np.ndarray, row: int, u: np.ndarray) -> np.ndarray:
        """Whether the row fails at each of many designs and points: shape (designs, points)."""
        self.count(len(designs) * len(u), 0)
        return _fails((self.model, np.int64(row), u), designs, self.batch)

    def optimize(
        self, margins: Margins, start: np.ndarray, box: tuple[Array, Array] | None = None, roughness: float = 0.0
    ) -> Optimum:
        """Minimise with `margins(d) >= 0`, in units of beta, added to the problem's own constraints.

        The optimum's inequalities are the margins alone, and their multipliers come first.
        """
        last: list[tuple[np.ndarray, Evaluation]] = []  # SciPy asks for each part of an evaluation in turn

        def evaluate(d: np.ndarray) -> Evaluation:
            if not last or not (abs(d - last[0][0]) <= 1e-14 * abs(d)).all():
                goals, own = self.objective_and_constraints(d), margins(d)
                inequalities = goals.inequalities + Linearized(own.value - _CLEARANCE, own.jacobian)
                last[:] = [(d.copy(), dataclasses.replace(goals, inequalities=inequalities))]
            return last[0][1]

        program = NLP(evaluate, *(box or (self.lower, self.upper)), self.record, self.cost.noise / 20)
        soft = len(evaluate(start).inequalities.value) - self._constraints
        optimum = self.minimizer.minimize(program, start, soft, wander=box is None, roughness=roughness)
        self.record(optimum.design)
        at = dataclasses.replace(optimum.at, inequalities=optimum.at.inequalities[self._constraints :])
        constraints, own, equalities = np.split(optimum.multipliers, np.cumsum([self._constraints, soft]))
        kink = optimum.kink and dataclasses.replace(optimum.kink, is_kinked=optimum.kink.is_kinked[self._constraints :])
        return dataclasses.replace(
            optimum, at=at, multipliers=np.concatenate([own, constraints, equalities]), kink=kink
        )

    def stationary(self, optimum: Optimum, held: ProbabilisticConstraints) -> Stationary:
        """For an optimum of the margins that `held` describes."""
        d, goals = optimum.design, self.objective_and_constraints(optimum.design)
        inequalities = optimum.at.inequalities + goals.inequalities
        jacobian = (goals.objective + inequalities + goals.equalities).jacobian
        slack = np.concatenate([inequalities.value, np.full(len(goals.equalities.value), -np.inf)])
        bounds, scales = (self.lower, self.upper), self.minimizer.scales(d)
        at = stationary_at(d, held, jacobian, slack, optimum.multipliers, bounds, scales, 10 * FEASIBLE)
        return at if optimum.kink is None else at.on_kink()

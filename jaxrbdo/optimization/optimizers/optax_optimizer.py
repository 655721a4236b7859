"""An augmented Lagrangian around any optax optimizer. Bounds are kept by projection."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import ProblemError, whole_number
from ...numerics.backend import Array, backend, is_traced, pytree, repeat_while
from ...numerics.special import norm
from ...status import Code
from .nlp import FEASIBLE, NLP, Optimizer

STEPS_A_ROUND = 150
STATIONARY = 2e-3  # the loss in cost is about its square
_MOST_PENALTY = 3e3
_REACH = 0.25  # of a round: further off, a constraint can be too flat to push back


@pytree
class Schedule:
    """What the rounds have learnt, in scaled units."""

    penalty: Array
    pace: Array  # the share of the optimizer's own step that is taken
    violation: Array

    @classmethod
    def first(cls) -> "Schedule":
        return cls(np.float64(20), np.float64(1), np.float64(np.inf))

    def pulls(self, prices: Array, functions: Array, is_equality: Array) -> Array:
        """The multipliers that the penalty implies, which are also those of the next round."""
        pulls = prices - self.penalty * functions
        return backend(pulls).where(is_equality | (pulls > 0), pulls, 0.0)

    def merit(self, objective: Array, pulls: Array) -> Array:
        return objective + pulls @ pulls / (2 * self.penalty)

    def following(self, violation: Array, residual: Array, straightness: Array) -> "Schedule":
        """A straight path asks for longer steps, and one that doubles back for shorter."""
        xp = backend(self, violation)
        is_lagging = (violation > self.violation / 2) & (violation > 1e-5) & (residual < 30 * violation + STATIONARY)
        pace = self.pace * xp.where(straightness > 0.6, 2.0, xp.where(straightness < 0.3, 0.4, 1.0))
        return Schedule(xp.minimum(self.penalty * (1 + is_lagging), _MOST_PENALTY), xp.clip(pace, 1e-7, 1.0), violation)

    @property
    def is_stuck(self) -> Array:
        return (self.penalty >= _MOST_PENALTY) & (self.violation > 1e-3)


def projected_residual(x: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    is_held = (x <= lower) & (gradient > 0) | (x >= upper) & (gradient < 0)
    return norm(backend(x, gradient).where(is_held, 0.0, gradient))


@functools.cache
def _default() -> Any:
    import optax

    return optax.adam(0.03, b1=0.9, b2=0.99, eps=1e-12)


@dataclasses.dataclass(frozen=True)
class Optax(Optimizer):
    """For very many design variables, and for solves under `jit` and `vmap`.

    Args:
        transformation: An optax optimizer; Adam by default. It sees variables and gradients scaled to order one.
            It starts afresh every 150 steps, when the multipliers are updated, and its steps are shortened as needed.
        max_steps: The most steps in all.
    """

    transformation: Any = None
    max_steps: int = dataclasses.field(default=45_000, kw_only=True)
    _stationary: ClassVar[float] = 2 * STATIONARY

    def __post_init__(self) -> None:
        if self.transformation is not None and not all(hasattr(self.transformation, f) for f in ("init", "update")):
            raise ProblemError(f"Optax takes an optimizer such as optax.adam(0.01), not {self.transformation!r}.")
        object.__setattr__(self, "max_steps", whole_number("Optax: max_steps", self.max_steps, STEPS_A_ROUND, 10**8))

    def _step(self, state: Any, x: Array, gradient: Array) -> tuple[Array, Any]:
        try:
            return (self.transformation or _default()).update(gradient, state, x)
        except TypeError as error:
            raise ProblemError(
                f"Optax takes optimizers that need only gradients, such as optax.adam. ({error})"
            ) from None

    def _round(
        self, slope: Callable[[Array], Array], x: Array, bounds: tuple[Array, Array], pace: Array
    ) -> tuple[Array, Array]:
        """The last point, and how straight the path was. A NaN gradient sends it half the way back."""
        xp = backend(x)
        bounds = xp.maximum(bounds[0], x - _REACH), xp.minimum(bounds[1], x + _REACH)
        step = self._step if is_traced(x) else _compiled_step(self)

        def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            k, x, last_sound, state, travelled = carry
            gradient = slope(x)
            is_sound = xp.isfinite(gradient).all()
            update, state = step(state, x, xp.where(is_sound, gradient, 0.0))
            fading = xp.minimum(1.0, 1e-3 ** (2 * k / STEPS_A_ROUND - 1))
            moved = xp.where(is_sound, xp.clip(x + pace * fading * xp.asarray(update), *bounds), (x + last_sound) / 2)
            return k + 1, moved, xp.where(is_sound, x, last_sound), state, travelled + norm(moved - x)

        first = (np.int64(0), x, x, (self.transformation or _default()).init(x), np.float64(0))
        _, _, end, _, travelled = repeat_while(lambda carry: carry[0] < STEPS_A_ROUND, advance, first, traced=xp is jnp)
        return end, norm(end - x) / xp.maximum(travelled, 1e-300)

    def _minimize(self, program: NLP, start: np.ndarray, attempt: int) -> tuple[np.ndarray, int]:
        at, schedule, x, bounds = program.evaluate(start), Schedule.first(), start, (program.lower, program.upper)
        is_equality = np.repeat([False, True], [len(at.inequalities.value), len(at.equalities.value)])
        prices = np.zeros(len(is_equality))

        def pulls_and_slope(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            at = program.evaluate(x)
            functions = at.inequalities + at.equalities
            pulls = schedule.pulls(prices, functions.value, is_equality) + 0 * functions.value
            return pulls, at.objective.jacobian[0] - pulls @ functions.jacobian

        for _ in range(self.max_steps // STEPS_A_ROUND):
            x, straightness = self._round(lambda x: pulls_and_slope(x)[1], x, bounds, schedule.pace)
            program.on_step(x)
            pulls, slope = pulls_and_slope(x)
            violation, residual = abs(pulls - prices).max() / schedule.penalty, projected_residual(x, slope, *bounds)
            prices, schedule = pulls, schedule.following(violation, residual, straightness)
            if (violation < 1e-4 and residual < STATIONARY) or schedule.is_stuck or np.isnan(violation):
                return _onto_constraints(program, x, prices != 0), Code.NOT_OPTIMAL
        return x, Code.STEP_LIMIT


@functools.lru_cache(maxsize=16)
def _compiled_step(optimizer: Optax) -> Callable[..., Any]:
    return jax.jit(optimizer._step)


def _onto_constraints(program: NLP, x: np.ndarray, active: np.ndarray) -> np.ndarray:
    """A few Newton steps remove the small violation that a penalty leaves."""
    for _ in range(4):
        at, free = program.evaluate(x), (program.lower < x) & (x < program.upper)
        functions = at.inequalities + at.equalities
        active = active | (functions.value < 0)
        functions = functions[active]
        if not functions.is_finite() or not 0.01 * FEASIBLE < abs(functions.value).max(initial=0.0) < 1e-3:
            break
        step = np.linalg.lstsq(functions.jacobian * free, functions.value, rcond=1e-6)[0]
        x = np.clip(x - step, program.lower, program.upper)
    return x

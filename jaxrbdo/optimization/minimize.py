"""Driving an optimizer to a point that passes our own test: scale, run, judge, and try again."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ..status import Code
from .program import (
    FEASIBLE,
    Evaluation,
    Linearized,
    Optimizer,
    Program,
    Scaling,
    kkt_residual,
    row_scales,
    variable_scales,
)

_ATTEMPTS = 6
_STRIDES = 200
_OTHER_STARTS = 4


@dataclasses.dataclass(frozen=True)
class Optimum:
    design: np.ndarray
    code: int
    at: Evaluation
    multipliers: np.ndarray  # of the inequalities and then the equalities, in the objective's units
    residual: float = np.inf  # of the optimality conditions, relative to the objective's gradient

    @property
    def least_margin(self) -> float:
        return float(np.nan_to_num(self.at.inequalities.value, nan=-np.inf).min(initial=np.inf))


@dataclasses.dataclass(frozen=True)
class Minimizer:
    optimizer: Optimizer
    objective_gradient: Callable[[np.ndarray], np.ndarray]
    lower: np.ndarray
    upper: np.ndarray
    first_start: np.ndarray

    def scales(self, d: np.ndarray) -> np.ndarray:
        return variable_scales(self.lower, self.upper, self.first_start, d)

    def scaling(self, at: Evaluation, d: np.ndarray) -> Scaling:
        scales, gradient = self.scales(d), at.objective.jacobian[0]
        # At a free minimum the gradient is zero, so its change over a short step sets the scale instead.
        nearby = np.clip(d + np.where(self.upper - d > d - self.lower, 0.03, -0.03) * scales, self.lower, self.upper)
        sizes = [np.linalg.norm(v * scales) for v in (gradient, self.objective_gradient(nearby) - gradient)]
        objective = max([size for size in sizes if 0 < size < np.inf], default=1.0)
        return Scaling(
            scales, np.array([objective]), *(row_scales(f, scales) for f in (at.inequalities, at.equalities))
        )

    def judge(self, program: Program, d: np.ndarray) -> Optimum:
        at = program.evaluate(d)
        none = np.zeros(len(at.inequalities.value) + len(at.equalities.value))
        if not at.is_finite():
            return Optimum(d, Code.NAN_FOUND, at, none)
        scaling = self.scaling(at, d)
        scaled, close = scaling.of(at), 10 * FEASIBLE * scaling.variables
        if scaled.violation() > FEASIBLE + program.blur:
            return Optimum(d, Code.INFEASIBLE, at, none)
        residual, multipliers = kkt_residual(scaled, d - program.lower < close, program.upper - d < close, program.blur)
        code = Code.CONVERGED if residual < self.optimizer._stationary + 10 * program.blur**0.5 else Code.NOT_OPTIMAL
        return Optimum(
            d,
            code,
            at,
            multipliers * scaling.objective / np.concatenate([scaling.inequalities, scaling.equalities]),
            residual,
        )

    def minimize(self, program: Program, start: np.ndarray, soft: int, *, wander: bool = True) -> Optimum:
        """The last `soft` inequalities are in units of beta, and give way first when not all can be met.

        With `wander`, other starts are tried before the program is called infeasible.
        """
        optimum, attempt, reach = self.judge(program, start), 0, np.inf
        for _ in range(_STRIDES * (program.lower < program.upper).any()):
            if optimum.code == Code.CONVERGED or attempt == _ATTEMPTS:
                break
            d, scaling = optimum.design, self.scaling(optimum.at, optimum.design)
            stride = reach * scaling.variables
            box = np.maximum(program.lower, d - stride), np.minimum(program.upper, d + stride)
            near = dataclasses.replace(program, lower=box[0], upper=box[1])
            x, ran_out = self.optimizer._minimize(scaling.program(near), d / scaling.variables, attempt)
            optimum = self.judge(program, _within(x * scaling.variables, near, d))
            if ran_out and optimum.code == Code.NOT_OPTIMAL:
                return dataclasses.replace(optimum, code=Code.STEP_LIMIT)
            attempt += optimum.code != Code.NOT_OPTIMAL or not (abs(optimum.design - d) > 0.999 * stride).any()
            if optimum.code in (Code.INFEASIBLE, Code.NAN_FOUND):
                starts = [optimum.design, *self._other_starts(program, start, wander)]
                optimum = self._find_feasible(program, starts, soft)
                if optimum.code in (Code.INFEASIBLE, Code.NAN_FOUND, Code.STEP_LIMIT):
                    break
                if attempt > 1:  # it keeps leaping out of the feasible region, so go on in short strides
                    reach = min(reach / 3, 0.05)
        return optimum

    def _other_starts(self, program: Program, start: np.ndarray, wander: bool) -> list[np.ndarray]:
        reach = 10 * self.scales(start)
        lower = np.where(np.isfinite(program.lower), program.lower, start - reach)
        upper = np.where(np.isfinite(program.upper), program.upper, start + reach)
        shares = [0.5, *np.random.RandomState(0).uniform(size=(_OTHER_STARTS - 1, len(start)))]
        return [start, *(lower + share * (upper - lower) for share in shares if wander)]

    def _find_feasible(self, program: Program, starts: list[np.ndarray], soft: int) -> Optimum:
        closest: list[tuple[tuple[float, float], Optimum]] = []
        for start in starts:
            d, ran_out = self._raise_least_margin(program, start, soft)
            optimum = self.judge(program, d)
            if optimum.code in (Code.CONVERGED, Code.NOT_OPTIMAL):
                return optimum
            hard = len(optimum.at.inequalities.value) - soft
            scaled = self.scaling(optimum.at, d).of(optimum.at)
            broken = dataclasses.replace(scaled, inequalities=scaled.inequalities[:hard]).violation()
            shortfall = -optimum.at.inequalities.value[hard:].min(initial=0.0)
            rank = np.nan_to_num([max(broken, FEASIBLE), shortfall], nan=np.inf)
            closest.append(
                ((rank[0], rank[1]), dataclasses.replace(optimum, code=Code.STEP_LIMIT) if ran_out else optimum)
            )
        return min(closest, key=lambda entry: entry[0])[1]

    def _raise_least_margin(self, program: Program, start: np.ndarray, soft: int) -> tuple[np.ndarray, bool]:
        """Maximise t, where every soft inequality is at least t, up to a little more than zero."""
        at = program.evaluate(start)
        if not at.is_finite():
            return start, False
        scaling, hard = self.scaling(at, start), len(at.inequalities.value) - soft
        gives_way = np.arange(hard + soft) >= (hard if soft else 0)
        if soft:  # one scale for all, so that they stay comparable
            common = np.where(
                gives_way, scaling.inequalities[hard:][at.inequalities.value[hard:].argmin()], scaling.inequalities
            )
            scaling = dataclasses.replace(scaling, inequalities=common)
        scaled = scaling.program(program)

        def evaluate(x: np.ndarray) -> Evaluation:
            at, t = scaled.evaluate(x[:-1]), x[-1]
            return Evaluation(
                Linearized(np.array([-t]), -np.eye(1, len(x), len(x) - 1)),
                Linearized(at.inequalities.value - t * gives_way, np.c_[at.inequalities.jacobian, -1.0 * gives_way]),
                Linearized(at.equalities.value, np.pad(at.equalities.jacobian, ((0, 0), (0, 1)))),
            )

        least = scaling.of(at).inequalities.value[gives_way].min(initial=0.0)
        relaxed = Program(
            evaluate, np.append(scaled.lower, -np.inf), np.append(scaled.upper, 1e-3), lambda x: None, program.blur
        )
        x, ran_out = self.optimizer._minimize(relaxed, np.append(start / scaling.variables, least), 0)
        return _within(x[:-1] * scaling.variables, program, start), ran_out


def _within(d: np.ndarray, program: Program, fallback: np.ndarray) -> np.ndarray:
    return np.clip(d, program.lower, program.upper) if np.isfinite(d).all() else fallback

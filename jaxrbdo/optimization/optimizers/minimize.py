"""Driving an optimizer to a point that passes our own test: scale, run, judge, and try again."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ...status import Code
from . import bundle
from .equalities import independent_rows, onto_equalities
from .kinks import JUMP, KinkWatch, lies_on_kink, nudge
from .nlp import (
    FEASIBLE,
    NLP,
    STOPPED_SHORT,
    Evaluation,
    Linearized,
    Optimizer,
    Scaling,
    kkt_residual,
    row_scales,
    variable_scales,
)

_ATTEMPTS = 6
_STRIDES = 200
_OTHER_STARTS = 4
_RESCALINGS = 4


@dataclasses.dataclass(frozen=True)
class Kink:
    """What an optimum on a kink rests on."""

    is_kinked: np.ndarray  # for each inequality
    neighbours: np.ndarray  # the designs whose gradients meet the KKT conditions together


@dataclasses.dataclass(frozen=True)
class Optimum:
    design: np.ndarray
    code: int
    at: Evaluation
    multipliers: np.ndarray  # of the inequalities and then the equalities, in the objective's units
    residual: float = np.inf  # of the optimality conditions, relative to the objective's gradient
    kink: Kink | None = None

    @property
    def least_margin(self) -> float:
        return float(np.nan_to_num(self.at.inequalities.value, nan=-np.inf).min(initial=np.inf))


@dataclasses.dataclass(frozen=True)
class Minimizer:
    optimizer: Optimizer
    goals: Callable[[np.ndarray], Evaluation]  # the objective and the deterministic constraints, which are cheap
    lower: np.ndarray
    upper: np.ndarray
    first_start: np.ndarray
    may_have_kinks: bool

    def scales(self, d: np.ndarray) -> np.ndarray:
        return variable_scales(self.lower, self.upper, self.first_start, d)

    def scaling(self, at: Evaluation, d: np.ndarray) -> Scaling:
        scales, gradient = self.scales(d), at.objective.jacobian[0]
        # At a free minimum the gradient is zero, so its change over a short step sets the scale instead.
        nearby = np.clip(d + np.where(self.upper - d > d - self.lower, 0.03, -0.03) * scales, self.lower, self.upper)
        sizes = [np.linalg.norm(v * scales) for v in (gradient, self.goals(nearby).objective.jacobian[0] - gradient)]
        objective = max([size for size in sizes if 0 < size < np.inf], default=1.0)
        return Scaling(
            scales, np.array([objective]), *(row_scales(f, scales) for f in (at.inequalities, at.equalities))
        )

    def judge(self, program: NLP, d: np.ndarray) -> Optimum:
        at = program.evaluate(d)
        none = np.zeros(len(at.inequalities.value) + len(at.equalities.value))
        if not at.is_finite():
            return Optimum(d, Code.NAN_FOUND, at, none)
        scaling = self.scaling(at, d)
        scaled, close = scaling.of(at), 10 * FEASIBLE * scaling.variables
        if scaled.violation() > FEASIBLE + program.blur:
            return Optimum(d, Code.INFEASIBLE, at, none)
        kept, count = independent_rows(scaled.equalities, program.lower < program.upper), len(at.inequalities.value)
        scaled, multipliers = dataclasses.replace(scaled, equalities=scaled.equalities[kept]), none
        residual, own = kkt_residual(scaled, d - program.lower < close, program.upper - d < close, program.blur)
        multipliers[:count], multipliers[count + kept] = own[:count], own[count:]
        code = Code.CONVERGED if residual < self._stationary(program) else Code.NOT_OPTIMAL
        return Optimum(d, code, at, scaling.unscaled(multipliers), residual)

    def _stationary(self, program: NLP) -> float:
        return self.optimizer._stationary + 10 * program.blur**0.5

    def minimize(
        self, program: NLP, start: np.ndarray, soft: int, *, wander: bool = True, roughness: float = 0.0
    ) -> Optimum:
        """The last `soft` inequalities are in units of beta, and give way first when not all can be met.

        With `wander`, other starts are tried before the program is called infeasible. A KKT residual below
        `roughness` is good enough for the caller, and is not put down to a kink.
        """
        optimum = self._by_optimizer(program, start, soft, wander, roughness)
        if optimum.code != Code.CONVERGED or optimum.kink or program.blur or not self.may_have_kinks:
            return optimum
        d, scaling = optimum.design, self.scaling(optimum.at, optimum.design)
        if (program.lower == program.upper).all() or not lies_on_kink(scaling.program(program), d / scaling.variables):
            return optimum
        if _suits_bundle(program) and (certified := self._by_bundle(program, optimum, roughness)):
            return certified
        # Without a certificate it stands only if the optimizer, started beside the kink, finds nothing cheaper.
        beside = _within(d + 1e3 * nudge(len(d)) * scaling.variables, program, d)
        other = self._by_optimizer(program, beside, soft, False, roughness)
        saving = (optimum.at.objective.value - other.at.objective.value)[0] / scaling.objective[0]
        if other.code in (Code.CONVERGED, *STOPPED_SHORT) and saving > 10 * FEASIBLE:
            return other
        return dataclasses.replace(optimum, kink=Kink(np.ones(len(scaling.inequalities), bool), np.zeros((0, len(d)))))

    def _by_optimizer(self, program: NLP, start: np.ndarray, soft: int, wander: bool, roughness: float) -> Optimum:
        optimum, attempt, reach, watch = self.judge(program, start), 0, np.inf, KinkWatch()
        ending, bundles_left = Code.NOT_OPTIMAL, 2 * _suits_bundle(program)
        for _ in range(_STRIDES * (program.lower < program.upper).any()):
            if optimum.code == Code.CONVERGED or attempt == _ATTEMPTS:
                break
            d, scaling = optimum.design, self.scaling(optimum.at, optimum.design)
            stride = reach * scaling.variables
            box = np.maximum(program.lower, d - stride), np.minimum(program.upper, d + stride)
            near = dataclasses.replace(program, lower=box[0], upper=box[1])
            x, kept = self._independent(near, scaling, d)
            x, ending = self.optimizer._minimize(watch.over(scaling.program(near)).keeping(kept), x, attempt)
            optimum = self.judge(program, _within(x * scaling.variables, near, d))
            if watch.has_seen_kink and bundles_left and optimum.code != Code.CONVERGED and optimum.residual > roughness:
                bundles_left -= 1
                if on_kink := self._by_bundle(program, optimum, roughness):
                    return on_kink
            if ending == Code.STEP_LIMIT and optimum.code == Code.NOT_OPTIMAL:
                return dataclasses.replace(optimum, code=Code.STEP_LIMIT)
            attempt += optimum.code != Code.NOT_OPTIMAL or not (abs(optimum.design - d) > 0.999 * stride).any()
            if optimum.code in (Code.INFEASIBLE, Code.NAN_FOUND):
                starts = [optimum.design, *self._other_starts(program, start, wander)]
                optimum = self._find_feasible(program, starts, soft)
                if optimum.code in (Code.INFEASIBLE, Code.NAN_FOUND, Code.STEP_LIMIT):
                    break
                if attempt > 1:  # it keeps leaping out of the feasible region, so go on in short strides
                    reach = min(reach / 3, 0.05)
        if optimum.code != Code.NOT_OPTIMAL:
            return optimum
        # The kinks of a sampled statistic are too slight for the watch to see.
        if bundles_left and self.may_have_kinks and optimum.residual > roughness:
            optimum = self._by_bundle(program, optimum, roughness) or optimum
        return dataclasses.replace(optimum, code=ending) if optimum.code == Code.NOT_OPTIMAL else optimum

    def _by_bundle(self, program: NLP, start: Optimum, roughness: float) -> Optimum | None:
        """The optimum that the bundle method reaches and certifies, if it does."""
        d, at = start.design, start.at
        sides = np.sign(start.multipliers[len(at.inequalities.value) :])
        for _ in range(_RESCALINGS):
            scaling, tolerance = self.scaling(at, d), max(self._stationary(program), roughness / 10)
            x, found = bundle.descend(scaling.program(program), d / scaling.variables, tolerance)
            if found is None and sides.any():
                x, found = bundle.descend_one_sided(scaling.program(program), x, tolerance, sides)
            has_moved = abs(x - d / scaling.variables).max() > 0.1  # so far that its scales no longer hold
            d = _within(x * scaling.variables, program, d)
            at = program.evaluate(d)
            if has_moved:
                continue
            if found is None:
                break
            if found.spreads.max() < JUMP and self._is_smooth_optimum(program, scaling, d):
                return self.judge(program, d)
            kink = Kink(found.spreads[1 : 1 + len(at.inequalities.value)] > JUMP, found.neighbours * scaling.variables)
            return Optimum(d, Code.CONVERGED, at, scaling.unscaled(found.multipliers), found.residual, kink)
        return None

    def _is_smooth_optimum(self, program: NLP, scaling: Scaling, d: np.ndarray) -> bool:
        is_optimal = self.judge(program, d).code == Code.CONVERGED
        return is_optimal and not lies_on_kink(scaling.program(program), d / scaling.variables)

    def _independent(self, program: NLP, scaling: Scaling, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scaled start, and the equalities to keep. Nonlinear ones show their dependence only where they hold."""
        x, count = d / scaling.variables, len(scaling.equalities)
        met, at = self._onto_equalities(program, scaling, d) if count > 1 else (x, self._equalities(scaling, d))
        kept = independent_rows(at, program.lower < program.upper)
        return (x if len(kept) == count else met), kept

    def _equalities(self, scaling: Scaling, d: np.ndarray) -> Linearized:
        if not len(scaling.equalities):
            return Linearized(np.zeros(0), np.zeros((0, len(d))))
        return self.goals(d).equalities.scaled(scaling.equalities, scaling.variables)

    def _onto_equalities(self, program: NLP, scaling: Scaling, d: np.ndarray) -> tuple[np.ndarray, Linearized]:
        """The scaled design that comes closest to meeting the equalities, and their scaled values there."""

        def equalities(x: np.ndarray) -> Linearized:
            return self._equalities(scaling, np.clip(x * scaling.variables, program.lower, program.upper))

        x = onto_equalities(equalities, *(v / scaling.variables for v in (d, program.lower, program.upper)))
        return x, equalities(x)

    def _other_starts(self, program: NLP, start: np.ndarray, wander: bool) -> list[np.ndarray]:
        reach = 10 * self.scales(start)
        lower = np.where(np.isfinite(program.lower), program.lower, start - reach)
        upper = np.where(np.isfinite(program.upper), program.upper, start + reach)
        shares = [0.5, *np.random.RandomState(0).uniform(size=(_OTHER_STARTS - 1, len(start)))]
        return [start, *(lower + share * (upper - lower) for share in shares if wander)]

    def _find_feasible(self, program: NLP, starts: list[np.ndarray], soft: int) -> Optimum:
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

    def _raise_least_margin(self, program: NLP, start: np.ndarray, soft: int) -> tuple[np.ndarray, bool]:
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
        x, kept = self._independent(program, scaling, start)
        scaled = scaling.program(program).keeping(kept)

        def evaluate(x: np.ndarray) -> Evaluation:
            at, t = scaled.evaluate(x[:-1]), x[-1]
            return Evaluation(
                Linearized(np.array([-t]), -np.eye(1, len(x), len(x) - 1)),
                Linearized(at.inequalities.value - t * gives_way, np.c_[at.inequalities.jacobian, -1.0 * gives_way]),
                Linearized(at.equalities.value, np.pad(at.equalities.jacobian, ((0, 0), (0, 1)))),
            )

        least = scaling.of(at).inequalities.value[gives_way].min(initial=0.0)
        relaxed = NLP(
            evaluate, np.append(scaled.lower, -np.inf), np.append(scaled.upper, 1e-3), lambda x: None, program.blur
        )
        watch = KinkWatch()
        x, ending = self.optimizer._minimize(watch.over(relaxed), np.append(x, least), 0)
        if watch.has_seen_kink and _suits_bundle(program) and np.isfinite(x).all() and x[-1] < FEASIBLE:
            better, found = bundle.descend(relaxed, x, self._stationary(program))
            x, ending = (x, ending) if found is None else (better, Code.CONVERGED)
        d = _within(x[:-1] * scaling.variables, program, start)
        if ending != Code.STEP_LIMIT or not len(scaling.equalities):
            return d, ending == Code.STEP_LIMIT
        # More steps would not help where the equalities conflict.
        return d, bool(abs(self._onto_equalities(program, scaling, d)[1].value).max() < FEASIBLE + program.blur)


def _suits_bundle(program: NLP) -> bool:
    return bool((program.lower < program.upper).any()) and len(program.lower) <= bundle.MOST_VARIABLES


def _within(d: np.ndarray, program: NLP, fallback: np.ndarray) -> np.ndarray:
    return np.clip(d, program.lower, program.upper) if np.isfinite(d).all() else fallback

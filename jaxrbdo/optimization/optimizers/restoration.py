"""Feasibility restoration: looking for any feasible design, after the optimizer has ended at an infeasible one.

The last `soft` inequalities are in units of beta. They give way first when not all can be met, so that the closest
design of an infeasible problem still meets its deterministic constraints.
"""

import dataclasses

import numpy as np

from ...status import Code
from . import bundle
from .equalities import independent_start, onto_equalities
from .kinks import KinkWatch
from .nlp import FEASIBLE, NLP, Evaluation, Linearized, Optimizer, Scaler
from .optimality import Optimum, judge

_RANDOM_STARTS = 3
_UNBOUNDED_RANGE = 10  # scales from the start, in place of an infinite bound
_ENOUGH_MARGIN = 1e-3  # scaled


def other_starts(nlp: NLP, scaler: Scaler, start: np.ndarray) -> list[np.ndarray]:
    """The centre of the bounds, and a few designs scattered within them."""
    distance = _UNBOUNDED_RANGE * scaler.scales(start)
    lower = np.where(np.isfinite(nlp.lower), nlp.lower, start - distance)
    upper = np.where(np.isfinite(nlp.upper), nlp.upper, start + distance)
    shares = [0.5, *np.random.RandomState(0).uniform(size=(_RANDOM_STARTS, len(start)))]
    return [lower + share * (upper - lower) for share in shares]


def restore_feasibility(optimizer: Optimizer, scaler: Scaler, nlp: NLP, starts: list[np.ndarray], soft: int) -> Optimum:
    """The first feasible design that one of the starts leads to, or else the closest."""
    infeasible = []
    for start in starts:
        d, ran_out_of_steps = _maximize_least_margin(optimizer, scaler, nlp, start, soft)
        optimum = judge(nlp, d, scaler, optimizer._allowed_residual(nlp))
        if optimum.code in (Code.CONVERGED, Code.NOT_OPTIMAL):
            return optimum
        if ran_out_of_steps:
            optimum = dataclasses.replace(optimum, code=Code.STEP_LIMIT)
        infeasible.append((_distance_from_feasible(optimum, scaler, soft), optimum))
    _, closest = min(infeasible, key=lambda entry: entry[0])
    return closest


def _distance_from_feasible(optimum: Optimum, scaler: Scaler, soft: int) -> tuple[float, ...]:
    """The violation of the hard constraints and then, to break ties, that of the soft ones."""
    at = optimum.at
    hard = len(at.inequalities.value) - soft
    scaled = scaler.scaling(at, optimum.design).of(at)
    hard_violation = dataclasses.replace(scaled, inequalities=scaled.inequalities[:hard]).violation()
    soft_violation = -at.inequalities.value[hard:].min(initial=0.0)
    return tuple(np.nan_to_num([max(hard_violation, FEASIBLE), soft_violation], nan=np.inf))


def _maximize_least_margin(
    optimizer: Optimizer, scaler: Scaler, nlp: NLP, start: np.ndarray, soft: int
) -> tuple[np.ndarray, bool]:
    """The design at which the least soft inequality is greatest, and whether more steps might have raised it."""
    at = nlp.evaluate(start)
    if not at.is_finite():
        return start, False
    scaling = scaler.scaling(at, start)
    count = len(at.inequalities.value)
    if soft:
        hard = count - soft
        gives_way = np.arange(count) >= hard
        # The soft ones share the scale of the worst, so that they stay comparable.
        common = scaling.inequalities[hard + at.inequalities.value[hard:].argmin()]
        scaling = dataclasses.replace(scaling, inequalities=np.where(gives_way, common, scaling.inequalities))
    else:
        gives_way = np.ones(count, bool)

    x, kept = independent_start(nlp, scaler, scaling, start)
    least = scaling.of(at).inequalities.value[gives_way].min(initial=0.0)
    relaxed = _with_least_margin(scaling.applied_to(nlp).keeping(kept), gives_way)
    x, ending = _minimize_over_kinks(optimizer, relaxed, np.append(x, least))
    d = nlp.clipped_or(x[:-1] * scaling.variables, start)
    if ending != Code.STEP_LIMIT:
        return d, False
    if not len(scaling.equalities):
        return d, True
    # More steps would not help where the equalities conflict.
    _, equalities = onto_equalities(nlp, scaler, scaling, d)
    return d, bool(abs(equalities.value).max() < nlp.allowed_violation)


def _with_least_margin(scaled: NLP, gives_way: np.ndarray) -> NLP:
    """The program in (x, t) that maximises t, where every inequality that gives way is at least t."""

    def evaluate(x_and_t: np.ndarray) -> Evaluation:
        at = scaled.evaluate(x_and_t[:-1])
        t = x_and_t[-1]
        size = len(x_and_t)
        return Evaluation(
            Linearized(np.array([-t]), -np.eye(1, size, size - 1)),
            Linearized(at.inequalities.value - t * gives_way, np.c_[at.inequalities.jacobian, -1.0 * gives_way]),
            Linearized(at.equalities.value, np.pad(at.equalities.jacobian, ((0, 0), (0, 1)))),
        )

    lower = np.append(scaled.lower, -np.inf)
    upper = np.append(scaled.upper, _ENOUGH_MARGIN)
    return NLP(evaluate, lower, upper, on_step=lambda _: None, noise=scaled.noise)


def _minimize_over_kinks(optimizer: Optimizer, relaxed: NLP, start: np.ndarray) -> tuple[np.ndarray, int]:
    """Run the optimizer on the program in (x, t), and then the bundle method if a kink stopped it below t = 0."""
    watch = KinkWatch()
    end, ending = optimizer._minimize(watch.over(relaxed), start, 0)
    is_still_infeasible = np.isfinite(end).all() and end[-1] < FEASIBLE
    if watch.has_seen_kink and is_still_infeasible and bundle.suits(relaxed.lower[:-1], relaxed.upper[:-1]):
        better, certificate = bundle.descend(relaxed, end, optimizer._allowed_residual(relaxed))
        if certificate is not None:
            return better, Code.CONVERGED
    return end, ending

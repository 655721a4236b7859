"""The statistics in the objective and the constraints, checked on fresh samples at the final design."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ...budget import current_budget
from ...errors import listing, warn
from ...model.functions import Function
from ...model.model import Model
from ...model.statistic import slot
from ...numerics.backend import Array, pytree, static, to_host
from ...numerics.kernels import quick_kernel
from ...numerics.stratified import REPLICATES, T95
from ...tables import VIOLATED, Table, element_label
from ..core.run import Run
from ..optimizers.nlp import FEASIBLE, row_scales
from .fresh_estimates import FreshEstimate, fresh_estimate, sample_count

_TOLERANCE = 0.02  # of a response's scatter, as a beta may fall short by 0.02; and of the objective
_NEGLIGIBLE = 1e-4  # of the objective
_DOUBTFUL = 15  # tolerances: a difference that matters even where the interval allows it
_SURE = 1.5  # half-widths: about 99.4%
_MOST_UNDEFINED = 1e-4
_MORE_EFFORT = 8
_EXTERNAL_RUNS, _FEWEST_RUNS = 256, 64


@pytree
class CheckedStatistic:
    """An objective, a constraint or an equality that holds statistics, at the final design.

    Attributes:
        optimized: Its value by the statistics' own methods, as the optimizer saw it.
        sampled: Its value on fresh samples.
        interval: The 95% interval (low, high) of that.
        missed: Whether the fresh samples show the objective to be wrong, or the constraint to be violated.
    """

    _role: str = static()
    optimized: Array
    sampled: Array
    interval: tuple[Array, Array]
    missed: Array
    _unsure: Array

    def __repr__(self) -> str:
        return f"CheckedStatistic(optimized={self.optimized}, sampled={self.sampled}, missed={self.missed})"


@dataclasses.dataclass(frozen=True)
class Checks:
    statistics: dict[str, CheckedStatistic] = dataclasses.field(default_factory=dict)
    fresh: tuple[FreshEstimate, ...] = ()  # one for each estimator
    disagreeing: frozenset[int] = frozenset()  # the estimators of the goals whose fresh value surely differs
    is_settled: bool = True  # whether more samples would change nothing
    doubts: tuple[str, ...] = ()


def _goals_with_statistics(model: Model) -> Iterator[tuple[str, Function, slice]]:
    """Each with its role, and its place among all goals."""
    first = 0
    for role, functions in (
        ("objective", model.objective),
        ("constraint", model.constraints),
        ("equality", model.equalities),
    ):
        for function in functions:
            size = sum(int(np.prod(shape)) for _, shape in function.outputs)
            if _estimators_of(model, function):
                yield role, function, slice(first, first + size)
            first += size


def _estimators_of(model: Model, function: Function) -> set[int]:
    return {k for k in range(len(model.estimators)) if slot(k) in function.inputs}


@quick_kernel
def _combined(functions: list[Function], estimates: dict[str, Array]) -> list[Array]:
    """The goals, for each set of estimates along the first axis."""
    return [jax.vmap(lambda own, f=f: f(own)[f.outputs[0][0]].ravel())(estimates) for f in functions]


responses_at = quick_kernel(Model.responses)


def check_statistics(run: Run, d: np.ndarray, attempt: int = 0) -> Checks:
    """Each attempt has samples of its own."""
    if not run.model.estimators:
        return Checks()
    checks = _checked(run, d, (attempt, 0), 1)
    is_external = any(estimator.function.is_external for estimator in run.model.estimators)
    return checks if checks.is_settled or is_external else _checked(run, d, (attempt, 1), _MORE_EFFORT)


def _external_runs(run: Run, responses: int) -> int:
    """For each external response. Half of the budget stays for the limit states, if there are any."""
    share = current_budget().left // (responses * (2 if run.model.rows.size else 1))
    return 1 << (max(min(share, _EXTERNAL_RUNS), 1).bit_length() - 1)


def _checked(run: Run, d: np.ndarray, labels: tuple[int, int], effort: int) -> Checks:
    responses = responses_at(run.model, d)
    external = sum(g.cost.external_runs for g in responses)
    runs = _external_runs(run, external) if external else 0
    if external and runs < _FEWEST_RUNS:
        budget = current_budget()
        doubt = f"the budget of rb.external, {budget.limit:,} runs, left {budget.left:,}"
        return Checks(doubts=(f"The statistics are not verified: {doubt}.",))
    seed = (*np.asarray(run.key).tolist(), *labels)
    fresh, doubts = [], []
    estimators: tuple[Any, ...] = run.model.estimators
    for estimator, g in zip(estimators, responses, strict=True):
        name = estimator.function.outputs[0][0]
        estimate = fresh_estimate(g, estimator.level, seed, runs if g.cost.is_external else sample_count(g, effort))
        if estimate is None:
            return Checks(doubts=(f"The statistics are not verified: the function in {name!r} raised at a sample.",))
        if not estimate.undefined <= _MOST_UNDEFINED:
            doubts.append(
                f"The function in {name!r} is NaN or infinite with probability {estimate.undefined:.2g} at the last "
                "design, and its statistic leaves that out. Define it there, or bound the variables."
            )
        fresh.append(estimate)
    with np.errstate(all="ignore"):
        return dataclasses.replace(_judged(run, d, fresh), doubts=tuple(doubts))


def _cases(model: Model, fresh: list[FreshEstimate]) -> dict[str, np.ndarray]:
    """The estimates; those without each replicate; and those with one number at a time moved by its tolerance."""
    cases = {}
    for k, (estimator, own) in enumerate(zip(model.estimators, fresh, strict=True)):
        moved = np.tile(own.value, (2 * len(fresh), 1, 1))
        moved[2 * k : 2 * k + 2] += _TOLERANCE * np.eye(2)[:, :, None] * own.scale
        stacked = np.concatenate([own.value[None], own.without_one, moved])
        cases[slot(k)] = stacked.reshape(-1, 2, *estimator.function.outputs[0][1])
    return cases


def _judged(run: Run, d: np.ndarray, fresh: list[FreshEstimate]) -> Checks:
    goals = list(_goals_with_statistics(run.model))
    results = _combined([function for _, function, _ in goals], _cases(run.model, fresh))
    at = run.objective_and_constraints(d)
    every = at.objective + at.inequalities + at.equalities
    slack = 10 * FEASIBLE * row_scales(every, run.minimizer.scales(d))  # what the optimizer itself may leave
    statistics, disagreeing, is_settled = dict[str, CheckedStatistic](), set[int](), True
    for (role, function, place), result in zip(goals, results, strict=True):
        optimized = every.value[place]
        (sampled,), without_one, moved = np.split(result, [1, 1 + REPLICATES])
        half = T95 * (REPLICATES - 1) ** 0.5 * without_one.std(axis=0)
        tolerance = abs(moved - sampled).sum(axis=0)
        tolerance += _NEGLIGIBLE * abs(optimized) if role == "objective" else slack[place]
        difference = abs(sampled - optimized)
        # How far the fresh value is from what the solution claims, and how far it may be.
        error = {"objective": difference, "constraint": -sampled, "equality": abs(sampled)}[role]
        allowed = np.maximum(tolerance, _TOLERANCE * abs(optimized)) if role == "objective" else tolerance
        missed = error - _SURE * half > allowed
        unsure = ~missed & ~(error <= np.maximum(allowed, _DOUBTFUL * tolerance))
        differs = difference - _SURE * half > tolerance
        if (differs | missed).any():
            disagreeing |= _estimators_of(run.model, function)
        is_settled &= not ((difference > tolerance) & ~differs | (error > allowed) & ~missed).any()

        name, shape = function.outputs[0]
        numbers = optimized, sampled, (sampled - half, sampled + half), missed, unsure
        shaped = jax.tree.map(lambda part, shape=shape: part.reshape(shape)[()], numbers)
        statistics[f"{name} ({role})" if name in statistics else name] = CheckedStatistic(role, *shaped)
    return Checks(statistics, tuple(fresh), frozenset(disagreeing), is_settled)


def _elements(statistics: dict[str, CheckedStatistic]) -> Iterator[tuple[str, CheckedStatistic]]:
    for name, whole in to_host(statistics).items():
        for index in np.ndindex(whole.sampled.shape):
            yield element_label(name, index), jax.tree.map(lambda part, index=index: part[index], whole)


def _interval_text(one: CheckedStatistic) -> str:
    return f"{one.interval[0]:.6g} to {one.interval[1]:.6g}"


def statistics_table(statistics: dict[str, CheckedStatistic]) -> Table:
    elements = sorted(_elements(statistics), key=lambda element: element[1]._role != "objective")
    rows = [(label, f"{one.optimized:.6g}", f"{one.sampled:.6g}", _interval_text(one)) for label, one in elements]
    marks = [VIOLATED if one.missed else "unsure" * bool(one._unsure) for _, one in elements]
    return Table(("statistic", "optimized", "on fresh samples", "95% interval"), rows, marks)


def warn_of_statistics(run: Run, checks: Checks) -> None:
    for doubt in checks.doubts:
        warn(doubt)
    missed, unsure = [], []
    for label, one in _elements(checks.statistics):
        subject = "the objective" if one._role == "objective" else f"{one._role} {label!r}"
        figures = f"{one.sampled:.5g} (95% interval {_interval_text(one)}), not {one.optimized:z.5g}"
        if one.missed:
            missed.append(f"{subject} is {'' if one._role == 'objective' else 'violated, at '}{figures}")
        elif one._unsure:
            unsure.append(f"{subject} is {figures}")
    if missed:
        estimators: tuple[Any, ...] = run.model.estimators
        cure = "Leave out the statistic's method: the default samples it, and corrects itself for a rare loss."
        if all(estimators[k].is_default for k in checks.disagreeing):
            cure = "A rare loss may be the cause: smooth its steps, or make it a limit state with a target."
        if any(estimators[k].function.is_external for k in checks.disagreeing):
            cure = "Take a finer method, such as rb.EDR() or more samples, or make a rare loss a limit state."
        warn(f"On fresh samples {listing(missed, separator='; ')}. {cure}")
    if unsure:
        warn(
            f"Fresh samples could not verify a statistic: {listing(unsure, separator='; ')}. A few extreme values "
            "rule it, as from a rare loss or from dividing by a variable that can reach zero. Make such a loss a "
            "limit state, and such a variable rb.Lognormal."
        )

"""The verb `multistart`."""

import dataclasses
from typing import Any

import numpy as np

from ..budget import current_budget, with_budget
from ..errors import ConvergenceError, InfeasibleError, ProblemError, listing, number_between, warn, whole_number
from ..inputs.layout import Layout
from ..model.problem import Problem
from ..numerics.backend import Array, is_traced, pytree, static
from ..status import Code, Severity
from ..tables import Table
from .core.run import Outcome, Run, Strategy
from .design_space import narrowed_bounds, ranges_over_bounds, space_filling
from .optimizers.nlp import Optimizer
from .robust.statistic_checks import Checks, warn_of_statistics
from .setup import pose, start_run
from .solution import Solutions
from .solution_builder import solution_of, verified_solution, warn_of_doubtful_goals, warn_of_misses
from .solve import corrected_outcome, interruptible, outcome_from
from .strategies.calibrated import Calibrated
from .strategies.pma import PMA

_SAME = 0.02  # of each variable's scale


@pytree
class Optima(Solutions):
    """A sequence of the distinct solutions, the cheapest first.

    Attributes:
        counts: How many starts ended at each.
        failures: How many ended at none.
        ranges: By limit state, its (least, greatest) value over the bounds, with the random variables at their means.
        bounds: By design variable, the (lower, upper) bounds that were used.
        evaluations: Spent on the ranges and on all starts.
    """

    _rows: Layout = static()
    counts: tuple[int, ...]
    failures: int
    ranges: dict[str, tuple[Array, Array]]
    bounds: dict[str, tuple[Array, Array]]
    converged: Any
    evaluations: Any

    def _blocks(self) -> list[str | Table]:
        optima = [(f"{s.objective:.7g}", str(count), *s._summary()) for s, count in zip(self, self.counts, strict=True)]
        low, high = self._rows.join_pairs(self.ranges)
        notes = np.select([high <= 0, low > 0], ["never safe", "always safe"], "")
        ranges = [
            (k, f"{a:.5g}", f"{b:.5g}", note) for k, a, b, note in zip(self._rows.labels, low, high, notes, strict=True)
        ]
        return [
            f"Distinct optima: {len(self)}. Starts that failed: {self.failures}. {self.evaluations:,} evaluations.",
            Table(("objective", "starts", "meets target", "design"), optima),
            *[Table(("limit state", "least at the means", "greatest", ""), ranges)] * bool(ranges),
        ]


@dataclasses.dataclass
class _Found:
    run: Run
    outcome: Outcome
    count: int
    counts: dict[str, Any]  # of external runs
    checks: Checks | None = None

    @property
    def cost(self) -> float:
        return self.run.objective_and_constraints(self.outcome.design).objective.value[0]

    def is_same(self, other: "_Found") -> bool:
        """Variables that the objective ignores can lie anywhere in a range at one optimum."""
        d, scales = self.outcome.design, self.run.minimizer.scales(self.outcome.design)
        is_apart = abs(d - other.outcome.design) > _SAME * scales
        is_ignored = (
            sum(
                abs(self.run.objective_and_constraints(x).objective.jacobian[0])
                for x in (d, (d + other.outcome.design) / 2)
            )
            == 0
        )
        return not (is_apart & ~(is_ignored & np.isclose(self.cost, other.cost, rtol=1e-3, atol=0))).any()


def _distinct(found: list[_Found]) -> list[_Found]:
    kept: list[_Found] = []
    for one in sorted(found, key=lambda one: (one.outcome.code >= Severity.ERROR, one.cost)):
        twin = next((other for other in kept if other.is_same(one)), None)
        if twin is None or (twin.outcome.code < Severity.ERROR <= one.outcome.code):
            kept.append(dataclasses.replace(one))
        else:
            twin.count += one.count
    return kept


@with_budget
def multistart(
    problem: Problem,
    method: Strategy | None = None,
    *,
    starts: int = 16,
    narrow: float = 0.0,
    optimizer: Optimizer | None = None,
    seed: Any = 0,
    verify: bool = True,
    throw: bool = True,
) -> Optima:
    """`solve` from many starts: the distinct optima, the cheapest first. More starts may find a cheaper one.

    Args:
        starts: How many: the declared start, and a Latin hypercube over the bounds. At most 10,000.
        narrow: Pull the bounds of each designed mean in by this many standard deviations of its variable.
        throw: Whether to raise if no start succeeds.
    """
    count = whole_number("multistart: starts", starts, 1, 10_000)
    posed = pose(problem, method, optimizer, None, seed)
    if not posed.is_known or is_traced(posed.parameters):
        raise ProblemError("multistart cannot be traced; differentiate rb.solve, started from its best design.")
    method, (run, start) = posed.method, start_run(posed)
    for k in np.flatnonzero(~np.isfinite(run.upper - run.lower)):
        raise ProblemError(f"multistart needs finite bounds, which {run.model.design.labels[k]!r} lacks.")
    if narrow != 0:
        run.lower, run.upper = narrowed_bounds(run, number_between("multistart: narrow", narrow, 0, 100))
    low, high = ranges_over_bounds(run)
    never_safe = [repr(run.model.rows.labels[row]) for row in np.flatnonzero(run.has_target & (high <= 0))]
    runs = [run]

    def solved(method: Strategy, start: np.ndarray, count: int = 1) -> _Found:
        runs.append(run.restarted(start))
        before = current_budget().runs, current_budget().gradient_runs
        with interruptible(runs[-1], method):
            outcome = outcome_from(runs[-1], method, start)
        counts = {
            "evaluations": current_budget().runs - before[0],
            "gradient_evaluations": current_budget().gradient_runs - before[1],
        }
        return _Found(runs[-1], outcome, count, counts if run.cost.is_external else {})

    def checked(one: _Found) -> _Found:
        last, outcome, checks = corrected_outcome(one.run, method, one.outcome)
        runs[runs.index(one.run)] = last  # its counts go on from the first run's
        return _Found(last, outcome, one.count, one.counts, checks)

    # Calibration only polishes a first-order optimum, so starts that share one need only one.
    first = PMA() if isinstance(method, Calibrated) and not run.model.observed else method
    found = [solved(first, np.clip(start, run.lower, run.upper))]
    if not (never_safe and found[0].outcome.code == Code.INFEASIBLE):
        found += [solved(first, d) for d in space_filling(run, count - 1)]
    tried = len(found)
    if first is not method:
        found = [solved(method, one.outcome.design, one.count) for one in _distinct(found)]
    if verify and run.model.estimators:
        found = [checked(one) for one in _distinct(found)]
    good = [one for one in _distinct(found) if one.outcome.code < Severity.ERROR]
    troubled = sum(
        one.count for one in found if one.outcome.code >= Severity.ERROR and one.outcome.code != Code.INFEASIBLE
    )

    rows, design = run.model.rows, run.model.design
    budget, spent, solutions = current_budget(), current_budget().runs, []
    for waiting, one in zip(range(len(good), 0, -1), good, strict=True):
        with budget.reserving(budget.left - budget.left // waiting):  # an equal share for each verification
            if verify:
                solution, one.checks = verified_solution(one.run, method, one.outcome, one.checks)
            else:
                solution = solution_of(one.run, method, one.outcome, verify=False)
            solutions.append(dataclasses.replace(solution, **one.counts))
    optima = Optima(
        tuple(solutions),
        rows,
        tuple(one.count for one in good),
        tried - sum(one.count for one in good),
        {name: (rows.split(low)[name], rows.split(high)[name]) for name in rows.names},
        {name: (design.split(run.lower)[name], design.split(run.upper)[name]) for name in design.names},
        bool(good),
        spent if run.cost.is_external else sum(each.evaluations for each in runs),
    )
    if good:
        warn_of_doubtful_goals(run, good[0].outcome.design)
        warn_of_statistics(good[0].run, good[0].checks or Checks())
        warn_of_misses(good[0].run, optima[0])
        if troubled:
            warn(f"multistart: {troubled} of {count} starts did not converge, so an optimum may be missing.")
    elif throw and troubled:
        raise ConvergenceError("multistart: no start converged; rb.solve from one of them will say why.", optima)
    elif throw:
        cause = (
            f" Limit state {listing(never_safe)} fails at the means everywhere within the bounds." if never_safe else ""
        )
        raise InfeasibleError(
            f"multistart found no feasible design.{cause} Widen the bounds or lower the target.", optima
        )
    return optima

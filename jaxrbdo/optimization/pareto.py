"""The verb `pareto`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..budget import with_budget
from ..errors import ConvergenceError, ProblemError, listing, warn, whole_number
from ..model.problem import Problem
from ..model.statistic import Statistic
from ..numerics.backend import Array, is_traced, pytree
from ..reliability.methods.moment_methods import MomentMethod
from ..tables import Table
from .core.run import Strategy
from .optimizers.nlp import Optimizer
from .robust.rare_losses import with_tails
from .robust.statistic_checks import check_statistics
from .robust.statistics import Mean, Std
from .setup import pose, start_run
from .solution import Solution, Solutions
from .solve import solve

_SAME = 1e-4  # of the largest std


@pytree
class Front(Solutions):
    """A sequence of solutions, from the least mean to the least spread. None is better than another in both.

    Attributes:
        mean, std: Of the response, one for each solution.
        failures: How many points of the front were not found.
    """

    mean: Array
    std: Array
    failures: int
    converged: Any

    def _figures(self) -> dict[str, Any]:
        return {"mean": self.mean, "std": self.std}

    def _blocks(self) -> list[str | Table]:
        rows = [(f"{m:.6g}", f"{s:.6g}", *one._summary()) for m, s, one in zip(self.mean, self.std, self, strict=True)]
        title = f"Points on the mean-spread front: {len(self)}. Not found: {self.failures}."
        return [title, Table(("mean", "std", "meets target", "design"), rows)]


@with_budget
def pareto(
    problem: Problem,
    method: Strategy | None = None,
    *,
    function: Callable[..., Any] | None = None,
    moments: MomentMethod | None = None,
    points: int = 9,
    optimizer: Optimizer | None = None,
    start: Mapping[str, Any] | None = None,
    seed: Any = 0,
    verify: bool = True,
) -> Front:
    """The designs that trade a response's mean against its spread, each meeting the problem's targets.

    It minimises the mean under evenly spaced limits on the std, which reaches non-convex parts of the front too.

    Args:
        method: The strategy of each `solve`.
        function: The response; by default that of the objective.
        moments: Its moment method; by default the objective's, or else that of `Mean`.
        points: How many, with both ends. At most 1,000.
    """
    points = whole_number("pareto: points", points, 2, 1000)
    objective = getattr(problem, "objective", None)
    if function is None and isinstance(objective, Statistic):
        measure: Any = objective._measures[0]
        if any(other.function is not measure.function for other in objective._measures):
            raise ProblemError("pareto: the objective combines several functions; pass one as function=.")
        function, moments = measure.function, moments or (measure.method if measure.level is None else None)
    function = function or objective
    if function is None:
        raise ProblemError("pareto needs a Problem with an objective, or a response as function=.")
    mean, std = Mean(function, moments), Std(function, moments)
    posed = pose(
        problem.replace(objective=mean, constraints={"std": std}, equalities=None), method, optimizer, start, seed
    )
    if is_traced(posed.parameters):
        raise ProblemError("pareto cannot be traced; differentiate rb.solve at one of its points.")
    run, found = start_run(posed)[0], list[tuple[float, float, Solution]]()

    def add(objective: Statistic, start: Any, limit: float | None = None) -> tuple[float, float, Solution]:
        constraints = {**(problem.constraints or {}), **({} if limit is None else {"limit on the std": limit - std})}
        posed = problem.replace(objective=objective, constraints=constraints)
        solution = solve(posed, method, optimizer=optimizer, start=start, seed=seed, verify=verify)
        d = run.model.design.join(solution.design)
        wide = with_tails(run, check_statistics(run, d), d) if verify and moments is None else None
        goals = (wide or run).objective_and_constraints(d)
        found.append((goals.objective.value[0], goals.inequalities.value[0], solution))
        return found[-1]

    cheapest = add(mean, start)
    steadiest = min((add(std, own) for own in (cheapest[2].design, start)), key=lambda point: point[1])
    close, missed = _SAME * cheapest[1], []
    if cheapest[1] - steadiest[1] > close:
        # The first limit finds the best mean among designs that share the least spread.
        for limit in np.linspace(steadiest[1] + close / 2, cheapest[1], points)[:-1]:
            within = [point for point in found if point[1] <= limit]
            try:
                add(mean, min(within, key=lambda point: point[0])[2].design, limit)
            except ConvergenceError:
                missed.append(f"{limit:.4g}")
    front: list[tuple[float, float, Solution]] = []
    for point in sorted(found, key=lambda point: point[:2]):
        if not front or point[1] < front[-1][1] - close:
            front.append(point)
    if missed:
        warn(f"pareto: no optimum was found under the limit {listing(missed)} on the std, so the front has gaps.")
    means, stds, solutions = zip(*front, strict=True)
    return Front(solutions, np.array(means), np.array(stds), len(missed), not missed)

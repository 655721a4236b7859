"""Discrete design variables, under any strategy: enumeration of a small grid, and branch and bound beyond."""

import itertools
import math

import numpy as np

from ..errors import ProblemError, warn
from ..model.model import Model
from ..numerics.backend import Array
from ..numerics.batching import for_each
from ..status import Code, Severity
from .core.run import Outcome, Run, Screen, Strategy
from .optimizers.nlp import FEASIBLE

MOST_CHOICES = 40
MOST_SOLVES = 1000
_SMALL_GRID = 200_000  # with no continuous variable, so that a grid point is one evaluation
_SMALL_MIXED_GRID = 16  # with some, so that it is a solve
_WINDOW = 1024
_RANDOM_STARTS = 3
_SEVERAL_OPTIMA = "with the choices relaxed the problem has several local optima, so their costs are no sure bounds"

Options = dict[int, np.ndarray]  # by position in the design vector, ascending


@for_each
def _goals(model: Model, d: Array) -> Array:
    return model.objective_and_constraints(d)


def solve_with_choices(run: Run, method: Strategy, start: np.ndarray) -> Outcome:
    options = run.variables.options()
    if not options:
        return method._solve(run, start)
    search, size = _Search(run, method, options), math.prod(map(len, options.values()))
    is_mixed = np.delete(run.lower < run.upper, list(options)).any()
    if not is_mixed and size <= _SMALL_GRID:
        search.cheapest_first(start)
    elif size <= _SMALL_MIXED_GRID or (size <= MOST_SOLVES and _lookup(run, start, options) is not None):
        for design in _grid(start, options):
            search.solve_at(design)
    else:
        _require_relaxable(run, start, options)
        search.branch_and_bound(start)
    outcome = search.outcome()
    if search.doubt and outcome.code < Severity.ERROR and not run.is_restart:
        warn(
            f"Branch and bound may have missed a cheaper design: {search.doubt}. "
            "Use rb.multistart, or offer so few options that they are enumerated."
        )
    return outcome


def _grid(start: np.ndarray, options: Options) -> np.ndarray:
    values = np.array(list(itertools.product(*options.values())))
    designs = np.tile(start, (len(values), 1))
    designs[:, list(options)] = values
    return designs


def _lookup(run: Run, start: np.ndarray, options: Options) -> int | None:
    """A choice that changes some function with no slope to show for it, as an index into a table does."""
    rows, u = np.arange(run.model.rows.size), np.full((run.model.rows.size, run.dimension), 0.3)

    def functions(k: int, value: float) -> tuple[np.ndarray, np.ndarray]:
        d = np.where(np.arange(len(start)) == k, value, start)
        goals = run.objective_and_constraints(d)
        every = goals.objective + goals.inequalities + goals.equalities + run.at_points(d, rows, u)
        return every.value, every.jacobian[:, k]

    for k, values in options.items():
        (low, low_slope), (high, high_slope) = (functions(k, value) for value in values[[0, -1]])
        if ((low != high) & (low_slope == 0) & (high_slope == 0)).any():
            return k
    return None


def _require_relaxable(run: Run, start: np.ndarray, options: Options) -> None:
    if len(options) > MOST_CHOICES:
        raise ProblemError(
            f"variables holds {len(options)} choices; the limit is {MOST_CHOICES}. Make some an rb.Design, and round."
        )
    if (k := _lookup(run, start, options)) is not None:
        raise ProblemError(
            f"The choice {run.model.design.labels[k]!r} acts through a step or an index, which branch and bound cannot "
            f"follow, and the grid is too large to enumerate. Interpolate with jnp.interp, or offer at most "
            f"{MOST_SOLVES:,} combinations."
        )


class _Search:
    def __init__(self, run: Run, method: Strategy, options: Options) -> None:
        self.run, self.method, self.options = run, method, options
        self.is_choice = np.isin(np.arange(len(run.lower)), list(options))
        self.best: Outcome | None = None
        self.closest: Outcome | None = None
        self.failure: Outcome | None = None  # of a solve that might have been the best
        self.cost, self.solves = np.inf, 0
        self.doubt = ""  # why branch and bound cannot vouch for its optimum

    def solve_within(self, lower: np.ndarray, upper: np.ndarray, start: np.ndarray) -> tuple[Outcome, float]:
        self.solves += 1
        outcome = self.method._solve(self.run.within(lower, upper), np.clip(start, lower, upper))
        if outcome.code >= Severity.ERROR and outcome.code not in (Code.INFEASIBLE, Code.NAN_FOUND):
            self.failure = outcome
        return outcome, self.run.objective_and_constraints(outcome.design).objective.value[0]

    def solve_at(self, design: np.ndarray) -> Outcome:
        """With the choices as they are in `design`."""
        bounds = (np.where(self.is_choice, design, bound) for bound in (self.run.lower, self.run.upper))
        outcome, cost = self.solve_within(*bounds, design)  # type: ignore[call-arg]
        if outcome.code < Severity.ERROR and self.could_improve(cost):
            self.best, self.cost = outcome, cost
        if self.closest is None or outcome.least_margin > self.closest.least_margin:
            self.closest = outcome
        return outcome

    def could_improve(self, cost: float) -> bool:
        return self.best is None or cost < self.cost - 1e-7 * abs(self.cost)

    def has_solves_left(self, design: np.ndarray) -> bool:
        if self.solves >= MOST_SOLVES:
            self.failure = Outcome(design, Code.TOO_MANY_CHOICES)
        return self.solves < MOST_SOLVES

    def cheapest_first(self, start: np.ndarray) -> None:
        """Each rejected design leaves a screen, which rules out in one batch the designs that fail as it did."""
        run, designs = self.run, _grid(start, self.options)
        goals = _goals(run.model, designs, _WINDOW)
        scaling = run.minimizer.scaling(run.objective_and_constraints(start), start)
        inequalities, equalities = np.split(goals[:, 1:], [len(scaling.inequalities)], axis=1)
        violations = np.hstack([-inequalities / scaling.inequalities, abs(equalities) / scaling.equalities])
        worst = np.nan_to_num(violations.max(axis=1, initial=0.0) + 0 * goals[:, 0], nan=np.inf)
        order = np.argsort(goals[:, 0], kind="stable")
        allowed, screens = order[worst[order] <= max(FEASIBLE, worst.min())], list[Screen]()
        for first in range(0, len(allowed), _WINDOW):
            waiting, unused = designs[allowed[first : first + _WINDOW]], list(screens)
            while len(waiting):
                if unused:
                    waiting = waiting[~unused.pop()(waiting)]
                    continue
                if not self.has_solves_left(waiting[0]):
                    return
                outcome, waiting = self.solve_at(waiting[0]), waiting[1:]
                if self.best is not None:
                    return
                if outcome.screen is not None and outcome.screen not in screens:
                    screens.append(outcome.screen)
                    unused.append(outcome.screen)
        self.solve_at(designs[allowed[-1]])  # the dearest design is the likeliest to come close

    def branch_and_bound(self, start: np.ndarray) -> None:
        """It is exact only if each relaxation has one optimum, so other starts put that to the test."""
        root = self.solve_within(self.run.lower, self.run.upper, start)
        self.branch_from(*root)
        if self.run.is_restart or self.failure is not None:
            return
        costs = [root[1]] if root[0].code < Severity.ERROR else []
        for d in self.other_starts(start):
            outcome = self.method._solve(self.run, d)
            cost = self.run.objective_and_constraints(outcome.design).objective.value[0]
            if outcome.code < Severity.ERROR and all(abs(cost - known) > self.error(outcome) for known in costs):
                self.doubt = _SEVERAL_OPTIMA
                costs.append(cost)
                self.branch_from(outcome, cost)

    def other_starts(self, start: np.ndarray) -> list[np.ndarray]:
        """The least options, the greatest, and some between."""
        lower, upper = (np.where(self.is_choice, bound, start) for bound in (self.run.lower, self.run.upper))
        shares = [0.0, 1.0, *np.random.RandomState(0).uniform(size=(_RANDOM_STARTS, len(start)))]
        return [np.clip(lower + share * (upper - lower), lower, upper) for share in shares]

    def error(self, outcome: Outcome) -> float:
        """By how much two solves that end at one optimum can differ in cost."""
        is_rough = self.run.cost.noise > 0 or outcome.stationary is None or outcome.stationary.held.lacks_curvature
        scaling = self.run.minimizer.scaling(self.run.objective_and_constraints(outcome.design), outcome.design)
        return (5e-3 if is_rough else 1e-4) * scaling.objective[0]

    def branch_from(self, root: Outcome, root_cost: float) -> None:
        """Depth first. A node lets its choices range between their options, which bounds its cost from below."""
        nodes, solved = [(self.run.lower, self.run.upper, root.design, -np.inf)], [(root, root_cost)]
        while nodes and self.has_solves_left(root.design):
            lower, upper, d, bound = nodes.pop()
            if not self.could_improve(bound):
                continue
            outcome, cost = solved.pop() if solved else self.solve_within(lower, upper, d)
            if outcome.code == Code.NAN_FOUND:
                self.doubt = "it left out a range of options in which the response was NaN"
            if outcome.code < Severity.ERROR and cost < bound and cost < bound - self.error(outcome):
                self.doubt = _SEVERAL_OPTIMA
            if outcome.code >= Severity.ERROR or not self.could_improve(cost):
                continue
            d = outcome.design
            nearest = self.rounded(d)
            offsets = abs(d - nearest) / self.run.minimizer.scales(d)
            if offsets.max() < 1e-5 and self.solve_at(nearest).code < Severity.ERROR:
                continue
            k = int(offsets.argmax())
            if offsets[k] > 0:
                values, only = self.options[k], np.arange(len(d)) == k
                down = (lower, np.where(only, values[values < d[k]][-1], upper), d, cost)
                up = (np.where(only, values[values > d[k]][0], lower), upper, d, cost)
                nodes += [down, up] if nearest[k] > d[k] else [up, down]
            elif (lower < upper)[self.is_choice].any():
                self.doubt = "it left out a range of options whose best design failed when it was solved again"

    def rounded(self, d: np.ndarray) -> np.ndarray:
        nearest = d.copy()
        nearest[list(self.options)] = [values[abs(values - d[k]).argmin()] for k, values in self.options.items()]
        return nearest

    def outcome(self) -> Outcome:
        if self.closest is None:
            self.solve_at(self.rounded(self.run.steps[-1][0]))
        found = self.best or self.closest
        assert found is not None
        return found if self.failure is None else Outcome(found.design, self.failure.code, rows=self.failure.rows)

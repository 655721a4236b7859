"""The state of one external function: a box for each call of a verb that is using it."""

import contextlib
import dataclasses
import itertools
import threading
from typing import Any

from ..budget import Budget
from ..inputs.layout import Layout
from .cache import Cache
from .callbacks import register
from .differences import Differences
from .launcher import Launcher
from .runner import Runner
from .solver import SelfContained, Solver

_numbers = itertools.count()


class Boxes:
    """The boxes of one external function, for one layout of its inputs.

    A box's memory lasts for one verb, since the solver may have changed by the next. The next one takes over its
    number, which compiled programs may hold. Verbs that are under way at the same time have different numbers.
    """

    def __init__(self, external: Any, solver: Solver, inputs: Layout, turn: Any) -> None:
        self._external = external
        self._solver = solver
        self._inputs = inputs
        self._turn = turn
        self._lock = threading.Lock()
        self._of_verbs: dict[int, Differences] = {}  # by number
        self._number_outside_verbs = next(_numbers)
        self._traced_outside_verbs: Differences | None = None  # kept alive for the user's compiled programs
        self._cache_outside_verbs: Cache | None = None
        self._with_outputs: Differences | None = None  # the latest that learnt the outputs' shapes
        self.latest_of_a_verb: Differences | None = None

    def of_verb(self, budget: Budget) -> Differences:
        """The box of the verb with this budget, which is made at its first call."""
        with self._lock:
            boxes = self._of_verbs.values()
            if own := next((box for box in boxes if box.runner.budget is budget), None):
                return own
            free = [box.number for box in boxes if not box.runner.budget.is_open]
            solver = self._solver_now()
            box = self._new(free[0] if free else next(_numbers), solver, budget, _cache_of(solver))
            self._of_verbs[box.number] = self.latest_of_a_verb = box
            register(box)
        budget.runners.append(box.runner)
        if solver.budget is not None:
            budget.user_limits.append(solver.budget)
        return box

    def outside_verbs(self, is_traced: bool) -> Differences:
        """A box for one call by the user. Such calls share one check of the cache, while the solver looks the same."""
        with self._lock:
            solver = self._solver_now()
            cache = _cache_of(solver)
            earlier = self._cache_outside_verbs
            if cache is not None and earlier is not None and cache.is_like(earlier):
                cache = earlier
            self._cache_outside_verbs = cache
            box = self._new(self._number_outside_verbs, solver, Budget(is_open=False), cache)
            if is_traced:
                self._traced_outside_verbs = box
                register(box)
        return box

    def remember(self, box: Differences) -> None:
        """Keep its outputs' shapes for calls under `jit`, which cannot find them by a run."""
        self._with_outputs = box

    def _solver_now(self) -> Solver:
        function = self._solver.function
        if isinstance(function, SelfContained):
            return dataclasses.replace(self._solver, function=function.reloaded())  # type: ignore[arg-type]
        return self._solver

    def _new(self, number: int, solver: Solver, budget: Budget, cache: Cache | None) -> Differences:
        launcher = Launcher(solver, self._turn if budget.is_open else contextlib.nullcontext())
        runner = Runner(self._external, solver, self._inputs, budget, launcher, cache)
        box = Differences(number, runner, solver.noise)
        if self._with_outputs is not None:
            runner.outputs = runner.outputs or self._with_outputs.runner.outputs
            runner.labels = self._with_outputs.runner.labels
        if self.latest_of_a_verb is not None:  # a verb measures them again, unless its numbers are traced
            box.spreads = self.latest_of_a_verb.spreads
        return box


def _cache_of(solver: Solver) -> Cache | None:
    return None if solver.store is None else Cache(solver.store, solver)

"""The budget of external runs during one call of a verb: how many were made, how many may be, and which failed.

A callback must not raise, since JAX would bury the error. It leaves it here and returns NaN, and the error is
raised when its kernel comes back.
"""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

from .errors import ConvergenceError, ProblemError, listing, warn

P = ParamSpec("P")
T = TypeVar("T")

DEFAULT_LIMIT = 20_000
_MOST_RESTARTS = 8


class BudgetSpent(ConvergenceError):
    """The next step needs more runs than are left."""


class Noisy(ProblemError):
    """An external function's output is too rough for finite differences of any size."""


class _Restart(BaseException):
    """Ends a verb that is to begin again. No other handler is to catch it."""


@dataclasses.dataclass(eq=False)
class Budget:
    """The account of one call of a verb. `points` decide what it can afford; `runs` are what the solvers really did."""

    is_open: bool = True
    raise_on_nan: bool = False
    user_limits: list[int] = dataclasses.field(default_factory=list)  # those that users gave
    runners: list[Any] = dataclasses.field(default_factory=list)  # of the external functions that draw on it
    default_limit: int = DEFAULT_LIMIT
    reserved: int = 0
    points: int = 0  # those from a cache too, so that a resumed call decides as the first one did
    runs: int = 0  # retries and checks of a cache too
    gradient_runs: int = 0
    failures: list[str] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)
    stop: BaseException | None = None
    lock: Any = dataclasses.field(default_factory=threading.RLock)  # XLA may call back from several threads at once
    _restarts: int = 0
    _earlier_runs: tuple[int, int] = (0, 0)  # of values and of gradients, before a restart

    @property
    def limit(self) -> int:
        return min(self.user_limits, default=self.default_limit)

    @property
    def left(self) -> int:
        return max(self.limit - self.points - self.reserved, 0)

    def spend(self, points: int) -> None:
        """Claim new points, or raise if there are too few left."""
        if self.is_open and points > self.left:
            raise BudgetSpent(
                f"The budget of {self.limit:,} external runs ran out: {self.points:,} were made, and the next step "
                "needs more than are left. Raise rb.external(budget=), with cache= to keep the finished runs; or take "
                "a method that needs fewer runs, such as search='hmv' or search='hlrf'."
            )
        self.points += points

    def request(self, runs: int, what: str) -> None:
        """For a count that the user gave, which only a budget that the user gave too can refuse."""
        self.default_limit += runs
        if runs > self.left:
            raise BudgetSpent(f"{what} needs {runs:,} external runs; rb.external(budget=) leaves {self.left:,}.")

    @contextlib.contextmanager
    def reserving(self, runs: int) -> Iterator[None]:
        """The block ends quietly where it would eat into so many runs, or finds that it cannot have gradients."""
        self.reserved += runs
        try:
            yield
            self.raise_if_stopped()
        except BudgetSpent:
            self.stop = None
        except Noisy as error:
            self.stop = None
            self.doubt(f"No design point could guide the sampling. {error}")
        finally:
            self.reserved -= runs

    def doubt(self, message: str) -> None:
        """Warn when the verb returns, since a callback may be in another thread. Outside a verb, warn at once."""
        if not self.is_open:
            warn(message)
        elif message not in self.doubts:
            self.doubts.append(message)

    def restart(self) -> None:
        """Begin the verb again, since a solver's noise is not what its tolerances were set for. No run is repeated."""
        if self.is_open and self._restarts < _MOST_RESTARTS:
            raise _Restart

    def _rewind(self) -> None:
        """Undo the claims of the verb's last start. Its runs are set aside until the next start lowers the problem."""
        self.count_earlier_runs()
        self._restarts += 1
        self._earlier_runs = self.runs, self.gradient_runs
        self.runs = 0
        self.gradient_runs = 0
        self.default_limit = DEFAULT_LIMIT
        self.stop = None

    def count_earlier_runs(self) -> None:
        """Count the runs from before a restart as if they were made now."""
        self.runs += self._earlier_runs[0]
        self.gradient_runs += self._earlier_runs[1]
        self._earlier_runs = 0, 0

    def raise_if_stopped(self) -> None:
        if self.stop is not None:
            raise self.stop

    def counted(self, result: T, runs_before: int = 0, gradients_before: int = 0) -> T:
        """The result, with the true counts."""
        counts = {"evaluations": self.runs - runs_before, "gradient_evaluations": self.gradient_runs - gradients_before}
        fields: Any = result
        return dataclasses.replace(fields, **{k: count for k, count in counts.items() if hasattr(result, k)})


_current: ContextVar[Budget | None] = ContextVar("budget", default=None)


def current_budget() -> Budget:
    """That of the verb under way; outside one, a closed one, which sets no limit."""
    return _current.get() or Budget(is_open=False)


def raise_if_stopped() -> None:
    if (current := _current.get()) is not None:
        current.raise_if_stopped()


def with_budget(verb: Callable[P, T]) -> Callable[P, T]:
    """Give each call of the verb a budget. A verb that another one calls shares its budget."""

    @functools.wraps(verb)
    def run(*args: P.args, **settings: P.kwargs) -> T:
        if _current.get() is not None:
            return verb(*args, **settings)
        budget = Budget()
        token = _current.set(budget)
        try:
            result = _with_restarts(budget, functools.partial(verb, *args, **settings))
        except Exception as error:
            if budget.failures:
                error.add_note(f"Failed external runs: {listing(budget.failures, 3, '; ')}.")
            for doubt in budget.doubts:
                error.add_note(doubt)
            raise
        finally:
            budget.is_open = False
            _current.reset(token)
        for doubt in budget.doubts:
            warn(doubt)
        if budget.failures:
            warn(
                f"{len(budget.failures):,} of {budget.points:,} external runs raised or gave NaN, which counts as "
                f"failure: {listing(budget.failures, 3, '; ')}."
            )
        return result

    return run


def _with_restarts(budget: Budget, verb: Callable[[], T]) -> T:
    while True:
        try:
            return _unless_stopped(budget, verb)
        except _Restart:
            budget._rewind()


def _unless_stopped(budget: Budget, verb: Callable[[], T]) -> T:
    """A callback's error comes first: whatever the verb made of the NaN that it left, result or error, is void."""
    try:
        result = verb()
    except Exception as error:
        if budget.stop is not None and budget.stop is not error:
            raise budget.stop from budget.stop.__cause__
        raise
    budget.raise_if_stopped()
    return result

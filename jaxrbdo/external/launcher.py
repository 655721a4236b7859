"""Making runs, one after another or on an executor, and repeating those that raise."""

import collections
import contextlib
import contextvars
import dataclasses
import functools
import queue
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ..errors import Error, ProblemError, ReliabilityWarning
from . import worker
from .solver import SelfContained, Solver

_USUAL_RETRIES = 2
_RETRIES_IF_THEY_HELP = 6  # if one run in ten raises at random, one point in ten million is then lost

# The thread pools that have a thread waiting for the present code.
_occupied: contextvars.ContextVar[tuple[Any, ...]] = contextvars.ContextVar("occupied", default=())


@dataclasses.dataclass
class Task:
    """A run to be made."""

    key: bytes
    new_run: Callable[[], functools.partial]  # with fresh arguments, since a failed attempt may have changed them
    attempts: int = 0


@dataclasses.dataclass(frozen=True)
class Outcome:
    """How one attempt ended."""

    returned: Any
    failure: str  # empty if it did not raise
    error: Exception | str | None  # the text of its traceback, if it comes from another process
    seconds: float

    @property
    def cause(self) -> Exception | None:
        return RuntimeError(f"in a worker:\n{self.error}") if isinstance(self.error, str) else self.error


Receiver = Callable[[Task, Outcome], None]


class Launcher:
    """Makes the runs of one call of a verb. `turn` is held during each run of a solver that has no executor."""

    def __init__(self, solver: Solver, turn: contextlib.AbstractContextManager) -> None:
        self._solver = solver
        self._turn = turn if solver.executor is None else contextlib.nullcontext()
        self._occupied = _occupied.get()
        self._retries_help = False
        # A run that waits for runs on its own pool would wait for ever, once every thread does the same.
        is_on_own_pool = any(pool is solver.executor for pool in self._occupied)
        self._executor = None if is_on_own_pool else solver.executor
        self._dask = getattr(self._executor, "_client", None)

    @property
    def workers(self) -> int:
        """How many runs are made at once."""
        if self._dask is not None:
            return max(sum(self._dask.nthreads().values()), 1)
        return getattr(self._executor, "_max_workers", 1)

    def run(self, tasks: Iterable[Task], count: Callable[[], None], receive: Receiver, receive_late: Receiver) -> None:
        """Give each task's last outcome to `receive`, as they finish.

        `count` is called after every attempt. If the batch is cut short, as by Ctrl-C, the runs that have started go
        to `receive_late` when they end.
        """
        if self._executor is None:
            self._one_by_one(tasks, count, receive)
        else:
            self._together(tasks, count, receive, receive_late)

    def _one_by_one(self, tasks: Iterable[Task], count: Callable[[], None], receive: Receiver) -> None:
        for task in tasks:
            while True:
                with self._turn:
                    outcome = _outcome_of(self._attempt_here(task, self._occupied))
                count()
                if self._is_last(task, outcome):
                    break
            receive(task, outcome)

    def _together(
        self, tasks: Iterable[Task], count: Callable[[], None], receive: Receiver, receive_late: Receiver
    ) -> None:
        pending: dict[Any, Task] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

        def submit(task: Task) -> None:
            future = self._submit(task)
            pending[future] = task
            future.add_done_callback(finished.put)

        try:
            for task in tasks:
                submit(task)
            while pending:
                future = _next_of(finished)
                task = pending[future]
                outcome = _outcome_of(future.result)
                count()
                if self._is_last(task, outcome):
                    receive(task, outcome)
                else:
                    submit(task)
                del pending[future]
        finally:
            self._abandon(pending, receive_late)

    def _is_last(self, task: Task, outcome: Outcome) -> bool:
        """Note the attempt, and tell whether it settles the task."""
        task.attempts += 1
        if not outcome.failure:
            self._retries_help |= task.attempts > 1
            return True
        if self._solver.retries is not None:
            return task.attempts > self._solver.retries
        return task.attempts > (_RETRIES_IF_THEY_HELP if self._retries_help else _USUAL_RETRIES)

    def _attempt(self, task: Task, is_remote: bool) -> Callable[[], tuple]:
        run = task.new_run()
        timeout = None if isinstance(run.func, SelfContained) else self._solver.timeout
        return functools.partial(worker.attempt, run, timeout, is_remote)

    def _attempt_here(self, task: Task, occupied: tuple[Any, ...]) -> Callable[[], tuple]:
        """In a context of its own, so that a verb inside the function knows nothing of the verb that runs it."""

        def attempt() -> tuple:
            _occupied.set(occupied)
            with jax.disable_jit(False), np.errstate(all="ignore"):
                return self._attempt(task, is_remote=False)()

        return functools.partial(contextvars.Context().run, attempt)

    def _submit(self, task: Task) -> Any:
        try:
            if self._dask is not None:
                return self._submit_to_dask(self._attempt(task, is_remote=True))
            if isinstance(self._executor, ThreadPoolExecutor):
                return self._executor.submit(self._attempt_here(task, (*self._occupied, self._executor)))
            return self._executor.submit(self._attempt(task, is_remote=True))  # type: ignore[union-attr]
        except Exception as error:
            raise _stopped_by(error) from error

    def _submit_to_dask(self, attempt: Callable[[], tuple]) -> Any:
        """Through the client itself: its executor never answers if a lost result fails when it is computed again."""
        import cloudpickle

        def external_run() -> tuple:  # only cloudpickle takes a local function, and it takes `worker` by value
            return attempt()

        cloudpickle.register_pickle_by_value(worker)
        options = getattr(self._executor, "_kwargs", {}) | {"pure": False}
        return self._dask.submit(external_run, **options)  # type: ignore[union-attr]

    def _abandon(self, pending: dict[Any, Task], receive_late: Receiver) -> None:
        """Cancel the runs that have not started, and pass on the others when they end."""

        def pass_on(future: Any) -> None:
            with contextlib.suppress(BaseException):  # the call is over, so there is nobody to tell
                receive_late(pending[future], Outcome(*future.result()))

        unfinished = collections.deque(future for future in pending if not future.done())
        if self._dask is not None and unfinished:  # it would cancel those that are running too, which are the oldest
            with contextlib.suppress(Exception):
                for _ in range(min(self.workers, len(unfinished))):
                    unfinished.popleft()
        for future in reversed(unfinished):
            future.cancel()
        for future in pending:
            future.add_done_callback(pass_on)


def _next_of(finished: "queue.SimpleQueue[Any]") -> Any:
    while True:
        with contextlib.suppress(queue.Empty):  # on Windows, Ctrl-C cannot break a wait that has no end
            return finished.get(timeout=0.5)


def _outcome_of(attempt: Callable[[], tuple]) -> Outcome:
    """An attempt returns the solver's errors. What it raises must stop the call, and not count as a failure."""
    try:
        return Outcome(*attempt())
    except ReliabilityWarning:  # where warnings are errors
        raise
    except Exception as error:
        raise _stopped_by(error) from error


def _stopped_by(error: Exception) -> Error:
    if isinstance(error, Error):
        kind = ProblemError if isinstance(error, ProblemError) else Error
        return kind(f"An external function was stopped by an error that is not its solver's: {error}")
    return Error(
        f"The executor stopped, or jaxrbdo failed inside a run ({error!r}). A process pool needs a function that "
        "pickle can send. With cache=, a new call resumes from here."
    )

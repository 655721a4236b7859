"""One call of active learning: its solvers, the runs that it has made, and what it may still spend."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from ..budget import current_budget
from ..errors import ProblemError
from ..model.limit_states import LimitStates, values_at
from ..numerics.backend import Array
from .emulation.bands import Kernel, answering
from .emulation.emulated import Doubt, Emulation
from .emulation.emulator import Emulator
from .method import ActiveLearning
from .next_runs import next_runs

MOST_INPUTS = 30  # of one solver, that vary
MOST_OUTPUTS = 200  # of all the solvers
MOST_LEARNING_RUNS = 400  # for each solver
MOST_RUNS = 2000  # with the true samples, unless the user gave a budget
_MOST_BATCH = 64  # by default
_FIT_WORK = 300.0  # after each batch, in units of about a millisecond
_FIRST_FIT_WORK = 600.0
_RUNS_FOR_ANOTHER = 40  # for every so many runs made, a batch holds one more: one run then changes little
_PATIENCE = 100  # runs for each solver, within which the error must fall
_PROGRESS = 0.85  # to this share
_RETEST_GROWTH = 1.3  # of the runs, after which a passed test no longer counts

Missing = dict[Emulator, list[np.ndarray]]


class Site(NamedTuple):
    """A point of the problem at which a solver was run."""

    u: np.ndarray
    design: np.ndarray
    purpose: Literal["first", "learning", "test"]


class Stage(NamedTuple):
    """What was known after so many runs. Each beta is for one row, and NaN for a row that was not looked at."""

    runs: int
    beta: np.ndarray
    least_beta: np.ndarray
    greatest_beta: np.ndarray
    objective: float = np.nan


class Study:
    def __init__(self, settings: ActiveLearning, rows: int, key: Array, show: Callable[[int, str], None]) -> None:
        self.settings = settings
        self.budget = current_budget()
        self.emulators = [Emulator(runner) for runner in self.budget.runners if runner.outputs is not None]
        self.emulation = Emulation(self.emulators, rows)
        self.seed = [int(word) for word in np.asarray(key).ravel()]
        self.rng = np.random.default_rng(self.seed)
        self.batch = settings.batch or min(max(emulator.runner.workers for emulator in self.emulators), _MOST_BATCH)
        self.sites: list[Site] = []
        self.stages: list[Stage] = []
        self.runs_a_point = len(self.emulators)  # that all the limit states take together
        self.inputs = 0  # the most that vary in one solver
        self.tested_on = 0  # the runs of the last test that was passed
        self.tested_at = 0  # the runs that the surrogates held after it
        self.true_samples = 0
        self._show = show
        self._has_read_cache = False
        self._errors: list[tuple[int, float]] = []  # the runs so far, and the error over the tolerance
        self.budget.request(settings.confirm, f"ActiveLearning(confirm={settings.confirm})")
        for emulator in self.emulators:
            made = emulator.runner.runs()
            emulator.add(made.points, made.values)

    @property
    def runs(self) -> int:
        """Those that the surrogates hold, whether they were made now or before."""
        return sum(len(emulator.points) for emulator in self.emulators)

    @property
    def affordable(self) -> int:
        """The runs that may still be made, apart from those that `confirm` has claimed."""
        has_gradients = any(emulator.has_gradient for emulator in self.emulators)
        left = self.budget.left - self.settings.confirm
        return max(left, 0) // (2 if has_gradients else 1)

    @property
    def is_tested(self) -> bool:
        """Whether the surrogates have passed a test, and have not changed much since."""
        return self.runs <= _RETEST_GROWTH * self.tested_at

    def whole_batches(self, count: int) -> int:
        """So many points, or more if that fills the executor at no cost in time."""
        runs = math.ceil(count * self.runs_a_point / self.batch) * self.batch
        return max(count, runs // self.runs_a_point)

    def record(self, stage: Stage, summary: str) -> None:
        if self.stages and self.stages[-1].runs == stage.runs:
            self.stages.pop()
        self.stages.append(stage)
        self._show(self.budget.runs, summary)

    def refit(self, work: float = _FIT_WORK) -> None:
        for emulator in self.emulators:
            if not emulator.selections or len(emulator.points) > emulator.conditioned_runs:
                emulator.condition()
            emulator.refit(work / len(self.emulators))

    def first_fit(self) -> None:
        for emulator in self.emulators:
            if np.isnan(emulator.values).all(axis=0).any():
                raise ProblemError(f"{emulator.runner.external!r} gave NaN for one of its outputs in every run.")
        self.refit(_FIRST_FIT_WORK)

    def is_learning(self, error: float) -> bool:
        """Whether more runs are worth making, given the present error as a multiple of the tolerance."""
        self._errors.append((self.runs, error))
        if self.runs - self._errors[0][0] >= MOST_LEARNING_RUNS * len(self.emulators):
            return False
        long_ago = self.runs - (_PATIENCE + 4 * self.inputs) * len(self.emulators)
        earlier = [error for runs, error in self._errors if runs <= long_ago]
        lately = [error for runs, error in self._errors if runs > long_ago]
        if not earlier:
            return True
        # Low quantiles, since the error jumps whenever a run shows something new.
        return bool(np.quantile(lately, 0.2) < _PROGRESS * np.quantile(earlier[-_PATIENCE // 4 :], 0.2))

    def learn(self, doubts: list[Doubt], reserve: int, wanted: int = 1) -> bool:
        """Make a batch of runs where the doubts are, leaving `reserve` for later. False if none could be made."""
        wanted = max(wanted, self.runs // _RUNS_FOR_ANOTHER)
        count = min(math.ceil(wanted / self.batch) * self.batch, self.affordable - reserve)
        proposals = next_runs(doubts, count, self.rng)
        missing: Missing = {}
        for proposal in proposals:
            missing.setdefault(proposal.emulator, []).append(proposal.point)
            self.sites.append(Site(proposal.u, proposal.design, "learning"))
        self._run(missing)
        for emulator in self.emulators:
            doubted = [doubt.output for doubt in doubts if doubt.emulator is emulator and doubt.importance.any()]
            emulator.is_relevant = np.isin(np.arange(emulator.output_count), doubted)
        self.refit()
        return bool(proposals)

    def _run(self, missing: Missing) -> None:
        self.read_cache_unless_it_has(missing)
        for emulator, points in missing.items():
            emulator.run(np.array(points))

    def read_cache_unless_it_has(self, missing: Missing) -> None:
        """At the first run that the cache lacks, take in all that it holds.

        Until then the study repeats an earlier one, and so reaches the same answer with no new run.
        """
        is_stored = (emulator.runner.are_stored(np.array(points)).all() for emulator, points in missing.items())
        if self._has_read_cache or all(is_stored):
            return
        self._has_read_cache = True
        for emulator in self.emulators:
            stored = emulator.runner.stored_runs()
            wanted = np.vstack([emulator.points, *missing.get(emulator, [])])
            emulator.add_spread_out(stored.points, stored.values, wanted)

    def true_values(self, kernels: list[Kernel], teach: bool = True) -> list[np.ndarray]:
        """Each kernel's result with the true solvers. All their runs are made together, outside the kernels.

        A solver that takes another's output has its inputs only after a first round of runs.
        """
        made: dict[tuple[Emulator, bytes], np.ndarray] = {}
        while True:
            results, missing = self.with_runs_at_hand(kernels, made)
            if not missing:
                return results
            if teach:
                self._run(missing)
                continue
            for emulator, points in missing.items():
                values = emulator.results_at(np.array(points))
                made |= {(emulator, point.tobytes()): own for point, own in zip(points, values, strict=True)}

    def with_runs_at_hand(
        self, kernels: list[Kernel], others: dict[tuple[Emulator, bytes], np.ndarray]
    ) -> tuple[list[np.ndarray], Missing]:
        """The kernels' results with NaN for each run that has not been made, and those runs."""
        missing: dict[Emulator, dict[bytes, np.ndarray]] = {emulator: {} for emulator in self.emulators}

        def answer(emulator: Emulator, points: np.ndarray, _: object) -> np.ndarray:
            points = points.reshape(-1, points.shape[-1])
            values = np.full((len(points), emulator.output_count), np.nan)
            for k in np.flatnonzero(~np.isnan(points).any(axis=1)):
                if (index := emulator.index_of(points[k])) is not None:
                    values[k] = emulator.values[index]
                elif (emulator, points[k].tobytes()) in others:
                    values[k] = others[emulator, points[k].tobytes()]
                else:
                    missing[emulator][points[k].tobytes()] = points[k].copy()
            return values

        with answering(self.emulators, answer):
            results = [kernel() for kernel in kernels]
        # Sorted, since XLA may make a kernel's calls in any order.
        return results, {emulator: [own[key] for key in sorted(own)] for emulator, own in missing.items() if own}


def all_rows_at(g: LimitStates, u: np.ndarray) -> Kernel:
    """A kernel for `Study.true_values`."""
    return lambda: values_at(g, u)

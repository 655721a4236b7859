"""Counting the evaluations of the limit states during one solve."""

import dataclasses
from typing import NamedTuple

from ...budget import current_budget
from ...numerics.backend import Array


class Count(NamedTuple):
    evaluations: Array
    gradient_evaluations: Array


def external_runs() -> Count:
    """The runs that external solvers have made in the present call of a verb."""
    budget = current_budget()
    return Count(budget.runs, budget.gradient_runs)


@dataclasses.dataclass(eq=False)
class Counter:
    """A compiled function cannot count its own calls, so the strategies report the points that they evaluate.

    An external solver's real runs differ from that, by finite differences and by points that it remembers.
    With `runs_before`, the total is therefore the solvers' runs since then.
    """

    runs_before: Count | None = None
    evaluations: int = 0
    gradient_evaluations: int = 0

    @property
    def counts_external_runs(self) -> bool:
        return self.runs_before is not None

    @property
    def total(self) -> Count:
        if self.runs_before is None:
            return Count(self.evaluations, self.gradient_evaluations)
        now = external_runs()
        return Count(
            now.evaluations - self.runs_before.evaluations,
            now.gradient_evaluations - self.runs_before.gradient_evaluations,
        )

    def add(self, evaluations: int, gradients: int) -> None:
        self.evaluations += int(evaluations)
        self.gradient_evaluations += int(gradients)

    def from_now(self) -> "Counter":
        """A counter of the same kind, at zero."""
        return Counter(external_runs() if self.counts_external_runs else None)

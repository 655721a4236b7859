"""What `solve` returns."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import listing
from ..model.layout import Layout
from ..numerics.special import ndtr
from ..numerics.tracing import Array, pytree, static
from ..reliability.result import Analysis
from ..reliability.sampling.precision import NearTargets
from ..status import Severity, Status
from ..tables import Result, Table, probability_text
from .verification import verdicts


@pytree
class Step:
    design: dict[str, Array]
    objective: Array

    def __repr__(self) -> str:
        return f"Step(objective={self.objective}, design={self.design})"


@pytree
class Solution(Result):
    """Attributes:
    design: The design, by design-variable name.
    history: The optimizer's steps from the start, each with a `design` and an `objective`.
    evaluations: Runs of the limit states that the strategy spent. The verification counts its own.
    gradient_evaluations: Those of them at which a gradient was taken too.
    target_beta: By limit state, for those that have a target.
    multipliers: By limit state, what one more unit of its target beta would cost (of g, for `Deterministic`).
        NaN where the optimum meets no KKT conditions.
    degenerate: Whether the optimum is not unique or its active set is about to change, so that it has no derivative.
    analysis: The strategy's own view of the design: sampled for `Calibrated`, the chosen one for `RIA`, else FORM.
    first_order: FORM at the design; None without random variables, with observations, or for too large a system.
    verification: An analysis on fresh samples, or None.
    meets_target: False if the verification puts a beta more than 0.02 below its target. None if nothing
        was verified, or not finely enough to tell.
    """

    method: str = static()
    _variables: Layout = static()
    design: dict[str, Array]
    objective: Array
    converged: Any
    status: Status
    meets_target: Any
    evaluations: Any
    gradient_evaluations: Any
    target_beta: dict[str, Array]
    multipliers: dict[str, Array]
    degenerate: Any
    analysis: Analysis | None
    first_order: Analysis | None
    verification: Analysis | None
    history: tuple[Step, ...]

    def _design(self) -> list[tuple[str, str]]:
        """Labels and values, in the order declared."""
        declared = Layout.of({name: self._variables.shape[name] for name in self._variables.names})
        return [(label, f"{x:.6g}") for label, x in zip(declared.labels, declared.join(self.design), strict=True)]

    def _summary(self) -> tuple[str, str]:
        """The verdict and the design, as two cells."""
        verdict = {True: "yes", False: "NO", None: "not verified" if self.target_beta else "no target"}
        return verdict[self.meets_target], listing((f"{name}={value}" for name, value in self._design()), 9)

    def _blocks(self) -> list[str | Table]:
        blocks: list[str | Table] = [
            f"{self.method}: {self.status}. Objective {self.objective:.7g}, {self.evaluations:,} evaluations.",
            Table(("design variable", "value"), self._design()),
        ]
        if (analysis := self.first_order or self.verification or self.analysis) is not None:
            blocks.append(self._reliabilities(analysis._rows))
        if not self.target_beta:
            return blocks
        if self.meets_target is None:
            return [*blocks, "Not verified." if self.verification is None else "Too few samples to verify it."]
        verdict = "every target is met" if self.meets_target else "a target is MISSED"
        return [*blocks, f"Verified on {self.verification.evaluations:,} fresh evaluations: {verdict}."]  # type: ignore

    def _reliabilities(self, rows: Layout) -> Table:
        beta = rows.join({name: self.target_beta.get(name, np.nan) for name in rows.names})
        columns: dict[str, Any] = {
            "limit state": rows.labels,
            "target": ["none" if np.isnan(b) else probability_text(ndtr(b)) for b in beta],
        }
        if self.first_order is not None:
            texts = [probability_text(r) for r in self.first_order._flat("reliability")]
            columns["first-order"] = np.where(self.first_order._flat("status") >= Severity.FAILURE, "failed", texts)
        elif self.analysis is not None:
            columns[self.analysis.method] = [probability_text(r) for r in self.analysis._flat("reliability")]
        if self.verification is not None:
            missed, unsure = verdicts(self.verification, NearTargets(beta, ~np.isnan(beta)))
            on_target = abs(self.verification._flat("beta") - beta) < 0.02
            bounds = zip(*self.verification._bounds(), strict=True)
            columns |= {
                "sampled": [probability_text(r) for r in self.verification._flat("reliability")],
                "95% interval": [f"{probability_text(1 - hi)} to {probability_text(1 - lo)}" for lo, hi in bounds],
                "": np.select([missed, unsure, on_target], ["MISSED", "unsure", "active"], ""),
            }
        return Table(list(columns), list(zip(*columns.values(), strict=True)))


@pytree
class Solutions(Result):
    """A result that is a sequence of them."""

    solutions: tuple[Solution, ...]

    def __getitem__(self, index: Any) -> Any:
        return self.solutions[index]

    def __len__(self) -> int:
        return len(self.solutions)

    def __iter__(self) -> Iterator[Solution]:
        return iter(self.solutions)

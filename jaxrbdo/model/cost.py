"""What one evaluation of a model costs, and what follows from that: sizes of batches, and claims on the budget."""

import dataclasses
from collections.abc import Iterable

from ..budget import current_budget
from .functions import Function

AMPLE_BUDGET = 10**8  # external runs, from which nothing is spared


@dataclasses.dataclass(frozen=True)
class Sizes:
    """How much work a method takes on at a time, or by default."""

    starts: int  # of the global MPP search
    ray_radii: tuple[float, ...]  # at which that search looks for its starts
    importance_chunk: int  # the most samples in one kernel call
    direction_chunk: int  # for SORA's simulation
    replicate_chunk: int  # for moments and Sobol indices
    least_crude_samples: int  # before a CoV is believed
    least_importance_samples: int


COMPILED = Sizes(
    starts=8,
    ray_radii=(0.5, 1.0, 1.7, 2.5, 3.5, 4.7, 6.5, 10.0, 18.0, 36.0),
    importance_chunk=2048,
    direction_chunk=2**15,
    replicate_chunk=4096,
    least_crude_samples=2**14,
    least_importance_samples=4096,
)
EXTERNAL = Sizes(
    starts=3,
    ray_radii=(1.7, 3.5, 6.5),  # further out a solver is likely to fail
    importance_chunk=128,
    direction_chunk=256,
    replicate_chunk=256,
    least_crude_samples=256,
    least_importance_samples=512,
)


@dataclasses.dataclass(frozen=True)
class Cost:
    """The cost of evaluating some functions at one point."""

    external_runs: int  # the count of the functions that run an external solver
    noise: float  # of those solvers, in standard deviations of their outputs

    @classmethod
    def of(cls, functions: Iterable[Function]) -> "Cost":
        noises = [function.noise or 0.0 for function in functions if function.is_external]
        return cls(len(noises), max(noises, default=0.0))

    @property
    def is_external(self) -> bool:
        return self.external_runs > 0

    @property
    def is_limited(self) -> bool:
        """Whether the budget calls for the methods that spare evaluations."""
        return self.is_external and current_budget().left < AMPLE_BUDGET

    @property
    def sizes(self) -> Sizes:
        return EXTERNAL if self.is_external else COMPILED

    def affordable(self, evaluations: int) -> int:
        """So many evaluations, or as many as the budget has left."""
        if not self.is_external:
            return evaluations
        return min(evaluations, current_budget().left // self.external_runs)

    def request(self, evaluations: int, what: str) -> None:
        """Claim evaluations that the user asked for by number. Only a budget that the user set can refuse them."""
        if self.is_external:
            current_budget().request(evaluations * self.external_runs, what)

    def allow(self, runs: int) -> None:
        """Raise the default budget for a method whose count of runs is not known in advance."""
        if self.is_external:
            current_budget().default_limit += runs

    def counted(self, evaluations: int) -> int:
        """The count to report: the solvers' real runs so far, or else the method's own count."""
        return current_budget().runs if self.is_external else evaluations

"""What every verb does first: lower the problem at a design, and refuse one that it cannot work on."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from ..errors import ProblemError, listing
from ..model.checks.parameter_slopes import with_checked_slopes
from ..model.limit_states import LimitStates
from ..model.lowering import limit_states_at, lower
from ..model.model import Model
from ..model.problem import Problem
from ..model.variables import Variables
from ..numerics.backend import Array

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Lowered:
    """A problem's model, and its limit states `g` at the design `d`."""

    variables: Variables
    model: Model
    d: Array
    g: LimitStates

    @classmethod
    def of(cls, problem: Problem, variables: Variables, design: Mapping[str, Any] | None) -> "Lowered":
        d = variables.design_vector("design", design)
        model = lower(problem, variables, at=d)
        return cls(variables, model, d, limit_states_at(model, d, variables))

    def with_checked_slopes(self, result: T) -> T:
        """The result, whose derivative is refused if it rests on a false slope."""
        return with_checked_slopes(result, self.model, self.variables, self.d)


def require_limit_states(g: LimitStates) -> None:
    if not g.rows.size:
        raise ProblemError("limit_states is empty; give at least one, as in {'g': lambda R, S: R - S}.")


def require_random_variables(g: LimitStates) -> None:
    if not g.dimension and not g.observed:
        raise ProblemError("variables holds no random variable; declare one, as in rb.Normal(0, 1).")


def require_randomness(g: LimitStates) -> None:
    """There must be a limit state, and something uncertain."""
    require_limit_states(g)
    require_random_variables(g)


def refuse_observations(g: LimitStates, method: str, cure: str = "Fit a distribution in its place.") -> None:
    if g.observed:
        raise ProblemError(f"{method} cannot handle the Epistemic variable {listing(map(repr, g.observed))}. {cure}")

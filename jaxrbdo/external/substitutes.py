"""A problem in which other functions, such as surrogates, answer for its external ones."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any

from ..model.problem import Problem
from ..model.statistic import Statistic
from ..numerics.programs import cache_keys

# From an external function and its inputs by name to its outputs; None leaves the call to the solver.
Substitute = Callable[[Any, dict[str, Any]], Any]

_substitute: ContextVar[Substitute | None] = ContextVar("substitute", default=None)


def current_substitute() -> Substitute | None:
    return _substitute.get()


@contextlib.contextmanager
def substituting(substitute: Substitute) -> Iterator[None]:
    token = _substitute.set(substitute)
    try:
        with cache_keys.substitute_in_use(substitute):  # so that a user's jit cannot replay another's answers
            yield
    finally:
        _substitute.reset(token)


@dataclasses.dataclass(frozen=True)
class _Substituted:
    """A user's function, inside which the substitute answers."""

    function: Callable[..., Any]
    substitute: Substitute

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.function)

    def __call__(self, /, *args: Any, **inputs: Any) -> Any:
        with substituting(self.substitute):
            return self.function(*args, **inputs)


def with_substitute(problem: Problem, substitute: Substitute) -> Problem:
    """An ordinary problem, which every verb takes. What is written in JAX around an external call stays as it is."""

    def substituted(entry: Any) -> Any:
        if isinstance(entry, Mapping):
            return {name: substituted(function) for name, function in entry.items()}
        if isinstance(entry, Statistic):
            return entry._of_functions(substituted)
        return None if entry is None else _Substituted(entry, substitute)

    fields = ("limit_states", "objective", "constraints", "equalities")
    return problem.replace(**{field: substituted(getattr(problem, field)) for field in fields})

"""What the user said about an external function."""

import abc
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .store import Store

VALUE, GRADIENT = 0, 1  # the kinds of run


@dataclasses.dataclass(frozen=True)
class Solver:
    """The arguments of `external`, checked."""

    function: Callable[..., Any]
    gradient: Callable[..., Any] | None
    executor: Any
    store: Store | None
    noise: float
    budget: int | None
    timeout: float | None = None
    retries: int | None = None
    watch: tuple[Path, ...] | None = None

    @property
    def functions(self) -> tuple[Any, Any]:
        """One for each kind of run."""
        return self.function, self.gradient


class SelfContained(abc.ABC):
    """A function that keeps to its own timeout and knows its own files, as a command does."""

    @abc.abstractmethod
    def reloaded(self) -> "SelfContained":
        """The same function, with its files as they are now."""

    @abc.abstractmethod
    def contents(self) -> list[tuple[str, bytes | Path]]:
        """The names of its files, each with its bytes or its path."""

    @abc.abstractmethod
    def parameters(self) -> list[Any]:
        """What else decides its results."""

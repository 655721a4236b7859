"""Walking through a traced program."""

from collections.abc import Iterable, Iterator
from typing import Any

from jax.extend import core

_TURNS_OF_A_WHILE_LOOP = 20  # a guess


def equations(
    outermost: Iterable[Any], runs: int = 1, while_turns: int = _TURNS_OF_A_WHILE_LOOP
) -> Iterator[tuple[Any, int]]:
    """These equations and all that they hold at any depth, each with how often it runs."""
    for equation in outermost:
        yield equation, runs
        turns = {"scan": equation.params.get("length"), "while": while_turns}.get(equation.primitive.name)
        for inner in inner_jaxprs(tuple(equation.params.values())):
            yield from equations(getattr(inner, "jaxpr", inner).eqns, runs * (turns or 1), while_turns)


def inner_jaxprs(item: Any) -> Iterator[Any]:
    if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
        yield item
    elif isinstance(item, tuple):
        for part in item:
            yield from inner_jaxprs(part)

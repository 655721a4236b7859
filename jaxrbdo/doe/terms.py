"""The terms of a polynomial model: products of each factor's orthogonal polynomials."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from ..errors import ProblemError, listing
from .runs import Runs

MOST_LEVELS = 8


def _power(base: str, degree: int, mark: str) -> str:
    return base if degree == 1 else f"{base}{mark}{degree}"


def signed(number: float) -> str:
    return f"{'-' if number < 0 else '+'} {abs(number):.6g}"


@dataclasses.dataclass(frozen=True)
class Component:
    """A polynomial in one factor less its centre. The coefficients start at the constant, and the last is 1."""

    factor: str
    centre: float
    coefficients: tuple[float, ...]

    @property
    def name(self) -> str:
        return _power(self.factor, len(self.coefficients) - 1, "^")

    def __call__(self, x: Any) -> Any:
        total = 1.0
        for coefficient in self.coefficients[-2::-1]:
            total = total * (x - self.centre) + coefficient
        return total

    def __str__(self) -> str:
        base = f"({self.factor} {signed(-self.centre)})" if self.centre else self.factor
        lower = [
            signed(c) + (f"*{_power(base, k, '**')}" if k else "") for k, c in enumerate(self.coefficients[:-1]) if c
        ]
        leading = _power(base, len(self.coefficients) - 1, "**")
        return f"({' '.join([leading, *lower[::-1]])})" if lower else leading


Term = tuple[Component, ...]


def value_of(term: Term, inputs: Mapping[str, Any]) -> Any:
    return math.prod(component(inputs[component.factor]) for component in term)


def name_of(term: Term) -> str:
    return "*".join(component.name for component in term)


def components(factor: str, x: np.ndarray, degree: int) -> list[Component]:
    """The factor's polynomials up to this degree, orthogonal over the runs, by the three-term recurrence.

    Equal steps give Chebyshev's discrete polynomials.
    """
    centre = float(x.mean())
    scale = x.std()
    if abs(centre) <= 1e-12 * scale:  # mere rounding
        centre = 0.0
    t = (x - centre) / scale
    polynomials = [Polynomial([0.0]), Polynomial([1.0])]
    for _ in range(degree):
        before, last = polynomials[-2:]
        squares = last(t) ** 2
        step = Polynomial([-(t @ squares) / squares.sum(), 1]) * last
        polynomials.append(step - before * (squares.sum() / ((before(t) ** 2).sum() or 1.0)))
    unscaled = (p.coef * (np.abs(p.coef) > 1e-12) * scale ** np.arange(p.degree(), -1, -1) for p in polynomials[2:])
    return [Component(factor, centre, tuple(coefficients.tolist())) for coefficients in unscaled]


def level_effects(runs: Runs, pairs: Sequence[tuple[int, int]]) -> dict[str, list[Term]]:
    """By name: each degree that a factor's levels allow, and each interaction with all of its products."""
    own = []
    for k, factor in enumerate(runs.factors):
        if (count := len(runs.levels(k))) > MOST_LEVELS:
            raise ProblemError(
                f"Factor {factor!r} has {count} different values, but this takes at most {MOST_LEVELS} levels. "
                "For a Latin hypercube use the stepwise regression."
            )
        own.append(components(factor, runs.x[:, k], count - 1))
    effects: dict[str, list[Term]] = {part.name: [(part,)] for part in itertools.chain(*own)}
    return effects | {name_of((own[a][0], own[b][0])): list(itertools.product(own[a], own[b])) for a, b in pairs}


def quadratic_terms(runs: Runs, pairs: Sequence[tuple[int, int]]) -> list[Term]:
    own = [components(name, runs.x[:, k], min(2, len(runs.levels(k)) - 1)) for k, name in enumerate(runs.factors)]
    return [*zip(itertools.chain(*own)), *((own[a][0], own[b][0]) for a, b in pairs)]


def matrix_of(runs: Runs, terms: Sequence[Term], spare: int) -> np.ndarray:
    """A column of ones and one for each term. It refuses terms that the runs cannot tell apart."""
    if len(runs.y) < (needed := len(terms) + 1 + spare):
        raise ProblemError(
            f"Too few runs: {len(runs.y)}, where {len(terms) + 1} terms need at least {needed}. "
            "Add runs, or drop factors or interactions."
        )
    inputs = dict(zip(runs.factors, runs.x.T, strict=True))
    matrix = np.stack([np.ones(len(runs.y)), *(value_of(term, inputs) for term in terms)], axis=1)
    triangle: Any = np.linalg.qr(matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300), mode="r")
    is_aliased = abs(np.diag(triangle)) < 1e-7
    if is_aliased.any():
        k = is_aliased.argmax()
        names = np.array(["the constant", *(repr(name_of(term)) for term in terms)])
        others = listing(names[:k][abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k])) > 1e-6]) or "zero"
        raise ProblemError(
            f"The term {names[k]} is aliased with {others}: these runs cannot tell them apart. "
            "Drop one of them, or make a plan that names the interaction."
        )
    return matrix

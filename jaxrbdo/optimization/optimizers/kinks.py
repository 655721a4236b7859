"""Telling that a program has a kink: a jump in a gradient, as from min, max, abs, a table or meeting eigenvalues."""

import dataclasses

import jax
import numpy as np

from ...model.functions import Function
from ...model.model import Model
from .nlp import FEASIBLE, NLP, Evaluation, Linearized

JUMP = 1e-3  # the least change of a scaled gradient that counts as one
NUDGE = 1e-6  # of a scaled design: across a kink that it lies on, and too short for curvature to show
_SHARPEST = 1e3  # a scaled gradient that turns faster than this has jumped
_BRANCHING = frozenset(
    {"abs", "clamp", "cond", "cummax", "cummin", "eig", "eigh", "max", "min"}
    | {"reduce_max", "reduce_min", "select_n", "sort", "svd", "top_k"}
)


def may_have_kinks(model: Model) -> bool:
    """Whether one of the user's functions holds an operation that chooses between branches."""
    parts = jax.tree.leaves(model, is_leaf=lambda part: isinstance(part, Function))
    return any(part.program.structure.primitives & _BRANCHING for part in parts if isinstance(part, Function))


def nudge(count: int) -> np.ndarray:
    """A short step that treats no two variables alike, so that it breaks every tie."""
    direction = np.random.RandomState(0).uniform(0.3, 1.0, count) * np.resize([1.0, -1.0], count)
    return NUDGE * direction / np.linalg.norm(direction)


def gradient_changes(one: Evaluation, other: Evaluation, nearly_active: float) -> float:
    """The largest change in the gradient of the objective or of a nearly active constraint."""
    matters = np.minimum(one.inequalities.value, other.inequalities.value) < nearly_active

    def functions(at: Evaluation) -> Linearized:
        return at.objective + at.inequalities[matters] + at.equalities

    with np.errstate(all="ignore"):
        changes = np.linalg.norm(functions(one).jacobian - functions(other).jacobian, axis=1)
    return float(np.nan_to_num(changes, posinf=0.0).max())


def lies_on_kink(program: NLP, x: np.ndarray) -> bool:
    """At a tie JAX gives the mean of the branches' gradients, which can pass for that of a smooth optimum."""
    one, other = (program.evaluate(np.clip(x + side * nudge(len(x)), program.lower, program.upper)) for side in (1, -1))
    return gradient_changes(one, other, nearly_active=10 * FEASIBLE) > JUMP


class KinkWatch:
    """Compares the successive evaluations that an optimizer makes anyway."""

    def __init__(self) -> None:
        self.has_seen_kink = False

    def over(self, program: NLP) -> NLP:
        last: list[tuple[np.ndarray, Evaluation]] = []
        least = JUMP + 10 * program.blur**0.5

        def evaluate(x: np.ndarray) -> Evaluation:
            at = program.evaluate(x)
            if last and not self.has_seen_kink and (step := np.linalg.norm(x - last[0][0])) > 0:
                self.has_seen_kink = gradient_changes(last[0][1], at, 0.01) > max(least, _SHARPEST * step)
            last[:] = [(x.copy(), at)]
            return at

        return dataclasses.replace(program, evaluate=evaluate)

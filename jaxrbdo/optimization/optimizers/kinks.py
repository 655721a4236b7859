"""Telling that a program has a kink: a jump in a gradient, as from min, max, abs, a table or meeting eigenvalues."""

import dataclasses

import jax
import numpy as np

from ...model.functions import Function
from ...model.model import Model
from ...numerics.special import nan_to_num
from .nlp import FEASIBLE, NLP, Evaluation, Linearized

JUMP = 1e-3  # the least change of a scaled gradient that counts as one
NUDGE = 1e-6  # of a scaled design: across a kink that it lies on, and too short for curvature to show
_SHARPEST = 1e3  # a scaled gradient that turns faster than this has jumped
_NEARLY_ACTIVE = 0.01  # a scaled inequality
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
    alternating_signs = np.resize([1.0, -1.0], count)
    direction = np.random.RandomState(0).uniform(0.3, 1.0, count) * alternating_signs
    return NUDGE * direction / np.linalg.norm(direction)


def gradient_changes(one: Evaluation, other: Evaluation, nearly_active: float) -> float:
    """The largest change in the gradient of the objective or of a nearly active constraint."""
    matters = np.minimum(one.inequalities.value, other.inequalities.value) < nearly_active

    def functions(at: Evaluation) -> Linearized:
        return at.objective + at.inequalities[matters] + at.equalities

    with np.errstate(all="ignore"):
        changes = np.linalg.norm(functions(one).jacobian - functions(other).jacobian, axis=1)
    return float(nan_to_num(changes, posinf=0.0).max())


def lies_on_kink(nlp: NLP, x: np.ndarray) -> bool:
    """Whether a gradient jumps across this scaled design.

    At a tie JAX gives the mean of the branches' gradients, which can pass for that of a smooth optimum.
    """
    step = nudge(len(x))
    one_side = nlp.evaluate(nlp.clipped(x + step))
    other_side = nlp.evaluate(nlp.clipped(x - step))
    return gradient_changes(one_side, other_side, nearly_active=10 * FEASIBLE) > JUMP


class KinkWatch:
    """Looks for jumps in the gradients, between the successive evaluations that an optimizer makes anyway."""

    def __init__(self) -> None:
        self.has_seen_kink = False

    def over(self, nlp: NLP) -> NLP:
        """The same scaled program, watched."""
        least_jump = JUMP + nlp.gradient_noise
        last_x = np.zeros(0)
        last: Evaluation | None = None

        def evaluate(x: np.ndarray) -> Evaluation:
            nonlocal last_x, last
            at = nlp.evaluate(x)
            if last is not None and not self.has_seen_kink and (step := float(np.linalg.norm(x - last_x))) > 0:
                self.has_seen_kink = gradient_changes(last, at, _NEARLY_ACTIVE) > max(least_jump, _SHARPEST * step)
            last_x = x.copy()
            last = at
            return at

        return dataclasses.replace(nlp, evaluate=evaluate)

"""Why a method ended as it did: a code that survives `jit` and `vmap`, and the words for it."""

import enum
from typing import Any, ClassVar

import jax
import numpy as np

from .numerics.backend import Array, is_traced


class Code:
    """How a method ended. The hundreds give the `Severity`.

    Below 100 there is an answer. From 100 it may be inaccurate, which warns. From 200 it is short of the precision
    asked for. From 300 the method did not converge, which raises.
    """

    CONVERGED = 0
    NO_FAILURE_POINT = 1
    NO_SAFE_POINT = 2
    NO_FAILURES_SEEN = 3
    BETA_EXCEEDS = 4
    ON_JUMP = 5
    TOO_RARE_TO_LEARN = 6
    NAN_COUNTED = 100
    NAN_NEARER = 101
    CORNER = 102
    NEAR_POLE = 103
    BEYOND_FIT = 104
    FLAT = 105
    UNCONFIRMED = 106
    MORE_POINTS = 107
    NOT_LEARNING = 108
    MAY_BE_CHEAPER = 109
    IMPRECISE = 200
    NOT_REACHED = 201
    RUNS_SPENT = 202
    UNTESTED = 203
    STEP_LIMIT = 300
    STALLED = 301
    NEARER_POINT = 302
    NAN_FOUND = 303
    INFEASIBLE = 304
    NOT_OPTIMAL = 305
    INTERRUPTED = 306
    BAD_INPUT = 307
    CYCLING = 308
    UNDEFINED_FORMULA = 309
    NO_FIT = 310
    TOO_MANY_CHOICES = 311
    DEPENDENT_EQUALITIES = 312
    NO_STEP = 313
    FALSE_SLOPE = 330


class Severity(enum.IntEnum):
    """The least `Code` of each kind."""

    WARNING = 100
    SHORT = 200
    ERROR = 300


_MESSAGES = {
    Code.CONVERGED: "converged",
    Code.NO_FAILURE_POINT: "no failure point was found, so failure looks impossible",
    Code.NO_SAFE_POINT: "no safe point was found, so failure looks certain",
    Code.NO_FAILURES_SEEN: "no failures were seen, so only the upper end of the interval is informative",
    Code.BETA_EXCEEDS: "beta exceeds the value shown: the search found no design point that near, and went no further",
    Code.ON_JUMP: "converged, on a jump in g",
    Code.FALSE_SLOPE: "autodiff's slope does not match the change in the value",
    Code.TOO_RARE_TO_LEARN: "pf is below 1e-10, where no run is spent, so only the upper end of the interval is sure",
    Code.NOT_LEARNING: "the surrogate stopped improving, so true samples that it guided have corrected its pf",
    Code.MAY_BE_CHEAPER: "the design could not be shown to be optimal, so a cheaper one may exist",
    Code.RUNS_SPENT: "the runs ended before the tolerance was reached; the interval shows what was reached",
    Code.UNTESTED: "the runs ended before the surrogate passed a test on fresh ones, so the interval may be too narrow",
    Code.NAN_COUNTED: "some responses were NaN and were counted as failures",
    Code.NAN_NEARER: "the response is NaN nearer than the design point, which beta ignores; sample instead",
    Code.CORNER: "the design point is a corner, where a first-order answer is poor; check it by sampling",
    Code.NEAR_POLE: "the curvature is near the second-order formulas' pole, where they are far off; sample instead",
    Code.BEYOND_FIT: "zero lies outside the range of the fitted response, so this pf is a poor guess; sample instead",
    Code.FLAT: "the gradient is near zero at the means, so a first-order spread means little; sample instead",
    Code.UNCONFIRMED: "part of the failure region was out of the samples' reach, so pf is too low; use rb.Auto()",
    Code.MORE_POINTS: "most starts found a design point of their own, so pf may leave others out; raise starts",
    Code.NOT_REACHED: "no failure was reached, so only the upper end of the interval is informative",
    Code.IMPRECISE: "the sample limit came before the requested CoV; the interval shows what was reached",
    Code.STEP_LIMIT: "the step limit was reached before convergence; allow more steps or try another method",
    Code.STALLED: "the search stalled: the gradient is zero, NaN or misleading there; sample instead",
    Code.NEARER_POINT: (
        "a worse point exists that gradients do not lead to, as with rounding or a step; sample instead"
    ),
    Code.NAN_FOUND: "the response was NaN",
    Code.INFEASIBLE: "infeasible: no design was found that meets every target and constraint",
    Code.NOT_OPTIMAL: (
        "the optimizer stopped at a design that is not optimal; look for kinks or noise, or try another start"
    ),
    Code.INTERRUPTED: "interrupted before convergence",
    Code.CYCLING: "the iteration cycles and will not converge; use search='global'",
    Code.UNDEFINED_FORMULA: "the second-order formula is undefined at these curvatures; sample instead",
    Code.NO_FIT: "no distribution has the response's four moments; sample instead",
    Code.TOO_MANY_CHOICES: "1,000 solves did not settle the choices, so a better design may exist; offer fewer options",
    Code.DEPENDENT_EQUALITIES: (
        "the optimizer stopped where the equalities' gradients are zero or dependent; restate them or change the start"
    ),
    Code.NO_STEP: (
        "the optimizer stopped short of an optimum, where its quadratic subproblem had no solution; try another start"
    ),
    Code.BAD_INPUT: "a distribution's parameter or a correlation is out of its range",
}


@jax.tree_util.register_pytree_node_class
class Status(str):
    """A message that is also a pytree. `code` is 0 for plain success, and an array for many statuses."""

    code: Array
    _words: ClassVar[dict[int, str]] = _MESSAGES

    def __new__(cls, code: Array) -> "Status":
        status = super().__new__(cls, _describe(code, cls._words))
        status.code = code
        return status

    def __getnewargs__(self) -> tuple[Any]:  # type: ignore[override]
        return (self.code,)

    def tree_flatten(self) -> tuple[tuple[Array], None]:
        return (self.code,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Array]) -> "Status":
        return cls(*children)


@jax.tree_util.register_pytree_node_class
class Sampler(Status):
    """A sampler's name, as a pytree."""

    CRUDE, IMPORTANCE, SUBSET, SURROGATE, CORRECTED, LINES = range(6)
    _words: ClassVar = {
        CRUDE: "MonteCarlo",
        IMPORTANCE: "ImportanceSampling",
        SUBSET: "SubsetSimulation",
        SURROGATE: "surrogate",
        CORRECTED: "surrogate and true samples",
        LINES: "LineSampling",
    }


def _describe(code: Any, words: dict[int, str]) -> str:
    """The message for a code; for a batch of codes, each message with its count."""
    if is_traced(code) or not isinstance(code, int | np.integer | np.ndarray | jax.Array):
        return "not known yet"
    if np.asarray(code).dtype.kind not in "iuf":
        return "not known"
    codes, counts = np.unique(np.asarray(code), return_counts=True)
    messages = [words.get(c, "not known") for c in codes.tolist()]
    if len(messages) == 1:
        return messages[0]
    return "; ".join(f"{n} of {counts.sum()}: {text}" for n, text in zip(counts, messages, strict=True))

"""Limit states in float32, where rounding allows it."""

import jax
import numpy as np

from ..errors import ProblemError
from ..model.limit_states import LimitStates, values_at
from ..model.lowering import limit_states_at, lower
from ..model.problem import Problem
from ..numerics.backend import is_traced
from .prologue import Lowered

_TRIAL_POINTS = 128
_STDS_IN_RANGE = 5  # about what so many normal draws span
_MOST_ROUNDING = 1e-3  # of a limit state's scatter


def in_single_precision(problem: Problem, lowered: Lowered) -> LimitStates:
    """The same limit states, traced again in float32.

    A GPU would round the factors of their matrix products to 11 bits. The trace keeps the precision asked for here.
    """
    with jax.default_matmul_precision("highest"):
        model = lower(problem, lowered.variables, at=lowered.d, dtype=np.float32)
    single = limit_states_at(model, lowered.d)
    if lowered.g.cost.is_external:
        raise ProblemError("An external function gains nothing from dtype='float32'; leave it out.")
    if not is_traced(lowered.g):
        _require_small_rounding(lowered.g, single)
    return single


def _require_small_rounding(double: LimitStates, single: LimitStates) -> None:
    u = np.random.RandomState(0).standard_normal((_TRIAL_POINTS, double.dimension))
    exact = values_at(double, u)
    rounded = values_at(single, u)
    with np.errstate(invalid="ignore"):
        errors = np.where((exact == rounded) | np.isnan(exact), 0.0, abs(exact - rounded)).mean(axis=0)
        finite = np.where(np.isfinite(exact), exact, np.nan_to_num(exact[0]))
        scatter = np.ptp(finite, axis=0) / _STDS_IN_RANGE
    is_small = errors <= _MOST_ROUNDING * np.where(scatter > 0, scatter, abs(exact[0]))
    if not is_small.all():
        row = is_small.argmin()
        raise ProblemError(
            f"In float32, rounding moves {double.rows.labels[row]!r} by {errors[row]:.2g}, which is not small "
            f"beside its scatter of {scatter[row]:.2g}. Leave out dtype, or subtract large constants by hand."
        )

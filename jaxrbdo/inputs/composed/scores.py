"""The standard normal scores that stand for a conditional variable or a field in the joint distribution.

They carry the marks of the distribution behind them, so that no method takes its atoms or modes to be smooth.
"""

from typing import Any

import numpy as np

from ..marginals.closed_form import Normal


class MixedScores(Normal):
    """Those of a mixture."""

    _is_mixed = True


class ScoresWithJumps(MixedScores):
    """Those of a distribution with atoms or gaps."""

    _has_jumps = True


def scores_of(family: Any, shape: int | tuple[int, ...]) -> Normal:
    """Standard normal variables that have atoms, gaps or modes behind them if the family has."""
    zeros = np.zeros(shape)
    if getattr(family, "_has_jumps", False):
        return ScoresWithJumps(zeros, 1.0)
    if getattr(family, "_is_mixed", False):
        return MixedScores(zeros, 1.0)
    return Normal(zeros, 1.0)

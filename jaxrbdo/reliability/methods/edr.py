"""The eigenvector dimension reduction method."""

import dataclasses
from typing import Any

import numpy as np

from ...errors import ProblemError, listing
from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, host_or_jit, pytree
from ...status import Code
from ...uncertainty.cuts import NOT_FINITE
from ...uncertainty.pearson import has_fit, normal_score
from ...uncertainty.reduction import FourMoments, four_moments
from ..results.analysis import Analysis, Namer
from .method import Method

_MOMENTS = ("mean", "std", "skewness", "kurtosis")


@pytree
class EdrAnalysis(Analysis):
    """`mean`, `std`, `skewness` and `kurtosis` are those of each limit state. A normal's kurtosis is 3."""

    mean: dict[str, Array]
    std: dict[str, Array]
    skewness: dict[str, Array]
    kurtosis: dict[str, Array]

    def _columns(self) -> dict[str, list[str]]:
        columns = super()._columns() | {name: [f"{x:.5g}" for x in self._flat(name)] for name in _MOMENTS[:2]}
        return columns | {name: [f"{x:z.3f}" for x in self._flat(name)] for name in _MOMENTS[2:]}

    def _details(self) -> dict[int, str]:
        return dict.fromkeys(np.flatnonzero(self._flat("status") == Code.NAN_FOUND).tolist(), NOT_FINITE)


@host_or_jit
def _fitted(moments: FourMoments) -> tuple[Array, Array]:
    """beta and the status code of each row."""
    xp, is_flat = backend(moments), moments.is_flat
    fits = has_fit(moments.skewness, moments.kurtosis)
    zero = xp.where(fits, -moments.mean / xp.where(is_flat | ~fits, 1.0, moments.std), 0.0)
    score, is_guess = normal_score(zero, xp.where(fits, moments.skewness, 0.0), xp.where(fits, moments.kurtosis, 3.0))
    beta = xp.where(is_flat, xp.where(moments.mean > 0, np.inf, -np.inf), -score)
    beta = xp.where(fits & moments.is_finite, beta, np.nan)
    code = xp.where(is_flat, Code.FLAT, xp.where(is_guess, Code.BEYOND_FIT, Code.CONVERGED))
    return beta, xp.where(moments.is_finite, xp.where(fits, code, Code.NO_FIT), Code.NAN_FOUND)


@dataclasses.dataclass(frozen=True, kw_only=True)
class EDR(Method):
    """Four moments from cuts along the eigenvectors, then pf from the Pearson distribution that has them.

    It needs no gradients and 2n + 1 evaluations for n variables. It misses interactions between variables,
    and four moments say little about a pf below 1e-3.

    Args:
        points: On each axis: 3, or 5 (4n + 1 evaluations) for cuts that are far from quadratic.
        bivariate: Cut along every plane of two axes too, which catches interactions of pairs.
            It takes (points - 1)^2 more evaluations a pair, and at most 50 variables.
    """

    points: int = 3
    bivariate: bool = False
    _has_smooth_beta = True

    def __post_init__(self) -> None:
        if np.ndim(self.points) or self.points not in (3, 5):
            raise ProblemError(f"EDR: points must be 3 (2n + 1 evaluations) or 5 (4n + 1), not {self.points!r}.")
        if not isinstance(self.bivariate, bool | np.bool_):
            raise ProblemError(f"EDR: bivariate must be True or False, not {self.bivariate!r}.")
        self._set(points=int(self.points), bivariate=bool(self.bivariate))

    def _analyze(self, g: LimitStates, key: Array) -> EdrAnalysis:
        if g.systems:
            raise ProblemError(
                f"EDR fits each limit state alone, so it cannot judge the system "
                f"{listing(map(repr, g.rows.labels[g.components :]))}. Use rb.UDR(), rb.FORM(), rb.MonteCarlo() or "
                "the default method, or analyze problem.replace(systems=None)."
            )
        g.joint.require_moments("EDR")
        moments = four_moments(g, self.points, self.bivariate)
        beta, code = _fitted(moments)
        name, xp = Namer(g, code), backend(moments)
        shown: dict[str, Any] = {
            field: name(xp.where(moments.is_finite, getattr(moments, field), np.nan)) for field in _MOMENTS
        }
        return EdrAnalysis(**name.common("EDR", beta, moments.evaluations, 0), **shown)

"""The second-order reliability method."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ...errors import ProblemError, one_of
from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, host_or_jit, pytree, select, take
from ...numerics.batching import map_in_batches
from ...numerics.special import hazard, ndtr, ndtri
from ...status import Code, Severity
from ..results.analysis import Namer
from ..results.design_points import Describer, PointAnalysis
from ..search.points import FoundMPPs
from ..search.ranking import ranked, sound_points
from ..search.starts import is_crowded
from ..systems.system_rows import with_systems
from .curvature import FORMULAS, Correction, correction_at
from .form import Searching, count_column

MOST_VARIABLES = 1000
_NEGLIGIBLE = 1e-6  # a design point's first-order probability, over that of the nearest
_WEIGHTY = 0.05  # a share of the sum
_NEAR_POLE = 0.25  # 1 + c kappa: there one curvature alone doubles the probability
_DISAGREEMENT = 1.5  # the ratio of Hohenbichler's to Breitung's, which agree where the asymptotics hold
_FAR = 30.0  # a beta whose probability could underflow once it is corrected


@pytree
class SormAnalysis(PointAnalysis):
    """What `SORM` finds.

    Attributes:
        breitung, hohenbichler, tvedt: The pf by each formula; NaN where it is undefined.
        curvatures: The principal curvatures at the nearest point, ascending. A positive one lowers pf.
        all_betas: `[limit state][k]`, the first-order beta of each of `all_design_points`.
        shares: `[limit state][k]`, the part of pf that each brings (of the reliability, if the origin fails).
    """

    breitung: dict[str, Array]
    hohenbichler: dict[str, Array]
    tvedt: dict[str, Array]
    curvatures: dict[str, Array]
    all_betas: dict[str, Array]
    shares: dict[str, Array]

    def _columns(self) -> dict[str, list[str]]:
        pfs = {f.title(): ["undefined" if np.isnan(pf) else f"{pf:.4g}" for pf in self._flat(f)] for f in FORMULAS}
        return super()._columns() | pfs | count_column(self, self.all_betas)

    def _details(self) -> dict[int, str]:
        columns = self._columns()
        rows = np.flatnonzero(np.isin(self._flat("status"), (Code.NEAR_POLE, Code.UNDEFINED_FORMULA))).tolist()
        return {row: ", ".join(f"{f.title()} {columns[f.title()][row]}" for f in FORMULAS) for row in rows}


@pytree
class _Sums:
    """The first axis is the component; the last of `beta` and `code` is the formula."""

    beta: Array
    code: Array
    shares: Array  # shape (components, points, formulas)
    curvatures: Array
    hessians: Array


def _corrections(g: LimitStates, points: FoundMPPs, wanted: Array) -> Correction:
    """Shape (components, points, ...). Only the wanted entries mean anything."""

    def at(index: tuple[Array, Array]) -> Correction:
        return correction_at(g, index[0], *take((points.u, points.gradient, points.value), index))

    if backend(g, points) is not np:
        flat = map_in_batches(at, sound_points(wanted), max(1, g.batch // g.dimension))
        return jax.tree.map(lambda leaf: leaf.reshape(wanted.shape + leaf.shape[1:]), flat)
    ones = np.ones((*wanted.shape, len(FORMULAS)))
    whole = Correction(np.full((*wanted.shape, g.dimension - 1), np.nan), ones, ones.copy(), ones > 0)
    for index in zip(*np.nonzero(wanted), strict=True):
        for leaf, entry in zip(jax.tree.leaves(whole), jax.tree.leaves(at(index)), strict=True):
            leaf[index] = entry
    return whole


@host_or_jit
def _sum_over_points(g: LimitStates, points: FoundMPPs) -> _Sums:
    """Each formula, summed over the design points: to the order of the formulas, their regions do not overlap."""
    xp, first_order = backend(g, points), points.value[:, :1]
    usable = points.found & (points.code < Severity.ERROR)[:, None]
    sign = xp.where(first_order < 0, -1.0, 1.0)
    b = xp.where(usable, sign * points.value, 1.0)
    nearest, is_nearest = b[:, :1], np.arange(b.shape[1])[None] == 0
    weight = xp.exp(xp.where(usable, nearest**2 - b**2, 0.0) / 2) * hazard(nearest) / hazard(b)
    wanted = usable & (weight > _NEGLIGIBLE)
    at = _corrections(g, points, wanted)

    is_saddle = ~is_nearest & (at.margins[..., 0] < -1e-3)  # it lies between regions that are already counted
    counted = wanted & ~is_saddle
    terms: Array = select(counted | is_nearest, weight[..., None] * select(counted, at.factors, 1.0), 0.0)
    factor = terms.sum(axis=1)
    shares, near = terms / factor[:, None], xp.minimum(nearest, _FAR)
    tail = factor * ndtr(-near)
    # A slight point keeps its first-order term where a formula is undefined.
    matters = counted[..., None] & (is_nearest[..., None] | (shares > _WEIGHTY / 50))
    undefined = usable[:, :1] & ((matters & ~at.defined).any(axis=1) | ~(tail < 1))
    far = xp.maximum(nearest, _FAR)
    beta = xp.where(nearest < _FAR, -ndtri(xp.where(tail < 1, tail, 0.5)), far - xp.log(factor) / far)
    beta = xp.where(usable[:, :1], xp.where(undefined, np.nan, sign * beta), first_order)

    # Breitung's pole is the last to be reached, so Hohenbichler's gives the warning for it too.
    margins = xp.minimum(at.margins, at.margins[..., 1:2])
    near_pole = (matters & (shares > _WEIGHTY) & (margins < _NEAR_POLE)).any(axis=1)
    near_pole |= abs(xp.log(factor[:, 1:2] / factor[:, :1])) > np.log(_DISAGREEMENT)
    code = xp.where(undefined, Code.UNDEFINED_FORMULA, xp.where(near_pole, Code.NEAR_POLE, Code.CONVERGED))
    # On a jump, the curvature of g is not that of the failure boundary.
    code = xp.where((points.code == Code.ON_JUMP)[:, None], Code.UNDEFINED_FORMULA, code)
    starts = shares.shape[1]
    may_have_more = is_crowded((shares > 0.25 / starts).sum(axis=1), starts)
    code = xp.where(may_have_more & (code == Code.CONVERGED), Code.MORE_POINTS, code)
    curvatures = select(usable[:, 0], at.curvatures[:, 0], np.nan)
    return _Sums(beta, xp.maximum(code, points.code[:, None]), shares, curvatures, wanted.sum())


@dataclasses.dataclass(frozen=True, kw_only=True)
class SORM(Searching):
    """FORM corrected for the curvatures, from the exact Hessian, and summed over the design points found.

    `formula` picks which of "breitung", "hohenbichler" and "tvedt" gives `pf`; the result holds all three.
    They are asymptotic in beta, and far off where the surface bends nearly as the sphere through the
    design point does. The other settings are FORM's. At most 1,000 random variables.
    """

    formula: str = "breitung"
    _has_smooth_beta = True

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("SORM: formula", self.formula, FORMULAS)

    def _analyze(self, g: LimitStates, key: Array) -> SormAnalysis:
        if g.dimension > MOST_VARIABLES:
            raise ProblemError(
                f"SORM takes at most {MOST_VARIABLES:,} random variables, not {g.dimension:,}; use rb.FORM() or sample."
            )
        points, trail = self._points(g)
        points = ranked(g, points)
        sums, chosen = _sum_over_points(g, points), FORMULAS.index(self.formula)
        rows = [with_systems(g, sums.beta[:, i], points.gradient[:, 0], sums.code[:, i]) for i in range(len(FORMULAS))]
        beta, code = rows[chosen]
        name = Namer(g, code)
        describe = Describer(g, points, name)
        by_formula: dict[str, Any] = {
            formula: Namer(g, code)(ndtr(-beta)) for formula, (beta, code) in zip(FORMULAS, rows, strict=True)
        }
        return SormAnalysis(
            **name.common(
                "SORM", beta, points.evaluations + sums.hessians, points.gradient_evaluations + sums.hessians
            ),
            **describe.fields(trail),
            **by_formula,
            curvatures=describe.at_best(sums.curvatures),
            all_betas=describe.at_each(points.value),
            shares=describe.at_each(sums.shares[..., chosen]),
        )

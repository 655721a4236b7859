"""Where the search for an MPP is a convex problem, so that one start is enough.

In the variables' own units, the MPP minimizes the sum of z_i(x_i)^2 subject to h(x) <= 0, where z_i is the normal score
of an independent variable. The inverse MPP swaps the objective and the constraint. If h is affine in x, all points that
meet the optimality conditions have each variable on the same side of its median: the side that lowers h. If each z_i^2
is convex on that side, there is only one such point.

z^2 is convex where the quantile x(z) has x' >= z x''. That holds on both sides for the normal and the Gumbel families.
For the lognormal it holds below the median; a sum of lognormal loads can have an MPP for each load.
"""

import numpy as np

from ...inputs.dependence.gaussian import GaussianCopula
from ...inputs.joint import Joint
from ...inputs.marginals.closed_form import Gumbel, Lognormal, Normal
from ...inputs.marginals.extremes import GumbelMin
from ...model.limit_states import LimitStates
from ...numerics.backend import Array
from ...numerics.programs.affine import affine_outputs
from ...numerics.special import dot
from .formulations import Point

CONVEX_ON_BOTH_SIDES = (Normal, Gumbel, GumbelMin)
CONVEX_BELOW_MEDIAN = (Lognormal,)


def may_be_convex(g: LimitStates) -> np.ndarray:
    """For each row, whether it is affine in variables of those families. `is_only_mpp` then decides."""
    is_affine = np.zeros(g.rows.size, bool)
    if not _has_convex_scores(g.joint):
        return is_affine
    for function in g.functions:
        is_random = tuple(name not in g.fixed for name in function.inputs)
        flags = affine_outputs(function.program.structure.jaxpr, is_random)
        for (name, _), flag in zip(function.outputs, flags, strict=True):
            is_affine[g.rows.span[name]] = flag and not function.is_external
    return is_affine


def is_only_mpp(g: LimitStates, point: Point) -> Array:
    """For the point at which a descent converged in each row, whether the row can have no other MPP."""
    blocks = g.joint.marginals.blocks
    is_convex_above = np.concatenate([np.full(block.size, block.family in CONVEX_ON_BOTH_SIDES) for block in blocks])
    is_on_convex_sides = (is_convex_above | (point.normal >= 0)).all(axis=-1)
    h_falls_outward = dot(point.u, point.normal) < 0
    return may_be_convex(g) & is_on_convex_sides & h_falls_outward


def _has_convex_scores(joint: Joint) -> bool:
    """Whether each variable is of those families, and independent or else jointly normal with the others."""
    dependent = joint.dependence.dependent
    if dependent and not (isinstance(joint.dependence, GaussianCopula) and joint.marginals.are_normal(dependent)):
        return False
    return all(block.family in CONVEX_ON_BOTH_SIDES + CONVEX_BELOW_MEDIAN for block in joint.marginals.blocks)

"""What FORM, inverse FORM and SORM all report about their design points."""

from typing import Any

import numpy as np

from ...inputs.joint import Joint
from ...model.limit_states import LimitStates
from ...numerics.backend import Array, backend, is_traced, pytree, select, stop_gradient, to_host
from ...numerics.batching import for_each
from ...numerics.special import unit
from ...status import Code
from ..search.hlrf_amv_cmv_hmv import Trail
from ..search.points import FoundMPPs
from .analysis import Analysis, Namer
from .sensitivity import ByVariable, gradients_in_x, in_normal_scores


@pytree
class History:
    """The iterates of a published search, from the origin. They carry no derivative.

    Attributes:
        x: By variable, in its own units.
        g: The limit state there.
        beta: HL-RF's estimate from that iterate; for an inverse search, the one asked for.
        convexity: HMV's test, from the third iterate: positive is convex and takes the AMV step.
    """

    x: dict[str, Array]
    g: Array
    beta: Array
    convexity: Array

    def __repr__(self) -> str:
        return f"History(x by variable, g={self.g}, beta={self.beta}, convexity={self.convexity})"


@pytree
class PointAnalysis(Analysis):
    """Lists of points are padded with NaN within an array-valued limit state, and under a transformation.

    Attributes:
        design_point: `[limit state][variable]`, the most likely failure, in the variable's own units.
        importance: `[limit state][variable]`, the squared direction cosines. They sum to 1.
        partial_factors: `[limit state][variable]`, the design point over the mean; NaN if that is zero.
        all_design_points: `[limit state][variable][k]`, every distinct point that was found, best first.
        history: `[limit state]`, the iterates of a published search. None for the global one.
    """

    design_point: ByVariable
    importance: ByVariable
    partial_factors: ByVariable
    all_design_points: ByVariable
    history: dict[str, History] | None


@for_each
def _describe(joint: Joint, item: tuple[Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
    u, gradient, in_x = item
    return joint(u), unit(in_normal_scores(joint, u, gradient, in_x)) ** 2, *joint.moments()


class Describer:
    """Names what is known of the components' ranked points. The rows of systems get NaN."""

    def __init__(self, g: LimitStates, points: FoundMPPs, name: Namer) -> None:
        self.g, self.points, self.name = g, points, name
        self.exists = (
            (points.code != Code.NO_FAILURE_POINT)
            & (points.code != Code.NO_SAFE_POINT)
            & (points.code != Code.BETA_EXCEEDS)
        )
        in_x = None
        if g.joint.dependence.hides_slopes:  # importance is that at the best point alone
            in_x = gradients_in_x(g, points.u[:, 0])
            in_x = backend(in_x).broadcast_to(in_x[:, None], points.u.shape)
        self.x, importance, mean, std = self._at(g.joint, points.u, points.gradient, in_x)
        self.importance, self.mean, self.std = importance[:, 0], mean[0, 0], std[0, 0]

    def _at(self, joint: Joint, u: Array, gradient: Array, in_x: Array = None) -> list[Array]:
        items = tuple(None if part is None else part.reshape(-1, self.g.dimension) for part in (u, gradient, in_x))
        batch = self.g.batch if is_traced(joint, items) else self.g.small_batch
        return [part.reshape(u.shape) for part in to_host(_describe(joint, items, batch))]

    def _all_rows(self, values: Array, known: Array) -> Array:
        values = select(known, values, np.nan)
        widths = [(0, len(self.g.systems))] + [(0, 0)] * (values.ndim - 1)
        return backend(values).pad(values, widths, constant_values=np.nan)

    def at_best(self, values: Array) -> dict[str, Array]:
        return self.name(self._all_rows(values, self.exists))

    def at_each(self, values: Array) -> dict[str, Array]:
        """For shape (components, points, ...)."""
        return self._trimmed(self.name(self._all_rows(values, self.points.found)), self.points.found)

    def _trimmed(self, named: dict[str, Array], used: Array) -> dict[str, Array]:
        if self.name.traced:
            return named
        counts = self.g.rows.split(np.pad(used.sum(axis=1), (0, len(self.g.systems))))
        return {k: part.take(np.arange(counts[k].max()), axis=counts[k].ndim) for k, part in named.items()}

    def _by_variable(self, named: dict[str, Array]) -> ByVariable:
        return {name: self.g.joint.layout.split_last(part) for name, part in named.items()}

    def _history(self, trail: Trail) -> dict[str, History]:
        used = ~backend(trail).isnan(trail.u[..., 0])
        if not is_traced(trail):
            longest = used.sum(axis=1).max()
            trail, used = Trail(*(field[:, :longest] for field in vars(trail).values())), used[:, :longest]
        u = select(used, trail.u, 0.0)
        x = self._at(stop_gradient(self.g.joint), u, u)[0]
        # Not through the namer: the iterates of a search that failed are the ones worth seeing.
        fields = (x, trail.value, trail.beta, trail.convexity)
        xs, *others = (self._trimmed(self.g.rows.split(self._all_rows(field, used)), used) for field in fields)
        return {name: History(x, *(other[name] for other in others)) for name, x in self._by_variable(xs).items()}

    def fields(self, trail: Trail | None) -> dict[str, Any]:
        """Those of `PointAnalysis`."""
        xp, x = backend(self.x), self.x[:, 0]
        is_zero = abs(self.mean) <= 1e-14 * xp.where(xp.isfinite(self.std), self.std, 0.0)  # up to rounding
        factors = xp.where(is_zero, np.nan, x / xp.where(is_zero, 1.0, self.mean)[None])
        return {
            "design_point": self._by_variable(self.at_best(x)),
            "importance": self._by_variable(self.at_best(self.importance)),
            "partial_factors": self._by_variable(self.at_best(factors)),
            "all_design_points": self._by_variable(self.at_each(self.x)),
            "history": None if trail is None else self._history(trail),
        }
